"""From a name, a file or an environment to a task, and from a task to its variants."""

import functools
import operator
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

from cislunar_env._errors import InputError
from cislunar_env._manifest import TASKS
from cislunar_env._settings import builtin_configs
from cislunar_env.envs.settings.config import TRAINING_AIDS, TaskConfig
from cislunar_env.envs.settings.notices import notices
from cislunar_env.envs.settings.sources import Source, load_config, overridden_keys
from cislunar_env.envs.supervision import StatedTask
from cislunar_env.envs.task import Task

TaskSource = str | Path | TaskConfig | Task | Mapping


def load_task(config: TaskSource, **overrides: Any) -> Task:
    """Load a task, with any of its settings changed.

    It warns of each setting that is overruled, rounded to whole steps, or of no effect.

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
    if isinstance(config, Task) and not overrides:
        return config
    task = _resolved(config, overrides)
    already_said = config.notices if isinstance(config, Task) else ()
    for notice in task.notices:
        if notice not in already_said:
            warnings.warn(notice, stacklevel=2)
    return task


def _resolved(start: str | Path | TaskConfig | Task, overrides: dict[str, Any]) -> Task:
    """The task, with its notices."""
    source = Source.of(start.config if isinstance(start, Task) else start)
    task, overridden = Task(source.config(overrides)), overridden_keys(overrides)
    trusted = None
    names_split = task.config.family.split is not None
    if isinstance(start, Task):
        trusted, names_split = start.config, start._names_split
    elif isinstance(start, str) and start in builtin_configs("task"):
        trusted, names_split = source.config({}) if overrides else task.config, False
    found = notices(task.config, task.flown, task.step_days, source.values, overridden, trusted)
    earlier = start.notices if isinstance(start, Task) else ()
    still_true = [notice for notice in earlier if not any(key in notice for key in overridden)]
    task.notices = tuple(dict.fromkeys([*still_true, *found]))
    task._names_split = names_split or "split" in overridden
    return task


def variant(task: Task, **changes: Any) -> Task:
    """The task with changes of the package's own, of which the user needs no notice."""
    if not changes:
        return task
    changed = Task(load_config(task.config, changes))
    changed.notices = task.notices
    changed._names_split = task._names_split or "split" in changes
    return changed


def without_aids(task: Task) -> Task:
    """The task as every evaluation runs it."""
    return variant(task, **{aid: 0.0 for aid in TRAINING_AIDS if getattr(task.config, aid)})


def in_split(task: Task, split: str) -> Task:
    """A family with the orbits of this split, if it has any. Any other task stays as it is."""
    family = task.config.family
    has_split = any(orbit.split == split for orbit in family.orbits or ())
    is_named_so = family.split == split and task._names_split
    return variant(task, split=split) if has_split and not is_named_so else task


def trains_by_default(task: Task) -> bool:
    """Whether it has test orbits, and draws the training ones without its user's having chosen."""
    family = task.config.family
    has_others = any(orbit.split == "test" for orbit in family.orbits or ())
    return has_others and family.split != "test" and not task._names_split


def task_of(env: Any) -> Task:
    """The task behind a name, or behind an environment of any kind, however it is wrapped."""
    if isinstance(env, TaskSource):
        return load_task(env)
    if isinstance(env, StatedTask):
        return cast(Task, env)
    inner = getattr(env, "unwrapped", env)
    if isinstance(task := getattr(inner, "task", None), Task | StatedTask):
        return cast(Task, task)
    if hasattr(inner, "get_attr"):
        return inner.get_attr("task")[0]
    raise InputError(f"{env!r} is not a cislunar environment or task")


def builtin_relative(task: Task) -> str | None:
    """The built-in task with the same orbit, step, actuator and observation, if there is one.

    What was tuned or trained for that task fits this one, whatever else has been overridden. Of
    several, it is the one most alike in its model, then in having ranges, and then faults.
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

    def traits(config: TaskConfig) -> tuple[bool, ...]:
        return bool(config.ephemeris), bool(config.ranges), config.has_faults

    def unlike(name: str) -> list[bool]:
        return list(map(operator.ne, traits(_builtin_tasks()[name]), traits(own)))

    own = task.config
    names = [name for name, config in _builtin_tasks().items() if kind(config) == kind(own)]
    return min(names, key=unlike, default=None)


@functools.cache
def _builtin_tasks() -> dict[str, TaskConfig]:
    """Those that ship with tunings and agents. The others are examples."""
    return {name: load_config(name, {}) for name in sorted(TASKS)}
