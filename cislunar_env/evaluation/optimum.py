"""The least delta-v that an episode's start allows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.control import SolverError, Stages, least_delta_v
from cislunar_env.control.perilune import perilune_bounds
from cislunar_env.envs import Task
from cislunar_env.envs.core import Core
from cislunar_env.envs.task import task_of, without_aids

MAX_OPTIMUM_STEPS = 20_000


class Optima(NamedTuple):
    """One entry per seed. A cost is NaN where there is no plan, or where none was found."""

    costs_m_s: Array
    unsolved: Array  # the solver gave up, which proves nothing


def has_optimum(task: Task) -> bool:
    """With errors, a plan that knew them in advance would be a bound that means nothing."""
    return task.config.perfect_knowledge and task.config.steps <= MAX_OPTIMUM_STEPS


def _from_open_gate(task: Task, core: Core, index: int) -> float:
    model, row = core.place(index)
    rows = model.ahead(row, np.arange(task.config.steps - core.episodes["step"][index]))
    stages = Stages(
        model.state_matrices[rows],
        model.control_matrices[rows],
        offsets=np.zeros((len(rows), 6)),
        cost_m_s=model.delta_v_prices_m_s[rows],
        limit=np.full(len(rows), task.scaled.strongest_control),
        radius=np.full(len(rows), task.scaled.corridor),
        gauges=perilune_bounds(task, model, rows, np.ones(len(rows), int)),
    )
    plan = least_delta_v(task, core.true_deviations()[index], stages)
    return np.nan if plan is None else plan.delta_v_m_s


def optima(task: Task, seeds: Sequence[int], options: dict[str, Any] | None = None) -> Optima:
    """Each episode coasts to its end. One that fails is planned from where its gate opened."""
    core, count = Core(task, len(seeds)), len(seeds)
    core.reset(seeds, options)
    episodes, at_gate, opened = core.episodes, core.episodes.copy(), np.zeros(count, bool)
    while not episodes["over"].all():
        opening = episodes["gate_open"] & ~episodes["over"] & ~opened
        at_gate[opening], opened = episodes[opening], opened | opening
        core.step(np.zeros((count, 3)))
    result = Optima(np.where(episodes["failed"], np.nan, 0.0), np.zeros(count, bool))
    to_plan, episodes[:] = np.flatnonzero(episodes["failed"] & opened), at_gate
    for index in to_plan.tolist():
        try:
            result.costs_m_s[index] = _from_open_gate(task, core, index)
        except SolverError:
            result.unsolved[index] = True
    return result


def optimum_m_s(env: Any, seeds: Sequence[int], options: dict[str, Any] | None = None) -> Array:
    """The least delta-v for each seed's episode; NaN where the corridor cannot be held.

    It is exactly zero where coasting succeeds. Otherwise the first coast, until the deviation
    passes z_th, is flown as every policy must fly it. From there the problem keeps the corridor,
    the held steps and u_max, and relaxes three things: the dynamics are linear, there is no minimum
    thrust, and the restart gate never closes again. A solver that gives up raises `SolverError`.
    """
    task = without_aids(task_of(env))
    if not has_optimum(task):
        raise InputError(
            "the optimum needs a task with no navigation, thrust or solar-pressure error, and at "
            f"most {MAX_OPTIMUM_STEPS:,} steps"
        )
    costs_m_s, unsolved = optima(task, seeds, options) if len(seeds) else (np.empty(0),) * 2
    if unsolved.any():
        seed = seeds[int(unsolved.argmax())]
        raise SolverError(f"the solver gave up on the optimum of seed {seed}")
    return costs_m_s
