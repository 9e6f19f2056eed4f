"""The rows of a spreadsheet that sum up the others, and are no orbits."""

import re
import warnings

import numpy as np

from cislunar_env.orbits.io._columns import STATE, parse_number
from cislunar_env.orbits.io._sheets import Cells

Line = tuple[str, Cells]  # a row, with its place in the file
_TOTAL = re.compile(r"(?i)\s*((grand |sub.?)?totals?|sums?|means?|averages?|avg\.?)\s*:?\s*")
# These could also be the names of orbits, so they count only beside a total.
_STATISTIC = re.compile(r"(?i)\s*(min(imum)?|max(imum)?|median|count|std\.? ?(dev)?)\s*:?\s*")
_PRINTED_ROUNDING = 1e-4


def _is_labelled(cells: Cells, label: re.Pattern[str]) -> bool:
    return any(isinstance(cell, str) and label.fullmatch(cell) for cell in cells)


def _ends_with_sums(columns: list[str | None], lines: list[Line]) -> bool:
    """Whether the last state is the sum of all the others."""
    places = [place for place, name in enumerate(columns) if name in STATE]
    if len(lines) < 3 or any(len(cells) <= places[-1] for _, cells in lines):
        return False
    states = np.array([[parse_number(cells[place]) for place in places] for _, cells in lines])
    sums, last = states[:-1].sum(axis=0), states[-1]
    return bool(np.abs(sums - last).max() < _PRINTED_ROUNDING * np.abs(last).max())


def without_totals(columns: list[str | None], lines: list[Line]) -> list[Line]:
    """It warns of each row that it leaves out."""
    is_total = [_is_labelled(cells, _TOTAL) for _, cells in lines]
    if any(is_total):
        labelled = zip(is_total, lines, strict=True)
        is_total = [total or _is_labelled(cells, _STATISTIC) for total, (_, cells) in labelled]
    elif _ends_with_sums(columns, lines):
        is_total[-1] = True
    kept = []
    for line, total in zip(lines, is_total, strict=True):
        if total:
            warnings.warn(f"{line[0]} sums up the other rows, so it is left out", stacklevel=2)
        else:
            kept.append(line)
    return kept
