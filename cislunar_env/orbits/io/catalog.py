"""Tables of periodic orbits: exports of the NASA/JPL catalog, and researchers' own."""

import dataclasses
import itertools
import math
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cislunar_env._errors import InputError
from cislunar_env.dynamics import EARTH_MOON, propagate
from cislunar_env.dynamics.system import DAY_S
from cislunar_env.orbits.io._columns import (
    STATE,
    column,
    is_blank,
    is_header,
    merit,
    number,
    parse_number,
    read_header,
)
from cislunar_env.orbits.io._one_period import ROWS_TO_TELL, is_one_path, paths, period_of
from cislunar_env.orbits.io._sheets import TITLE_LINES, Cells, Sheet, read_sheets
from cislunar_env.orbits.io._totals import without_totals
from cislunar_env.orbits.io._variables import as_sheet

_PERIODS = {"period": 1, "t": 1, "half_period": 2}
_OPTIONAL = ("jacobi", "stability", "days", "mass_ratio")
_HEADER_LINE = "x,y,z,vx,vy,vz,period"
_NO_ROW = re.compile(r"\s*(#|%|//|\\\w+|```)")  # a comment, a LaTeX rule or a Markdown fence
_UNITS = {  # as a metadata block may name them
    "length_unit_km": r"(?i)(lu|lunit|l\W?\*|lstar|length.?unit|char\w*.?length)\b.*",
    "time_unit_s": r"(?i)(tu|tunit|t\W?\*|tstar|time.?unit|char\w*.?time)\b.*",
}
_CELL_ERROR = re.compile(r"\s*#(N/A|[A-Z/0]+[!?]|#+)\s*")  # a spreadsheet's, and no comment


@dataclasses.dataclass(frozen=True)
class CatalogRow:
    """One orbit as its file gives it, before any correction. `read_catalog` makes these.

    Attributes:
        id: The orbit's label in the file.
        state: Its nondimensional state.
        period: Its nondimensional period, if the file has one.
        jacobi: Its Jacobi constant, if the file has one.
        stability_index: Its stability index, if the file has one.
        system: Those fields of `System` that the file states.
    """

    id: str
    state: tuple[float, ...]
    period: float | None
    jacobi: float | None
    stability_index: float | None
    system: dict[str, float]


def is_earth_moon(mass_ratio: float, older: bool = False) -> bool:
    """Whether a mass ratio is the Earth-Moon one, however rounded, or an `older` value of it."""
    return abs(mass_ratio / EARTH_MOON.mass_ratio - 1) < (0.02 if older else 5e-3)


def _tell_periods_apart(periods: list[float], values: dict[str, float]) -> list[float]:
    """With units stripped from the header, the period stands twice: in time units and in days.

    The one in time units is the one after which the state returns.
    """
    system = EARTH_MOON.replace(mass_ratio=values.get("mass_ratio", EARTH_MOON.mass_ratio))
    if is_earth_moon(system.mass_ratio):
        return sorted(periods)
    state = np.array([values.get(name, 0.0) for name in STATE])
    misses = np.linalg.norm(propagate(system, state, np.minimum(periods, 200)) - state, axis=1)
    return [periods[i] for i in np.argsort(misses)]


def _label(columns: list[str | None], cells: Cells, name: str) -> str:
    return str(cells[columns.index(name)]).strip() if name in columns[: len(cells)] else ""


def _row(
    columns: list[str | None], cells: Cells, system: dict[str, float], where: str
) -> CatalogRow:
    needed = 1 + max(i for i, name in enumerate(columns) if name in (*STATE, *_PERIODS))
    spare = any(str(cell).strip() for cell in cells[len(columns) :])
    # In a short row, nothing says which of several optional cells is the missing one.
    if spare or len(cells) < max(needed, len(columns) - (len(columns) - needed == 1)):
        raise InputError(f"{where} is damaged: it has {len(cells)} fields, not {len(columns)}")
    fields = [
        (name, cell)
        for name, cell in zip(columns, cells, strict=False)
        if name in STATE
        or (name in _PERIODS and str(cell).strip() not in ("", "None"))
        or (name in _OPTIONAL and not is_blank(cell))
    ]
    values = {name: number(cell, name, where) for name, cell in fields}
    periods = [number(cell, name, where) for name, cell in fields if name == "period"]
    if len(periods) == 2:
        values["period"], values["days"] = _tell_periods_apart(periods, values)
    period = next((values[name] * n for name, n in _PERIODS.items() if name in values), None)
    if period is not None and period <= 0:
        raise InputError(f"{where} is damaged: the period is {period:g}")
    if "mass_ratio" in values:
        system = system | {"mass_ratio": values["mass_ratio"]}
    if period and values.get("days", 0) > 0:
        system = system | {"time_unit_s": values["days"] / period * DAY_S}
    return CatalogRow(
        id=_label(columns, cells, "id") or _label(columns, cells, "orbit"),
        state=tuple(values.get(name, 0.0) for name in STATE),
        period=period,
        jacobi=values.get("jacobi"),
        stability_index=values.get("stability"),
        system=system,
    )


def _trimmed(cells: Cells) -> Cells:
    return cells[: max((i + 1 for i, cell in enumerate(cells) if str(cell).strip()), default=0)]


def _is_numbers(cells: Cells) -> bool:
    return len(cells) >= 3 and all(math.isfinite(parse_number(cell)) for cell in cells)


def _assumed_header(where: str, following: list[Cells], path: Path) -> Cells:
    cells = following[0]
    if len(cells) not in (6, 7):
        raise InputError(
            f"{where} has {len(cells)} numbers and no header: save it as text, with a first line "
            f"that names the columns, such as {_HEADER_LINE}"
        )
    header = _HEADER_LINE.split(",")[: len(cells)]
    for timed in (["time", *STATE], [*STATE, "time"]) if len(cells) == len(STATE) + 1 else ():
        if _has_clock(list(timed), following):
            header = timed
    if len(cells) == len(STATE) + 1 and parse_number(cells[0]) == 0:
        header = ["time", *STATE]
    warnings.warn(f"{path} has no header, so it is read as {','.join(header)}", stacklevel=4)
    return header


def _clock(columns: list[str | None]) -> str | None:
    """The column that may hold the time along one path."""
    if {"period", "half_period"} & set(columns):
        return None
    return next((name for name in ("t", "time") if name in columns), None)


def _has_clock(columns: list[str | None], top: list[Cells]) -> bool:
    """Whether these first rows are states against time. A `t` may also be each orbit's period."""
    rows = [cells for cells in top if len(cells) >= len(columns) and _is_numbers(cells[:3])]
    if not (clock := _clock(columns)) or not rows:
        return False
    table = np.array(
        [
            [parse_number(cells[columns.index(n)]) if n in columns else 0 for n in (clock, *STATE)]
            for cells in rows[:ROWS_TO_TELL]
        ]
    )
    return is_one_path(table[:, 0], table[:, 1:])


def _orbits_of_paths(
    columns: list[str | None], lines: list[tuple[str, Cells]], system: dict[str, float], path: Path
) -> list[CatalogRow]:
    """The first state of each path, with the period that the path shows."""
    clock = columns.index(_clock(columns))
    untimed = [None if name in ("t", "time", "days") else name for name in columns]
    rows = [_row(untimed, cells, system, where) for where, cells in lines]
    times = np.array(
        [number((cells[clock:] or [""])[0], "the time", where) for where, cells in lines]
    )
    states = np.array([row.state for row in rows])
    orbits = []
    for own in paths(times, [_label(columns, cells, "orbit") for _, cells in lines]):
        period = period_of(times[own], states[own], str(path))
        orbits.append(dataclasses.replace(rows[own.start], period=period))
    return orbits


def _stated_system(metadata: Mapping[str, str]) -> dict[str, float]:
    """The mass ratio, and the units if they come in km and in seconds."""
    system = {}
    for key, text in metadata.items():
        value = parse_number((text.split() or [""])[0].rstrip(",;"))
        if column(key) == "mass_ratio" and 0 < value <= 0.5:
            system["mass_ratio"] = value
        for name, pattern in _UNITS.items():
            unit = rf"(?i)(?<![a-z]){name.rpartition('_')[2]}(ec\w*)?\b"
            plain_key = key.replace("_", " ")
            if (
                re.fullmatch(pattern, plain_key)
                and re.search(unit, f"{plain_key} {text}")
                and value > 0
            ):
                system[name] = value
    return system


def _header_and_lines(sheet: Sheet, path: Path) -> tuple[str, Cells, list[tuple[str, Cells]]]:
    """Where the header is, the header, and the lines below it that are no remark."""
    filled = ((where, cells) for where, cells in sheet.rows if _trimmed(cells))
    top = list(itertools.islice(filled, TITLE_LINES))
    trimmed = [_trimmed(cells) for _, cells in top]
    first = next((i for i, cells in enumerate(trimmed) if is_header(cells)), None)
    if first is not None:
        where, header, below = top[first][0], trimmed[first], top[first + 1 :]
    elif numeric := [i for i, cells in enumerate(trimmed) if _is_numbers(cells)]:
        first = numeric[0]
        if first and len(above := trimmed[first - 1]) == len(trimmed[first]):
            raise InputError(
                f"{top[first - 1][0]}: no state is named in {str(above)[:80]}. Use the "
                f"headings {_HEADER_LINE}"
            )
        where, below = top[first][0], top[first:]
        header = _assumed_header(where, trimmed[first:], path)
    else:
        return "", [], []

    def is_remark(cells: Cells) -> bool:
        ruled, lead = all(not str(cell).strip(" -:=+#") for cell in cells), str(cells[0])
        commented = _NO_ROW.match(lead) and not _CELL_ERROR.fullmatch(lead)
        return bool(ruled or commented or cells[: len(header)] == header)

    return (
        where,
        header,
        [line for line in itertools.chain(below, filled) if not is_remark(line[1])],
    )


class OrbitTable(NamedTuple):
    """A file's orbits. If it is `timed`, it holds the states of one orbit against time."""

    rows: list[CatalogRow]
    timed: bool


def _sheet_orbits(sheet: Sheet, system: dict[str, float], path: Path) -> OrbitTable:
    where, header, lines = _header_and_lines(sheet, path)
    if not header:
        return OrbitTable([], False)
    columns, system = read_header(header, where), _stated_system(sheet.metadata) | system
    if not (lines := without_totals(columns, lines)):
        raise InputError(f"{path} lists no orbits")
    clock, top = _clock(columns), [cells for _, cells in lines[:ROWS_TO_TELL]]
    starts_at_zero = clock and parse_number((top[0][columns.index(clock) :] or [""])[0]) == 0
    if clock == "time" or starts_at_zero or _has_clock(columns, top):
        return OrbitTable(_orbits_of_paths(columns, lines, system, path), True)
    return OrbitTable([_row(columns, cells, system, where) for where, cells in lines], False)


def _with_mass_ratios(rows: list[CatalogRow], path: Path) -> list[CatalogRow]:
    """A blank mass ratio is that of the other rows, if they agree."""
    stated = {row.system.get("mass_ratio") for row in rows}
    if None not in stated or len(stated) == 1:
        return rows
    if len(known := {ratio for ratio in stated if ratio is not None}) > 1:
        raise InputError(f"{path} gives several mass ratios and leaves others blank: fill them in")
    shared = {"mass_ratio": known.pop()}
    return [dataclasses.replace(row, system=row.system | shared) for row in rows]


def read_table(path: Path) -> OrbitTable:
    tables = []
    for part in read_sheets(path, merit):
        sheet, system = (part, {}) if isinstance(part, Sheet) else as_sheet(part.values, path)
        tables.append(_sheet_orbits(sheet, system, path))
    if not (rows := [row for table in tables for row in table.rows]):
        raise InputError(f"{path} is not an orbit catalog: no header names {_HEADER_LINE}")
    timed = len(rows) == 1 and any(table.timed for table in tables)
    return OrbitTable(_with_mass_ratios(rows, path), timed)


def read_catalog(path: str | Path) -> list[CatalogRow]:
    """Read every orbit of a table, in the file's order.

    Args:
        path: A file of text or JSON, or an .xlsx, .mat, .npy or .npz file. It may be compressed. A
            table of states against time gives one orbit for each path in it.

    Example:
        >>> with open("orbits.csv", "w") as file:
        ...     print("x0,z0,vy0,period", "1.1437,0.1575,-0.2219,3.1416", sep="\\n", file=file)
        >>> [row.period for row in read_catalog("orbits.csv")]
        [3.1416]
    """
    return read_table(Path(path)).rows
