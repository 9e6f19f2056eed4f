"""The least delta-v of a recovery, in the nonlinear model. It is a local optimum."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.control import LQRWeights, held_thrust_gains
from cislunar_env.control.planning.horizon import Horizon, steps_ahead
from cislunar_env.control.planning.return_plans import ReturnProblem, Solution
from cislunar_env.envs import Model, Task

_TOLERANCE = 2e-4  # of the corridor: 60 m on halo-recovery, summed over all steps
_MOST_SOLVES = 40
_SAME_OPTIMUM = 0.01  # two local optima agree if their costs are within this share
# After the episode the plan goes on in a corridor so wide that only the unstable mode feels it.
_LOOSE_CORRIDORS = 5.0
_TIME_AFTER, _STAGES_AFTER = 6.0, 8  # in time units: 27 days for the Earth and the Moon


def recovery_problem(
    task: Task, model: Model, node: int, srp: Array, strongest: float
) -> ReturnProblem:
    """A whole episode from this node, with a stage for each step, under the true SRP."""
    steps, corridor = task.config.steps, task.scaled.corridor
    last = steps_ahead(model, node, steps + math.ceil(_TIME_AFTER / model.durations.mean()))
    after = np.linspace(steps, last, _STAGES_AFTER + 1).round().astype(int)
    edges = np.union1d(np.arange(steps), after)
    horizon, ends = Horizon(model, node, edges), edges[1:]
    radii = np.where(ends <= steps, corridor, _LOOSE_CORRIDORS * corridor)
    return ReturnProblem(
        task,
        horizon,
        srp=horizon.turned_srp(srp)[horizon.first_steps],
        radii=np.where(ends < task.config.return_steps, np.inf, radii),
        strongest=strongest,
        tolerance=_TOLERANCE * corridor,
        most_solves=_MOST_SOLVES,
    )


def _from_reference(problem: ReturnProblem, start: Array) -> Solution:
    return problem.descend(start, problem.reference(), problem.most_solves)


def _from_lqr_flight(problem: ReturnProblem, start: Array) -> Solution:
    """From the path that the paper's LQR flies with no errors."""
    horizon, guess = problem.horizon, problem.reference()
    model = horizon.model
    gains = held_thrust_gains(model, LQRWeights())
    guess.deviations[0] = start
    for k, node in enumerate(horizon.nodes[: problem.task.config.steps]):
        wanted = -gains[node] @ guess.deviations[k]
        guess.controls[k] = wanted / max(np.linalg.norm(wanted) / problem.strongest, 1)
        step = guess.deviations[k], guess.controls[k], problem.srp[k]
        guess.deviations[k + 1] = model.fly(horizon.nodes[k : k + 1], *step)[0]
    return problem.descend(start, guess, problem.most_solves)


INITIAL_GUESSES: dict[str, Callable[[ReturnProblem, Array], Solution]] = {
    "reference": _from_reference,
    "lqr": _from_lqr_flight,
    "continuation": ReturnProblem.by_continuation,
}


def is_flyable(problem: ReturnProblem, found: Solution) -> bool:
    """Whether a plan returns, and neither strays nor is inside the Moon at the end of a step."""
    horizon, deviations = problem.horizon, found.path.deviations[:-1]
    system, model = problem.task.system, horizon.model
    moon = np.array([1 - system.mass_ratio, 0, 0])
    positions = model.states[horizon.nodes, :3] + deviations[:, :3]
    closest_km = np.linalg.norm(positions - moon, axis=1).min() * system.length_unit_km
    farthest_km = np.linalg.norm(deviations[:, :3], axis=1).max() * system.length_unit_km
    is_clear = closest_km > system.secondary_radius_km
    stays_near = farthest_km <= problem.task.config.recovery.stray_km
    return bool(found.converged and not found.misses and is_clear and stays_near)


class LocalOptimum(NamedTuple):
    delta_v_m_s: float  # NaN if no initial guess leads to a flyable plan
    confirmed: bool  # two of them lead to this cost


def local_optimum(problem: ReturnProblem, start: Array) -> LocalOptimum:
    """Try the initial guesses in turn, until two agree on the least cost so far."""
    costs_m_s: list[float] = []
    for solve in INITIAL_GUESSES.values():
        if is_flyable(problem, found := solve(problem, start)):
            costs_m_s = sorted([*costs_m_s, found.delta_v_m_s])
        if len(costs_m_s) > 1 and costs_m_s[1] <= (1 + _SAME_OPTIMUM) * costs_m_s[0]:
            return LocalOptimum(costs_m_s[0], True)
    return LocalOptimum(min(costs_m_s, default=math.nan), False)
