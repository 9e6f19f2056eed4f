"""The nodes of an ephemeris reference, in a file of their own beside a task's."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cislunar_env._errors import InputError
from cislunar_env._files import read_text
from cislunar_env._settings import check_version

FORMAT_VERSION = 1
_HEADER = "phase,epoch_tdb_s,x_km,y_km,z_km,vx_km_s,vy_km_s,vz_km_s"
_COLUMNS = len(_HEADER.split(","))


def nodes_text(nodes: Sequence[Sequence[float]]) -> str:
    """With every digit, since a rounded node would break the path."""
    about = (
        f"# Moon-centred ICRF states of a reference trajectory. format_version = {FORMAT_VERSION}"
    )
    return "\n".join([about, _HEADER, *(",".join(map(repr, row)) for row in nodes)]) + "\n"


def _read_nodes(path: Path) -> list[list[float]]:
    text, rows = read_text(path), []
    if version := re.search(r"format_version = (\w+)", text):
        check_version(version[1], FORMAT_VERSION, path)
    for number, line in enumerate(text.splitlines(), 1):
        if not line.strip() or line.lstrip().startswith(("#", "phase")):
            continue
        try:
            rows.append([float(cell) for cell in line.split(",")])
        except ValueError:
            rows.append([])
        if len(rows[-1]) != _COLUMNS:
            raise InputError(f"line {number} of {path} is not {_COLUMNS} numbers between commas")
    return rows


def with_nodes_read(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A task file's table [ephemeris]. If its `nodes` name a file, they become that file's rows."""
    if not isinstance(name := table.get("nodes"), str):
        return table
    if not (path := folder / name).is_file():
        raise InputError(f"the task's reference is in {path}, which is missing: keep both together")
    return table | {"nodes": _read_nodes(path)}
