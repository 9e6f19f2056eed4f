"""The least delta-v that an episode's start allows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.control import SolverError, least_delta_v
from cislunar_env.control.planning.horizon import Horizon
from cislunar_env.envs import Task
from cislunar_env.envs.core import Core
from cislunar_env.envs.loading import task_of, without_aids
from cislunar_env.envs.reference.model import Linearisation
from cislunar_env.evaluation.bounds.recovery_optimum import local_optimum, recovery_problem

MAX_OPTIMUM_STEPS = 20_000
_LARGEST_SIGMAS = 6  # a step's error is taken never to exceed this


class Optima(NamedTuple):
    """One entry per seed. A cost is NaN where there is no plan, or where none was found."""

    costs_m_s: Array
    unsolved: Array  # the solver gave up, which proves nothing
    unconfirmed: Array  # in a recovery: only one of the initial guesses has led to this cost


def has_optimum(task: Task) -> bool:
    """It needs a coast that can be foreseen. Errors of the thruster leave it a valid bound, since
    delta-v counts the thrust that is delivered, and the plan may choose any.

    A recovery always has one, since its return costs far more than any error does.
    """
    config = task.config
    return (config.coast_is_predictable or config.is_recovery) and config.steps <= MAX_OPTIMUM_STEPS


def _strongest_delivered(
    task: Task, core: Core, index: int, sigmas: float = _LARGEST_SIGMAS
) -> float:
    """The most that an episode's thruster can give, with its errors in the policy's favour."""
    errors = task.config.execution
    lasting = errors.thrust_scale * (1 + core.episodes["thrust_bias"][index])
    gain = lasting * (1 + sigmas * errors.thrust_magnitude_error)
    return task.scaled.strongest_control * gain + sigmas * task.scaled.burn_error


def _from_open_gate(task: Task, core: Core, index: int) -> float:
    model, node = core.place(index)
    steps = task.config.steps - core.episodes["step"][index]
    horizon = Horizon(model, node, np.arange(steps + 1))
    linear = Linearisation(
        model.state_matrices[horizon.nodes], model.control_matrices[horizon.nodes]
    )
    stages = horizon.stages(
        task, linear, _strongest_delivered(task, core, index), task.scaled.corridor
    )
    plan = least_delta_v(task, core.true_deviations()[index], stages)
    return np.nan if plan is None else plan.delta_v_m_s


def _recovery_optima(task: Task, core: Core) -> Optima:
    found = []
    for index, (start, srp) in enumerate(zip(core.true_deviations(), core.true_srp(), strict=True)):
        strongest = _strongest_delivered(task, core, index, sigmas=0)
        problem = recovery_problem(task, *core.place(index), srp, strongest)
        found.append(local_optimum(problem, start))
    costs_m_s, confirmed = map(np.array, zip(*found, strict=True))
    unsolved = np.isnan(costs_m_s)
    return Optima(costs_m_s, unsolved, ~confirmed & ~unsolved)


def optima(task: Task, seeds: Sequence[int], options: dict[str, Any] | None = None) -> Optima:
    """Each episode coasts to its end. One that fails is planned from where its gate opened."""
    core, count = Core(task, len(seeds)), len(seeds)
    core.reset(seeds, options)
    if task.config.is_recovery:
        return _recovery_optima(task, core)
    episodes, at_gate, opened = core.episodes, core.episodes.copy(), np.zeros(count, bool)
    while not episodes["over"].all():
        opening = episodes["gate_open"] & ~episodes["over"] & ~opened
        at_gate[opening], opened = episodes[opening], opened | opening
        core.step(np.zeros((count, 3)))
    result = Optima(np.where(episodes["failed"], np.nan, 0.0), *np.zeros((2, count), bool))
    to_plan, episodes[:] = np.flatnonzero(episodes["failed"] & opened), at_gate
    for index in to_plan.tolist():
        try:
            result.costs_m_s[index] = _from_open_gate(task, core, index)
        except SolverError:
            result.unsolved[index] = True
    return result


def optimum_m_s(env: Any, seeds: Sequence[int], options: dict[str, Any] | None = None) -> Array:
    """The least delta-v, in m/s, with which each seed's episode can succeed.

    It is exactly zero where coasting succeeds. Otherwise the first coast, until the restart gate
    opens, is flown as every policy must fly it. From there the problem keeps the corridor, the
    steps and the strongest thrust, and relaxes the rest. Its dynamics are linear, its thruster has
    no minimum, error or outage, and the gate never shuts again.

    In a recovery it is the cheapest return in the nonlinear model that knows the true state and the
    true solar pressure. That is a local optimum, and is checked from a second initial guess.

    Args:
        env: A task, its name or any of its environments. Unless it is a recovery, it must have no
            navigation error and no unplanned forces.
        seeds: The seeds of the episodes.
        options: The options of `reset`, to fix the start.

    Returns:
        One cost for each seed. It is NaN where the corridor cannot be held.

    Raises:
        SolverError: The solver gave up.

    Example:
        >>> bool(0 < optimum_m_s("halo", seeds=[0])[0] < 1)
        True
    """
    task = without_aids(task_of(env))
    if not has_optimum(task):
        raise InputError(
            "the optimum needs a task with no navigation error, momentum unloads or unplanned "
            f"solar pressure, and at most {MAX_OPTIMUM_STEPS:,} steps"
        )
    if not len(seeds):
        return np.empty(0)
    costs_m_s, unsolved, _ = optima(task, seeds, options)
    if unsolved.any():
        seed = seeds[int(unsolved.argmax())]
        raise SolverError(f"the solver gave up on the optimum of seed {seed}")
    return costs_m_s
