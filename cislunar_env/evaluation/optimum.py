"""The least delta-v that an episode's start allows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.control import Stages, least_delta_v
from cislunar_env.envs import Task
from cislunar_env.envs.core import Core
from cislunar_env.envs.task import task_of, without_aids

MAX_OPTIMUM_STEPS = 20_000


def has_optimum(task: Task) -> bool:
    """With errors, a plan that knew them in advance would be a bound that means nothing."""
    return task.config.perfect_knowledge and task.config.steps <= MAX_OPTIMUM_STEPS


def _after_forced_coast(task: Task, seed: int, options: dict[str, Any] | None) -> float:
    core = Core(task, 1)
    core.reset([seed], options)
    episode, coast = core.episodes[0], np.zeros((1, 3))
    while not (episode["gate_open"] or episode["over"]):
        core.step(coast)
    if episode["over"]:
        return np.nan if episode["failed"] else 0.0
    model, row = core.place(0)
    rows = model.ahead(row, np.arange(task.config.steps - episode["step"]))
    stages = Stages(
        model.state_matrices[rows],
        model.control_matrices[rows],
        offsets=np.zeros((len(rows), 6)),
        cost_m_s=model.delta_v_prices_m_s[rows],
        limit=np.full(len(rows), task.scaled.strongest_control),
        radius=np.full(len(rows), task.scaled.corridor),
    )
    plan = least_delta_v(task, core.true_deviations()[0], stages)
    return np.nan if plan is None else plan.delta_v_m_s


def optimum_m_s(env: Any, seeds: Sequence[int], options: dict[str, Any] | None = None) -> Array:
    """The least delta-v for each seed's episode; NaN where the corridor cannot be held.

    The first coast, until the deviation passes z_th, is flown as every policy must fly it. From
    there the problem keeps the corridor, the held steps and u_max, and relaxes three things: the
    dynamics are linear, there is no minimum thrust, and the restart gate never closes again.
    """
    task = without_aids(task_of(env))
    if not has_optimum(task):
        raise InputError(
            "the optimum needs a task with no navigation, thrust or solar-pressure error, and at "
            f"most {MAX_OPTIMUM_STEPS:,} steps"
        )
    return np.array([_after_forced_coast(task, seed, options) for seed in seeds])
