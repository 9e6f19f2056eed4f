"""Tables and JSON on standard output; progress and remarks on standard error."""

import codecs
import contextlib
import io
import json
import sys
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import rich.box
import rich.console
import rich.progress
import rich.table

from cislunar_env._errors import InputError
from cislunar_env._outputs import Claim
from cislunar_env.reports.tables import Table

_UNFOLDED_WIDTH = 200  # for files and pipes, which have no width of their own
_COLUMN_GAP = 2


def _console(stderr: bool = False) -> rich.console.Console:
    """It prints users' text as it is, with no markup."""
    width = None if (sys.stderr if stderr else sys.stdout).isatty() else _UNFOLDED_WIDTH
    return rich.console.Console(
        stderr=stderr, width=width, markup=False, highlight=False, emoji=False
    )


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)


def _widths(table: Table, separator: str | None) -> list[int]:
    """Each column's longest piece of text, between these separators."""
    widths = []
    for cells in zip(table.header, *table.rows, strict=True):
        pieces = [piece for cell in cells for piece in cell.split(separator)]
        widths.append(max(map(len, pieces), default=0))
    return widths


def _spare_room(widths: Iterable[int], room: int) -> int:
    """What columns of these widths leave of the room. It is negative if they do not fit."""
    return room - _COLUMN_GAP - sum(width + _COLUMN_GAP for width in widths)


def _column_groups(table: Table, room: int) -> list[list[int]]:
    """The columns, in as few groups as fit with no word broken. Each repeats the rows' names."""
    names = [0, 1] if table.header[0] == "#" else [0]  # a ranking has the rank before the name
    word_widths = _widths(table, None)
    groups = [[*names]]
    for column in range(len(names), len(word_widths)):
        widths = (word_widths[place] for place in [*groups[-1], column])
        if groups[-1] != names and _spare_room(widths, room) < 0:
            groups.append([*names])
        groups[-1].append(column)
    return groups


def _fitted_widths(table: Table, group: list[int], room: int) -> dict[int, int]:
    """Each column's width, such that the longest lines wrap. It is empty if a word must break."""
    word_widths = _widths(table, None)
    line_widths = _widths(table, "\n")
    widths = {column: word_widths[column] for column in group}
    if _spare_room(widths.values(), room) < 0:
        return {}
    for column in sorted(group, key=line_widths.__getitem__):
        widest = widths[column] + _spare_room(widths.values(), room)
        widths[column] = min(line_widths[column], widest)
    return widths


def print_table(table: Table, widest: int | None = None) -> None:
    """A table that is wider than the terminal, or than `widest` characters, is printed in parts."""
    console = _console()
    console.width = min(console.width, widest or console.width)
    console.print(_printable(table.title), style="bold")
    for group in _column_groups(table, console.width):
        grid = rich.table.Table(box=rich.box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        widths = _fitted_widths(table, group, console.width)
        for column in group:
            grid.add_column(table.header[column], overflow="fold", width=widths.get(column))
        for row in table.rows:
            grid.add_row(*(_printable(row[column]) for column in group))
        console.print(grid)
    if table.note:
        console.print(_printable(table.note), end="\n\n", width=min(console.width, 100))


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


def remark(text: str, as_json: bool = True) -> None:
    """A line for the reader, kept off standard output when that carries JSON."""
    print(_printable(text), file=sys.stderr if as_json else sys.stdout)


def progress_bars() -> rich.progress.Progress:
    return rich.progress.Progress(
        rich.progress.TextColumn("{task.description}", markup=False),
        rich.progress.BarColumn(),
        rich.progress.TaskProgressColumn(),
        rich.progress.TimeElapsedColumn(),
        console=_console(stderr=True),
        refresh_per_second=2,
        redirect_stdout=False,
    )


@contextlib.contextmanager
def shown_warnings() -> Iterator[list[str]]:
    """Print each warning once, as one line, and collect them."""
    said: list[str] = []

    def show(message: object, *details: object, **more: object) -> None:
        if (text := " ".join(str(message).split())) not in said:
            said.append(text)
            remark(f"warning: {text}")

    with warnings.catch_warnings(action="always", category=UserWarning):
        warnings.showwarning = show
        yield said


def _nearest_ascii(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    text = error.object[error.start : error.end].replace("\N{MICRO SIGN}", "u")
    plain = [c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c)]
    return "".join(plain).encode("ascii", "replace").decode(), error.end


def tolerate_any_console() -> None:
    """Where a console lacks a character, print the nearest one that it has."""
    codecs.register_error("cislunar-nearest", _nearest_ascii)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and "utf" not in stream.encoding.lower():
            stream.reconfigure(errors="cislunar-nearest")


@contextlib.contextmanager
def continuable(claim: Claim, also: str = "") -> Iterator[None]:
    """If the work stops early, say how to continue it."""
    try:
        yield
    except BaseException:
        if claim.holds_work:
            remark(
                f"Stopped. What is finished is in {claim.work}: run it again to continue. {also}"
            )
        raise


def fail_if_any(errors: Iterable[str]) -> None:
    """End with the errors of policies that broke, once the others' results are safe."""
    if message := "; and ".join(errors):
        raise InputError(message)
