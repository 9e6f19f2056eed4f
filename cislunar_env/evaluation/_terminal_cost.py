"""The score's terminal cost: the least delta-v that keeps the corridor from a true last state."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.control import SolverError, least_delta_v
from cislunar_env.control.planning.horizon import Horizon, firm_price_m_s, steps_ahead
from cislunar_env.control.unstable_mode.problem import has_real_unstable_mode
from cislunar_env.envs import Model, Task
from cislunar_env.envs.reference.model import Linearisation, rotations
from cislunar_env.evaluation.rollout import Ends

_HORIZON = 18.0  # in time units: 80 days for the Earth and the Moon
_STAGES, _SINGLE_STEPS = 32, 4
_MOST_COASTING_STEPS = 1000
_NUDGE = 1e-8  # of SRP, for differencing
_RUNAWAY = 1e3  # with this growth over the horizon, every plan must cancel the unstable mode


@dataclass(frozen=True)
class _Course:
    """The stages ahead of one node. A start is x = (z, s): its deviation, and its SRP."""

    horizon: Horizon
    sun_turned: Array  # s at each stage's start, from the first
    state_matrices: Array
    control_matrices: Array
    forcing: Array  # each stage's offset, from the first s


@dataclass(frozen=True)
class _Cancelling:
    """The cheapest single burn that cancels the unstable mode. No plan costs less."""

    mode: Array  # m = mode @ x, SRP to come included
    mode_by_defect: Array  # what a miss at each stage's end adds to m
    price_m_s: float  # for a unit of m
    most: float  # the largest m that the thruster can cancel in that stage
    paths: Array  # the deviation at every node is paths @ x


def _course(model: Model, node: int) -> _Course:
    steps = max(steps_ahead(model, node, _horizon_steps(model)), 1)
    widening = np.ceil(steps * np.linspace(0, 1, _STAGES + 1) ** 2).astype(int)
    edges = np.union1d(np.arange(min(_SINGLE_STEPS, steps) + 1), widening)
    horizon = Horizon(model, node, edges)
    turned = np.append(0, np.cumsum(model.sun_turns[horizon.step_nodes]))
    sun_turned, linear = rotations(turned[horizon.first_steps]), horizon.coasting()

    def forced(srp: Array) -> Array:
        return model.fly(horizon.nodes, 0.0, 0.0, sun_turned @ srp, horizon.lengths)

    forcing = np.stack([forced(s) - forced(-s) for s in _NUDGE * np.eye(2)], -1) / (2 * _NUDGE)
    return _Course(horizon, sun_turned, linear.state_matrices, linear.control_matrices, forcing)


def _step_map(course: _Course, stage: int, path: Array) -> Array:
    return course.state_matrices[stage] @ path + course.forcing[stage] @ np.eye(2, 8, 6)


def _coasting(course: _Course) -> _Cancelling:
    """Where nothing runs away, no plan costs less than doing nothing."""
    paths = [np.eye(6, 8)]
    for stage in range(len(course.horizon)):
        paths.append(_step_map(course, stage, paths[-1]))
    return _Cancelling(np.zeros(8), np.zeros((len(paths) - 1, 6)), 0.0, 0.0, np.array(paths))


def _cancelling(model: Model, course: _Course, strongest_control: float) -> _Cancelling:
    left, right = (
        model.to_modes[course.horizon.edge_nodes, 0],
        model.unstable_directions[course.horizon.edge_nodes],
    )
    grown = np.cumprod(np.einsum("ki,kij,kj->k", left[1:], course.state_matrices, right[:-1]))
    if abs(grown[-1]) < _RUNAWAY or not has_real_unstable_mode(model):
        return _coasting(course)
    by_defect = left[1:] / grown[:, None]
    srp_worth = np.einsum("ki,kij->kj", by_defect, course.forcing)
    to_come = np.vstack([np.cumsum(srp_worth[::-1], axis=0)[::-1], np.zeros(2)])
    mode = np.append(left[0], to_come[0])
    influence = np.einsum("ki,kij->kj", by_defect, course.control_matrices)
    strength = np.linalg.norm(influence, axis=1)
    prices_m_s = model.delta_v_prices_m_s[course.horizon.nodes] / strength
    best = int(prices_m_s.argmin())
    paths = [np.eye(6, 8)]
    for stage in range(len(course.horizon)):
        path = _step_map(course, stage, paths[-1])
        if stage == best:
            push = course.control_matrices[best] @ influence[best] / strength[best] ** 2
            path -= np.outer(push, mode)
        if stage >= best:  # or rounding errors would run away
            bounded = -grown[stage] * to_come[stage + 1] @ np.eye(2, 8, 6)
            path -= np.outer(right[stage + 1], left[stage + 1] @ path - bounded)
        paths.append(path)
    most = strongest_control * course.horizon.lengths[best] * strength[best]
    return _Cancelling(mode, by_defect, prices_m_s[best], most, np.array(paths))


@functools.lru_cache(maxsize=512)
def _ahead_of(model: Model, node: int, strongest_control: float) -> tuple[_Course, _Cancelling]:
    course = _course(model, node)
    return course, _cancelling(model, course, strongest_control)


def _with_nonlinearity(task: Task, model: Model, node: int, starts: Array) -> Array:
    """The starts, moved along the unstable direction by what the linear model misses later."""
    course, cancelling = _ahead_of(model, node, task.scaled.strongest_control)
    paths = np.einsum("kij,ej->eki", cancelling.paths[:-1], starts)
    paths /= np.maximum(task.distance(paths) / task.scaled.corridor, 1)[:, :, None]
    srp = np.einsum("kij,ej->eki", course.sun_turned, starts[:, 6:])
    nodes, lengths = (
        np.tile(a, len(starts)) for a in (course.horizon.nodes, course.horizon.lengths)
    )
    flown = model.fly(nodes, paths.reshape(-1, 6), 0.0, srp.reshape(-1, 2), lengths)
    linear = np.einsum("kij,ekj->eki", course.state_matrices, paths)
    linear += np.einsum("kij,ej->eki", course.forcing, starts[:, 6:])
    missed = np.einsum("ki,eki->e", cancelling.mode_by_defect, flown.reshape(paths.shape) - linear)
    return starts + np.outer(missed, np.append(model.unstable_directions[node], [0, 0]))


def _planned_m_s(task: Task, course: _Course, start: Array) -> float:
    horizon, linear = course.horizon, Linearisation(course.state_matrices, course.control_matrices)
    limit = task.scaled.strongest_control * horizon.lengths
    stages = horizon.stages(task, linear, limit, task.scaled.corridor, course.forcing @ start[6:])
    try:
        plan = least_delta_v(task, start[:6], stages, firm_price_m_s(task))
    except SolverError:  # it happens only where the thruster is too weak and the states soar
        return math.inf
    return math.inf if plan is None else plan.delta_v_m_s + plan.excess_m_s


def _horizon_steps(model: Model) -> int:
    return max(round(_HORIZON / model.durations.mean()), _SINGLE_STEPS)


def _coast_to_gate(task: Task, ends: Ends) -> Ends:
    """Behind a shut gate there is no choice but to coast until it opens."""
    model = ends.model
    nodes, deviations, srp = ends.nodes.copy(), ends.deviations.copy(), ends.srp.copy()
    shut = np.flatnonzero(~ends.gate_open)
    stride = math.ceil(_horizon_steps(model) / _MOST_COASTING_STEPS)
    for _ in range(0, _horizon_steps(model), stride):
        if not len(shut):
            break
        at = nodes[shut]
        deviations[shut] = model.fly(at, deviations[shut], 0.0, srp[shut], stride)
        turns = rotations(stride * model.sun_turns[at])
        srp[shut] = (turns @ srp[shut, :, None])[:, :, 0]
        nodes[shut] = model.ahead(at, stride)
        shut = shut[task.distance(deviations[shut]) <= task.scaled.gate]
    return Ends(model, nodes, deviations, srp, np.ones(len(nodes), bool))


def _peak_deviations(task: Task, course: _Course, paths: Array) -> Array:
    """The most of the corridor that each path uses, with its bounds on perilune."""
    peaks = task.distance(paths).max(axis=1)
    if (constraints := course.horizon.constraints(task)) is None:
        return peaks
    at_perilune = np.abs(np.einsum("kij,ekj->eki", constraints, paths))
    return np.maximum(peaks, at_perilune.max(axis=(1, 2)))


def terminal_cost_m_s(task: Task, ends: Ends) -> Array:
    """For a batch of true states. It is huge, or infinite, where the corridor is already lost.

    Most states need no cone program, because the burn that cancels the unstable mode is enough.
    """
    ends = _coast_to_gate(task, ends)
    model = ends.model
    every_start = np.hstack([ends.deviations, ends.srp])
    costs_m_s = np.empty(len(ends.nodes))
    for node in np.unique(ends.nodes).tolist():
        course, cancelling = _ahead_of(model, node, task.scaled.strongest_control)
        chosen = np.flatnonzero(ends.nodes == node)
        starts = _with_nonlinearity(task, model, node, every_start[chosen])
        owed = np.abs((starts * cancelling.mode).sum(axis=1))
        costs_m_s[chosen] = owed * cancelling.price_m_s
        paths = np.einsum("kij,ej->eki", cancelling.paths[1:], starts)
        stays_inside = _peak_deviations(task, course, paths) <= task.scaled.corridor
        one_burn_is_enough = stays_inside & (owed <= cancelling.most)
        for i in np.flatnonzero(~one_burn_is_enough):
            costs_m_s[chosen[i]] = _planned_m_s(task, course, starts[i])
    return costs_m_s
