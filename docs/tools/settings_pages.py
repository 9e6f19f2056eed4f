"""The pages of settings, from the classes that validate them and from their docstrings."""

import inspect
import json
from collections.abc import Collection
from typing import Any

import docstring_parser
import pydantic

from cislunar_env._settings import SettingGroup, Settings
from cislunar_env.agents.algorithms import ALGORITHMS
from cislunar_env.agents.design import Design, Imitation
from cislunar_env.agents.recipe import Recipe
from cislunar_env.baselines.mpc_settings import MPCSettings
from cislunar_env.baselines.tuned_lqr import Tuning
from cislunar_env.baselines.x_axis_crossing import CrossingTuning
from cislunar_env.envs import TaskConfig
from cislunar_env.orbits.ephemeris_spec import EphemerisSpec
from cislunar_env.orbits.spec import OrbitSpec
from docs.tools.markdown import page, paragraphs, table

Kind = type[pydantic.BaseModel]
TASK_GROUPS = {
    name: type(field.default)
    for name, field in TaskConfig.model_fields.items()
    if isinstance(field.default, SettingGroup)
}

_TASK_INTRODUCTION = """
A task is a TOML file, and the built-in ones are in `configs/tasks/`. You can change any key with a
keyword, as in `gymnasium.make("cislunar/Halo-v0", z_th_km=50)`, or on the command line, as in
`cislunar compare --set z_th_km=50`. A key may stand in its table or alone.

A key's name ends in its unit, and a quantity without one is nondimensional. Errors are Gaussian,
and each size is one standard deviation per axis. The model, the actuator, the errors, the faults
and the start are independent, so you can combine any of them.
"""
_RECIPE_INTRODUCTION = """
A recipe is a TOML file, and the built-in ones are in `configs/recipes/`. Each of them overrides
some of the defaults below. [The guide to training](../guides/training.md) shows how to use one.
"""
_BASELINE_INTRODUCTION = """
`cislunar tune` writes these settings to a TOML file, and the shipped ones are in
`configs/tunings/`. [The baselines](../explanations/baselines.md) explains the controllers.
"""


def descriptions(kind: Kind) -> dict[str, str]:
    """Each field's entry under "Attributes", in the docstring of this class or of a base."""
    found = {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("cislunar_env") and base.__doc__:
            entries = docstring_parser.parse(base.__doc__).params
            found |= {entry.arg_name: entry.description or "" for entry in entries}
    return found


def as_toml(value: Any) -> str:
    if isinstance(value, float):
        return f"`{value:g}`"
    return f"`{json.dumps(value)}`"


def _default(field: pydantic.fields.FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    is_empty = value is None or value in ((), {}) or isinstance(value, pydantic.BaseModel)
    return "none" if is_empty else as_toml(value)


def _keys(kind: Kind, without: Collection[str] = ()) -> str:
    described, rows = descriptions(kind), []
    for key, field in kind.model_fields.items():
        if isinstance(field.default, SettingGroup) or key in without:
            continue  # it has a section of its own
        if key not in described:
            raise LookupError(f"describe {key} under Attributes, in its class's docstring")
        rows.append((f"`{key}`", _default(field), described[key]))
    return table(["Key", "Default", "Meaning"], rows)


def _section(title: str, kind: Kind, without: Collection[str] = ()) -> str:
    introduction = inspect.cleandoc(kind.__doc__ or "").partition("Attributes:")[0]
    return f"## {title}\n\n{paragraphs(introduction)}\n\n{_keys(kind, without)}"


def _algorithm_sections() -> list[str]:
    """One for each class of settings, under the names of the algorithms that have its keys."""
    users: dict[Kind, list[str]] = {}
    for name, record in ALGORITHMS.items():
        for kind in reversed(record.settings.__mro__):
            if issubclass(kind, Settings) and kind is not Settings:
                users.setdefault(kind, []).append(f"`{name}`")
    return [
        _section(f"For {', '.join(names)}", kind, without=kind.__mro__[1].model_fields)
        for kind, names in users.items()
    ]


def pages() -> dict[str, str]:
    tables: dict[str, Kind] = {"orbit": OrbitSpec, "ephemeris": EphemerisSpec, **TASK_GROUPS}
    return {
        "reference/task-settings.md": page(
            "Task settings",
            paragraphs(_TASK_INTRODUCTION),
            _keys(TaskConfig),
            *(_section(f"`[{name}]`", kind) for name, kind in tables.items()),
        ),
        "reference/recipe-settings.md": page(
            "Recipe settings",
            paragraphs(_RECIPE_INTRODUCTION),
            _keys(Recipe, without=["own"]),
            *_algorithm_sections(),
            _section("`[design]`", Design),
            _section("`[imitation]`", Imitation),
        ),
        "reference/baseline-settings.md": page(
            "Baseline settings",
            paragraphs(_BASELINE_INTRODUCTION),
            _section("LQR and LQG", Tuning),
            _section("X-axis crossing control", CrossingTuning),
            _section("MPC", MPCSettings),
        ),
    }
