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
    named = [name for name in wide if re.match(r"(?i)state|ics?$|init|[xs]_?0$", name)]
    if len(chosen := named or list(wide)) != 1:
        found = ", ".join(f"{name} {array.shape}" for name, array in list(arrays.items())[:12])
        raise InputError(
            f"{path} holds {found or 'nothing'}: name one variable `state`, with six columns, and "
            "another `period`"
        )
    matrix = wide[chosen[0]]
    del arrays[chosen[0]]
    return matrix.T if matrix.shape[1] not in (6, 7) and len(matrix) in (6, 7) else matrix


def as_sheet(values: Mapping[str, Any], path: Path) -> tuple[Sheet, dict[str, float]]:
    """The table, and whichever fields of `System` the file states outside it."""
    folded = {str(key).strip().lower(): value for key, value in values.items()}
    if "fields" in folded or {"message", "error", "signature"} & set(folded):
        return _api_answer(folded, path)
    try:
        arrays = _flattened(values)
    except (ValueError, RecursionError):
        raise InputError(f"{path} is not an orbit catalog: its values form no table") from None
    system = {
        name: number(value.item(), name, str(path))
        for name in _SYSTEM_KEYS.values()
        if (value := arrays.get(name)) is not None and value.size == 1 and value.item() is not None
    }
    columns: dict[str, Array] = {}
    if not is_header(list(arrays)):
        matrix = _matrix(arrays, path)
        if matrix.shape[1] not in (6, 7) or not any(map(column, arrays)):
            return _sheet(matrix.tolist(), path, None), system
        columns = dict(zip((*STATE, "period"), matrix.T, strict=False))
    columns |= {name: array.ravel() for name, array in arrays.items() if column(name)}
    count = max(map(len, columns.values()))
    for name, cells in columns.items():
        if len(cells) != count and (len(cells) != 1 or column(name) in ("period", "t")):
            raise InputError(f"{path}: {name} has {len(cells)} values, for {count} orbits")
    table = np.column_stack([np.broadcast_to(cells, count) for cells in columns.values()])
    return _sheet(table.tolist(), path, list(columns)), system
