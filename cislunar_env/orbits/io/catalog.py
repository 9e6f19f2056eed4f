"""Tables of periodic orbits: exports of the NASA/JPL catalog, and researchers' own."""

import dataclasses
import itertools
import math
import re
import warnings
from pathlib import Path

import numpy as np

from cislunar_env._errors import InputError
from cislunar_env.dynamics import EARTH_MOON, propagate
from cislunar_env.dynamics.system import DAY_S
from cislunar_env.orbits.io._columns import (
    STATE,
    is_blank,
    is_header,
    merit,
    number,
    parse_number,
    read_header,
    trajectory_error,
)
from cislunar_env.orbits.io._sheets import TITLE_LINES, Cells, Sheet, read_sheets
from cislunar_env.orbits.io._variables import as_sheet

_PERIODS = {"period": 1, "t": 1, "half_period": 2}
_OPTIONAL = ("jacobi", "stability", "days", "mass_ratio")
_HEADER_LINE = "x,y,z,vx,vy,vz,period"
_NO_ROW = re.compile(r"\s*(#|%|//|\\\w+)")  # a comment, or a rule of a LaTeX table
_CELL_ERROR = re.compile(r"\s*#(N/A|[A-Z/0]+[!?]|#+)\s*")  # a spreadsheet's, and no comment


@dataclasses.dataclass(frozen=True)
class CatalogRow:
    """One orbit as the file gives it. `system` holds whichever fields of `System` it states."""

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
        if "t" in values:
            raise trajectory_error(where)
        raise InputError(f"{where} is damaged: the period is {period:g}")
    if "mass_ratio" in values:
        system = system | {"mass_ratio": values["mass_ratio"]}
    if period and values.get("days", 0) > 0:
        system = system | {"time_unit_s": values["days"] / period * DAY_S}
    return CatalogRow(
        id=str(cells[columns.index("id")]).strip() if "id" in columns[: len(cells)] else "",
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


def _assumed_header(where: str, cells: Cells, path: Path) -> Cells:
    if len(cells) not in (6, 7):
        raise InputError(
            f"{where} has {len(cells)} numbers and no header: save it as text, with a first line "
            f"that names the columns, such as {_HEADER_LINE}"
        )
    if len(cells) == 7 and parse_number(cells[0]) == 0:
        raise trajectory_error(where)
    header = _HEADER_LINE.split(",")[: len(cells)]
    warnings.warn(f"{path} has no header, so it is read as {','.join(header)}", stacklevel=4)
    return header


def _is_one_path(rows: list[CatalogRow]) -> bool:
    """Whether the second row is the first one flown on, so that their `t` is a clock."""
    first, second = rows
    system = EARTH_MOON.replace(mass_ratio=first.system.get("mass_ratio", EARTH_MOON.mass_ratio))
    elapsed = (second.period or 0.0) - (first.period or 0.0)
    if not 0 < elapsed < 10:
        return False
    miss = np.linalg.norm(propagate(system, first.state, elapsed) - second.state)
    return bool(miss < 0.01 * math.dist(first.state, second.state))


def _sheet_rows(sheet: Sheet, system: dict[str, float], path: Path) -> list[CatalogRow]:
    top = [
        (where, _trimmed(cells), cells)
        for where, cells in itertools.islice(sheet.rows, TITLE_LINES)
    ]
    first = next((i for i, (_, cells, _) in enumerate(top) if is_header(cells)), None)
    if first is not None:
        (where, header, _), top = top[first], top[first + 1 :]
    elif numeric := [i for i, (_, cells, _) in enumerate(top) if _is_numbers(cells)]:
        if numeric[0] and len(above := top[numeric[0] - 1][1]) == len(top[numeric[0]][1]):
            raise InputError(
                f"{top[numeric[0] - 1][0]}: no state is named in {str(above)[:80]}. Use the "
                f"headings {_HEADER_LINE}"
            )
        top = top[numeric[0] :]
        where, header = top[0][0], _assumed_header(top[0][0], top[0][1], path)
    else:
        return []
    columns, rows = read_header(header, where), []
    for where, cells in itertools.chain(((where, cells) for where, _, cells in top), sheet.rows):
        ruled = all(not str(cell).strip(" -:=+#") for cell in cells)
        lead = "" if ruled else str(cells[0])
        remark = ruled or (_NO_ROW.match(lead) and not _CELL_ERROR.fullmatch(lead))
        if not (remark or cells[: len(header)] == header):
            rows.append(_row(columns, cells, system, where))
            if len(rows) == 2 and "t" in columns and _is_one_path(rows):
                raise trajectory_error(str(path))
    if not rows:
        raise InputError(f"{path} lists no orbits")
    return rows


def _with_mass_ratios(rows: list[CatalogRow], path: Path) -> list[CatalogRow]:
    """A blank mass ratio is that of the other rows, if they agree."""
    stated = {row.system.get("mass_ratio") for row in rows}
    if None not in stated or len(stated) == 1:
        return rows
    if len(known := {ratio for ratio in stated if ratio is not None}) > 1:
        raise InputError(f"{path} gives several mass ratios and leaves others blank: fill them in")
    shared = {"mass_ratio": known.pop()}
    return [dataclasses.replace(row, system=row.system | shared) for row in rows]


def read_catalog(path: str | Path) -> list[CatalogRow]:
    """Every orbit of a table, in the file's order: text, JSON, .xlsx, .mat, .npy or .npz."""
    path, rows = Path(path), []
    for part in read_sheets(path, merit):
        sheet, system = (part, {}) if isinstance(part, Sheet) else as_sheet(part.values, path)
        rows += _sheet_rows(sheet, system, path)
    if not rows:
        raise InputError(f"{path} is not an orbit catalog: no header names {_HEADER_LINE}")
    return _with_mass_ratios(rows, path)
