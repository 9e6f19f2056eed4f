"""Exports of the NASA/JPL Three-Body Periodic Orbits catalog: the web CSV and the API's JSON."""

import csv
import io
import json
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cislunar_env._errors import InputError
from cislunar_env._files import read_text
from cislunar_env._settings import fold_keys
from cislunar_env.dynamics import EARTH_MOON, propagate
from cislunar_env.dynamics.system import DAY_S

_STATE = ("x", "y", "z", "vx", "vy", "vz")
_REQUIRED = (*_STATE, "period")
_NUMBERS = (*_REQUIRED, "jacobi", "stability", "days", "mass_ratio")
_TITLE_LINES = 50
# What a header says, with its unit and all but letters and digits dropped.
_COLUMNS = {
    **{name + suffix: name for name in _STATE for suffix in ("", "0")},
    **dict.fromkeys(("jacobi", "jacobiconstant"), "jacobi"),
    **dict.fromkeys(("stability", "stabilityindex"), "stability"),
    **dict.fromkeys(("massratio", "mu"), "mass_ratio"),
    **dict.fromkeys(("time", "t"), "time"),
    "period": "period",
    "id": "id",
}
_UNIT = re.compile(r"[(\[].*|[\s_]+(lu|tu|days?|km)([\W_\d].*)?$")
_SYSTEM_KEYS = {
    "mass_ratio": "mass_ratio",
    "lunit": "length_unit_km",
    "tunit": "time_unit_s",
    "radius_secondary": "secondary_radius_km",
}


@dataclass(frozen=True)
class CatalogRow:
    """One orbit as the file gives it. `system` holds whichever fields of `System` it states."""

    id: str
    state: tuple[float, ...]
    period: float
    jacobi: float | None
    stability_index: float | None
    system: dict[str, float]


def _column(header: object) -> str | None:
    text = unicodedata.normalize("NFKC", str(header)).strip().lower()
    name = _COLUMNS.get(re.sub(r"[^a-z0-9]", "", _UNIT.sub("", text)))
    return "days" if name == "period" and "day" in text else name


def _number(cell: object, name: str, where: str) -> float:
    text = str(cell).strip().replace("\N{MINUS SIGN}", "-").replace(",", ".")
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{where} is damaged: {name} is {str(cell)[:40]!r}, not a number")
    return value


def _check_header(header: Sequence[object], where: str) -> list[str | None]:
    columns = [_column(cell) for cell in header]
    if "time" in columns and "period" not in columns:
        raise InputError(
            f"{where}: this is a trajectory export (states against time), not a list of periodic "
            "orbits. Download the catalog's table of initial conditions instead"
        )
    if missing := [name for name in _REQUIRED if name not in columns]:
        raise InputError(f"{where}: the header has no column for {', '.join(missing)}")
    for cell, name in zip(header, columns, strict=True):
        if name in _STATE and "km" in str(cell).lower():
            raise InputError(f"{where}: {name} is in km, and must be nondimensional (LU, LU/TU)")
        if name and columns.count(name) > 1 + (name == "period"):
            raise InputError(f"{where}: the header has two columns for {name}")
    return columns


def _row(
    columns: list[str | None], cells: Sequence[object], system: dict[str, float], where: str
) -> CatalogRow:
    if len(cells) < len(columns) or any(str(cell).strip() for cell in cells[len(columns) :]):
        raise InputError(f"{where} is damaged: it has {len(cells)} fields, not {len(columns)}")
    fields = list(zip(columns, cells, strict=False))
    values = {name: _number(cell, name, where) for name, cell in fields if name in _NUMBERS}
    if columns.count("period") == 2:
        periods = [_number(cell, "period", where) for name, cell in fields if name == "period"]
        values["period"], values["days"] = _tell_periods_apart(periods, values)
    if values["period"] <= 0:
        raise InputError(f"{where} is damaged: the period is {values['period']:g}")
    if "mass_ratio" in values:
        system = system | {"mass_ratio": values["mass_ratio"]}
    if values.get("days", 0) > 0:
        system = system | {"time_unit_s": values["days"] / values["period"] * DAY_S}
    return CatalogRow(
        id=next((str(cell).strip() for name, cell in fields if name == "id"), ""),
        state=tuple(values[name] for name in _STATE),
        period=values["period"],
        jacobi=values.get("jacobi"),
        stability_index=values.get("stability"),
        system=system,
    )


def _tell_periods_apart(periods: list[float], values: dict[str, float]) -> list[float]:
    """With units stripped from the header, the period stands twice: in time units and in days.

    The one in time units is the one after which the state returns.
    """
    system = EARTH_MOON.replace(mass_ratio=values.get("mass_ratio", EARTH_MOON.mass_ratio))
    if is_earth_moon(system.mass_ratio):
        return sorted(periods)
    state = np.array([values[name] for name in _STATE])
    misses = np.linalg.norm(propagate(system, state, np.minimum(periods, 200)) - state, axis=1)
    return [periods[i] for i in np.argsort(misses)]


def is_earth_moon(mass_ratio: float) -> bool:
    """Whether a mass ratio is the Earth-Moon one, however rounded."""
    return abs(mass_ratio / EARTH_MOON.mass_ratio - 1) < 5e-3


def _find_header(lines: list[str], path: Path) -> tuple[int, str]:
    """The header's line and its delimiter: the first split that names most of a state."""
    for number, line in enumerate(lines[:_TITLE_LINES]):
        for delimiter in ",;\t|":
            cells = next(csv.reader([line[:10_000]], delimiter=delimiter), [])
            if len({_column(cell) for cell in cells} & set(_STATE)) >= 3:
                return number, delimiter
    raise InputError(f"{path} is not an orbit catalog: no header names x0, y0, z0, vx0, vy0, vz0")


def _csv_rows(text: str, path: Path) -> Iterator[CatalogRow]:
    lines = io.StringIO(text).readlines()
    first, delimiter = _find_header(lines, path)
    reader = csv.reader(lines[first:], delimiter=delimiter, skipinitialspace=True, strict=False)
    try:
        header = next(reader)
        while not header[-1].strip():
            header.pop()
        columns = _check_header(header, str(path))
        line = first + reader.line_num + 1
        for cells in reader:
            if any(cell.strip() for cell in cells) and cells[: len(header)] != header:
                yield _row(columns, cells, {}, f"{path}, line {line}")
            line = first + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {first + reader.line_num} is damaged: {error}") from None


def _json_rows(text: str, path: Path) -> Iterator[CatalogRow]:
    try:
        document: Any = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged JSON: {error}") from None
    document = fold_keys(document) if isinstance(document, dict) else {}
    fields, data, about = (document.get(key) for key in ("fields", "data", "system"))
    if not (isinstance(fields, list) and isinstance(data, list) and isinstance(about, dict)):
        raise InputError(
            f"{path} is not an answer of the catalog's API: it needs system, fields and data"
        )
    about = fold_keys(about)
    if about.get("mass_ratio") is None:
        raise InputError(f"{path} does not give its system's mass_ratio")
    system = {
        name: _number(about[key], key, f"{path}, system")
        for key, name in _SYSTEM_KEYS.items()
        if about.get(key) is not None
    }
    columns = _check_header(fields, str(path))
    for number, cells in enumerate(data):
        yield _row(
            columns, cells if isinstance(cells, list) else [], system, f"{path}, row {number}"
        )


def read_catalog(path: str | Path) -> list[CatalogRow]:
    """Every orbit of a catalog export, in the file's order."""
    path = Path(path)
    text = read_text(path)
    is_json = re.match(r"\s*(\{|\[\s*[\[{])", text)
    rows = list((_json_rows if is_json else _csv_rows)(text, path))
    if not rows:
        raise InputError(f"{path} lists no orbits")
    return rows
