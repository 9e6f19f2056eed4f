"""From a name, a file or an environment to a task, and from a task to its variants."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cislunar_env._errors import InputError
from cislunar_env._manifest import TASKS
from cislunar_env.envs.settings.config import TRAINING_AIDS, TaskConfig, load_config
from cislunar_env.envs.task import Task

TaskSource = str | Path | TaskConfig | Task | Mapping


def load_task(config: TaskSource, **overrides: Any) -> Task:
    """Load a task, with any of its settings changed.

    Args:
        config: The name of a built-in task, the path of a task file, a `Task` or a `TaskConfig`. A
            dict stands for all the arguments, with the task under its key "config".
        **overrides: Task settings to change. A key may stand alone, or in a dict for its group.

    Example:
        >>> load_task("halo-ops", navigation_position_km=2).config.navigation_position_km
        2.0
    """
    if isinstance(config, Mapping):
        settings = {**config, **overrides}
        if "config" in settings:
            return load_task(settings.pop("config"), **settings)
        if "orbit" not in settings:
            raise InputError(
                'a dict of settings needs a task, as in {"config": "halo"}, or an orbit'
            )
        config, overrides = TaskConfig(**settings), {}
    if isinstance(config, Task):
        if not overrides:
            return config
        config = config.config
    return Task(load_config(config, overrides))


def without_aids(task: Task) -> Task:
    """The task as every evaluation runs it."""
    return load_task(task, **{aid: 0.0 for aid in TRAINING_AIDS if getattr(task.config, aid)})


def in_split(task: Task, split: str) -> Task:
    """A family with the orbits of this split, if it has any. Any other task stays as it is."""
    family = task.config.family
    has_split = any(orbit.split == split for orbit in family.orbits or ())
    return load_task(task, split=split) if has_split and family.split != split else task


def task_of(env: Any) -> Task:
    """The task behind a name, or behind an environment of any kind, however it is wrapped."""
    if isinstance(env, TaskSource):
        return load_task(env)
    inner = getattr(env, "unwrapped", env)
    if isinstance(task := getattr(inner, "task", None), Task):
        return task
    if hasattr(inner, "get_attr"):
        return inner.get_attr("task")[0]
    raise InputError(f"{env!r} is not a cislunar environment or task")


def builtin_relative(task: Task) -> str | None:
    """The built-in task with the same orbit, step, actuator and observation, if there is one.

    What was tuned or trained for that task fits this one, whatever else has been overridden. Of
    several, it is the one most alike in its model, and then in having faults.
    """

    def kind(config: TaskConfig) -> tuple[object, ...]:
        return (
            config.orbit,
            config.steps_per_revolution,
            config.thruster.actuator,
            config.thruster.burn_true_anomalies_deg,
            config.observes_sun,
            config.is_recovery,
            config.family.orbits,
        )

    def unlike(name: str) -> tuple[bool, bool]:
        other = _builtin_tasks()[name]
        return bool(other.ephemeris) != bool(own.ephemeris), other.has_faults != own.has_faults

    own = task.config
    names = [name for name, config in _builtin_tasks().items() if kind(config) == kind(own)]
    return min(names, key=unlike, default=None)


@functools.cache
def _builtin_tasks() -> dict[str, TaskConfig]:
    """Those that ship with tunings and agents. The others are examples."""
    return {name: load_config(name, {}) for name in sorted(TASKS)}
