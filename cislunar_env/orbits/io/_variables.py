"""Named arrays and JSON documents, laid out as a table with a header."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env._settings import fold_keys
from cislunar_env.orbits.io._columns import STATE, column, is_header, number
from cislunar_env.orbits.io._sheets import Cells, Sheet

_SYSTEM_KEYS = {
    "mass_ratio": "mass_ratio",
    "lunit": "length_unit_km",
    "tunit": "time_unit_s",
    "radius_secondary": "secondary_radius_km",
}
_STATES_NAME = re.compile(r"(?i)state|ics?$|init|[xs]_?0$")
_CLOCKS = ("t", "time")


def _sheet(rows: list[Cells], path: Path, header: Cells | None) -> Sheet:
    def places() -> Iterator[tuple[str, Cells]]:
        if header is not None:
            yield str(path), header
        yield from ((f"{path}, row {i}", cells) for i, cells in enumerate(rows))

    return Sheet(places())


def _api_answer(document: dict[str, Any], path: Path) -> tuple[Sheet, dict[str, float]]:
    fields, data, about = (document.get(key) for key in ("fields", "data", "system"))
    if not (isinstance(fields, list) and isinstance(data, list) and isinstance(about, dict)):
        said = next((document[k] for k in ("message", "error", "warning") if document.get(k)), None)
        if said:
            raise InputError(f"{path} holds no orbits: the catalog replied {str(said)[:300]!r}")
        raise InputError(
            f"{path} is not an answer of the catalog's API: it needs system, fields and data"
        )
    about = fold_keys(about)
    if about.get("mass_ratio") is None:
        raise InputError(f"{path} does not give its system's mass_ratio")
    system = {
        name: number(about[key], key, f"{path}, system")
        for key, name in _SYSTEM_KEYS.items()
        if about.get(key) is not None
    }
    return _sheet([row if isinstance(row, list) else [row] for row in data], path, fields), system


def _flattened(values: Mapping[str, Any]) -> dict[str, Array]:
    """Structures and lists of records, opened up into one array for each name."""
    flat: dict[str, Array] = {}
    for name, value in values.items():
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {key: value[key] for key in value.dtype.names}
        elif isinstance(value, list) and value and all(isinstance(v, dict) for v in value):
            value = {key: [record.get(key) for record in value] for key in value[0]}
        if isinstance(value, dict) and all(str(key).isdecimal() for key in value):
            value = list(value.values())  # a column as pandas writes it
        flat |= _flattened(value) if isinstance(value, dict) else {name: np.array(value, object)}
    return flat


def _matrix(arrays: dict[str, Array], path: Path) -> Array:
    """The one variable that holds states, with an orbit in each row."""
    wide = {
        name: np.atleast_2d(array)
        for name, array in arrays.items()
        if array.ndim in (1, 2) and array.size and (array.ndim == 2 or array.size in (6, 7))
        if array.ndim == 2 or column(name) in (None, "x")
    }
    named = [name for name in wide if _STATES_NAME.match(name)]
    if len(chosen := named or list(wide)) != 1:
        found = ", ".join(f"{name} {array.shape}" for name, array in list(arrays.items())[:12])
        raise InputError(
            f"{path} holds {found or 'nothing'}: name one variable `state`, with six columns, and "
            "another `period`"
        )
    matrix = wide[chosen[0]]
    del arrays[chosen[0]]
    return matrix.T if matrix.shape[1] not in (6, 7) and len(matrix) in (6, 7) else matrix


def _holds_states(name: str, array: Array) -> bool:
    return bool(_STATES_NAME.match(name)) and array.ndim == 2 and len(STATE) in array.shape


def _paths(array: Array) -> list[Array]:
    """The matrices of a variable that holds a path of states for each orbit, if it is one."""
    each = [np.array(path, object) for path in array] if array.ndim in (1, 3) else []
    is_paths = all(path.ndim == 2 and len(path) and path.shape[1] == len(STATE) for path in each)
    return each if is_paths else []


def _with_paths_reduced(arrays: dict[str, Array]) -> dict[str, Array]:
    """A family that is stored as paths keeps the first state of each.

    A path's clock then gives way to its period, or to the state's own return.
    """
    stored = [name for name, array in arrays.items() if _paths(array)]
    if len(stored) != 1:
        return arrays
    firsts = np.array([path[0] for path in _paths(arrays[stored[0]])])
    others = {
        name: array
        for name, array in arrays.items()
        if name != stored[0] and not _is_clock_of_paths(name, array)
    }
    return others | {"state": firsts}


def _is_clock_of_paths(name: str, array: Array) -> bool:
    """A `t` with one number for each orbit is its period."""
    is_nested = array.ndim > 1 or (array.ndim == 1 and array.size and np.ndim(array[0]) > 0)
    return column(name) == "time" or (column(name) == "t" and bool(is_nested))


def _with_stated_period(columns: dict[str, Array]) -> dict[str, Array]:
    """States against time with a single period are one orbit, which the first of them gives."""
    periods = [cells for name, cells in columns.items() if column(name) == "period"]
    clocks = [name for name, cells in columns.items() if column(name) in _CLOCKS and len(cells) > 1]
    if not clocks or [len(cells) for cells in periods] != [1]:
        return columns
    return {name: cells[:1] for name, cells in columns.items() if name not in clocks}


def as_sheet(values: Mapping[str, Any], path: Path) -> tuple[Sheet, dict[str, float]]:
    """The table, and whichever fields of `System` the file states outside it."""
    folded = {str(key).strip().lower(): value for key, value in values.items()}
    if "fields" in folded or {"message", "error", "signature"} & set(folded):
        return _api_answer(folded, path)
    try:
        arrays = _with_paths_reduced(_flattened(values))
    except (ValueError, RecursionError):
        raise InputError(f"{path} is not an orbit catalog: its values form no table") from None
    system = {
        name: number(value.item(), name, str(path))
        for name in _SYSTEM_KEYS.values()
        if (value := arrays.get(name)) is not None and value.size == 1 and value.item() is not None
    }
    columns: dict[str, Array] = {}
    if any(_holds_states(*variable) for variable in arrays.items()):
        # Any single x, y or z then describes something else, such as the orbit's size.
        arrays = {n: a for n, a in arrays.items() if a.size > 1 or column(n) not in STATE}
    if not is_header(list(arrays)):
        matrix = _matrix(arrays, path)
        if matrix.shape[1] not in (6, 7) or not any(map(column, arrays)):
            return _sheet(matrix.tolist(), path, None), system
        columns = dict(zip((*STATE, "period"), matrix.T, strict=False))
    columns |= {name: array.ravel() for name, array in arrays.items() if column(name)}
    columns = _with_stated_period(columns)
    count = max(map(len, columns.values()))
    for name, cells in columns.items():
        if len(cells) != count and (len(cells) != 1 or column(name) in ("period", "t")):
            raise InputError(f"{path}: {name} has {len(cells)} values, for {count} orbits")
    table = np.column_stack([np.broadcast_to(cells, count) for cells in columns.values()])
    return _sheet(table.tolist(), path, list(columns)), system
