"""A task as a file that is pleasant to edit: grouped, commented and short."""

import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

import tomli_w

from cislunar_env._settings import FORMAT_VERSION, Settings
from cislunar_env.envs import TaskConfig
from cislunar_env.orbits.ephemeris_spec import EphemerisSpec
from cislunar_env.orbits.io.nodes_file import nodes_text
from cislunar_env.orbits.spec import OrbitSpec

_WIDTH = 100
_OPENING = """\
# A station-keeping task. A key that is left out has its default, which the manual's page of task
# settings gives. Errors are Gaussian, and each size is one standard deviation per axis.
"""
_NO_SPACECRAFT = """\
# To get the propellant, and to give the thruster as a force, fill these in. The two forces then
# stand for u_min_m_s2 and u_max_m_s2 below, so remove those.
# mass_kg = 180.0
# specific_impulse_s = 1400.0
# thrust_min_n = 0.0001
# thrust_max_n = 0.012
"""
# These are worth seeing even at their defaults.
_ALWAYS = "revolutions", "steps_per_revolution", "z_th_km", "corridor_km", "deviation_norm"
_FIRST_SENTENCE = re.compile(r"(?ms)^    (\w+): (.*?\.)(?=\s|\Z)")
_OWN_TABLES: dict[str, type[Settings]] = {"orbit": OrbitSpec, "ephemeris": EphemerisSpec}


def nodes_beside(path: Path) -> Path:
    """Where a task file's reference goes."""
    return path.with_name(f"{path.stem}-reference.csv")


def _meanings(kind: type[Settings]) -> dict[str, str]:
    """The first sentence on each key, from the docstrings of this class and its bases."""
    texts = [inspect.cleandoc(base.__doc__ or "") for base in reversed(kind.__mro__)]
    entries = "\n".join(text.partition("Attributes:")[2] for text in texts)
    found = _FIRST_SENTENCE.findall(entries)
    return {key: " ".join(text.replace("`", "").split()) for key, text in found}


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_value(own)}" for key, own in value.items()) + " }"
    if not isinstance(value, list):
        return tomli_w.dumps({"v": value}).removeprefix("v = ").strip()
    if value and isinstance(value[0], list | dict):
        return "[\n" + "".join(f"    {_value(row)},\n" for row in value) + "]"
    return f"[{', '.join(map(_value, value))}]"


def _lines(values: dict[str, Any], meanings: dict[str, str]) -> str:
    """A comment stands beside its key if it fits, and otherwise above it."""
    lines = []
    for key, value in values.items():
        line, meaning = f"{key} = {_value(value)}", meanings.get(key)
        if meaning and len(beside := f"{line}  # {meaning}") <= _WIDTH:
            lines.append(beside)
        else:
            lines += [*(f"# {part}" for part in textwrap.wrap(meaning or "", _WIDTH - 2)), line]
    return "".join(f"{line}\n" for line in lines)


def _chosen(
    kind: type[Settings], values: dict[str, Any], always: tuple[str, ...]
) -> dict[str, Any]:
    """The values of this class's own keys that are not its defaults."""
    return {
        key: values[key]
        for key, field in kind.model_fields.items()
        if key in values and (key in always or values[key] != field.default)
    }


def task_files(path: Path, values: dict[str, Any]) -> dict[Path, str]:
    """The texts for a task's flat values. A reference's many nodes go in a file of their own."""
    files, config = {}, TaskConfig(**values)
    if nodes := values.get("ephemeris", {}).get("nodes"):
        files[nodes_beside(path)] = nodes_text(nodes)
        values = values | {"ephemeris": values["ephemeris"] | {"nodes": nodes_beside(path).name}}
    always = (*_ALWAYS, *config.actuator_keys)
    own = _chosen(TaskConfig, values, always)
    tables = {name: own.pop(name) for name in list(own) if isinstance(own[name], dict)}
    sections = {}
    for name, group in TaskConfig._groups.items():
        sections[name] = _lines(_chosen(group, values, always), _meanings(group))
    sections["spacecraft"] = sections["spacecraft"] or _NO_SPACECRAFT
    family = sections.pop("family")  # it is long, so it comes last
    for name in sorted(tables, key=_OWN_TABLES.__contains__):
        if kind := _OWN_TABLES.get(name):
            sections[name] = _lines(_chosen(kind, tables[name], ()), _meanings(kind))
        else:
            sections[name] = _lines(tables[name], {})
    parts = [f"{_OPENING}format_version = {FORMAT_VERSION}\n{_lines(own, _meanings(TaskConfig))}"]
    parts += [f"[{name}]\n{text}" for name, text in (sections | {"family": family}).items() if text]
    return files | {path: "\n".join(parts)}
