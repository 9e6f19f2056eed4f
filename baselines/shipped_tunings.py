"""Finding the tunings that ship in configs/tunings."""

from typing import Any

from cislunar_env._settings import builtin_configs, read_toml
from cislunar_env.envs import Task, load_task
from cislunar_env.envs.loading import builtin_relative
from cislunar_env.envs.settings.config import ERROR_SETTINGS

_MARGIN_SETTINGS = (
    *ERROR_SETTINGS,
    "corridor_km",
    "deviation_norm",
    "z_th_km",
    "u_min_m_s2",
    "burn_min_m_s",
)


def shipped_tuning(policy: str, task: Task) -> dict[str, Any] | None:
    """The keys of a baseline's file for the built-in task that this task is a variant of."""
    name = f"{builtin_relative(task)}-{policy}".removesuffix("-tuned-lqr")
    path = builtin_configs("tuning").get(name)
    return read_toml(path) if path else None


def has_tuned_margins(task: Task) -> bool:
    """Whether a task has its built-in relative's errors, corridor and smallest burn.

    A tuning that spends the corridor's whole margin suits no other.
    """
    if (relative := builtin_relative(task)) is None:
        return False
    tuned_for = load_task(relative).config
    if task.config.ranges != tuned_for.ranges:
        return False
    return all(getattr(task.config, key) == getattr(tuned_for, key) for key in _MARGIN_SETTINGS)
