"""x-axis crossing control with phase control: how missions keep station on the NRHO.

See Guzzetti, Zimovan, Howell and Davis, AAS 17-395, 2017.
"""

import functools
import math
from typing import Literal

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._c_data import CData, Facts
from cislunar_env._settings import Count, Fraction, NonNegative, Settings
from cislunar_env.baselines.record import Baseline, Ranges, Tunable, four_digits
from cislunar_env.control import (
    ActuatorRules,
    Estimate,
    Law,
    Memory,
    Pipeline,
    filter_if_needed,
    perilune_sensitivities,
)
from cislunar_env.envs import Model, Task

# The columns of a Jacobian by (z, s, u).
_COLUMNS = 11
_STATE, _SRP, _CONTROL = slice(0, 8), slice(6, 8), slice(8, 11)
_MOST_GROWTH = 3.0  # between the burns
_TARGET_GROWTH = 200  # missions aim so far ahead that the unstable mode grows about so much


class CrossingTuning(Settings):
    """The settings of `x-axis-crossing`.

    Attributes:
        policy: The name of the baseline.
        horizon: The target is so many perilunes ahead.
        burns_per_revolution: How many evenly spaced burns a revolution has. An orbit whose errors
            grow fast needs more than one.
        vx_tolerance_m_s: An error in the target's vx is left alone within this.
        time_tolerance_minutes: An error in the target's time is left alone within this.
        time_share: How much of the error in time a burn removes.
        round_up_share: A burn of at least this share of the smallest one is rounded up to it. A
            weaker one is dropped.
        kalman_filter: Whether the law acts on the Kalman estimate.
        task: The task that these settings were tuned for.
        tuning_score_m_s: Their score on the tuning seeds.
        tuning_success_rate: Their success rate there.
        tuning_delta_v_m_s: Their mean delta-v there.
    """

    policy: Literal["x-axis-crossing"] = "x-axis-crossing"
    horizon: Count = 7
    burns_per_revolution: Count = 1
    vx_tolerance_m_s: NonNegative = 0.45
    time_tolerance_minutes: NonNegative = 0.0
    time_share: Fraction = 0.2
    round_up_share: Fraction = 1.0
    kalman_filter: bool = False
    task: str | None = None
    tuning_score_m_s: NonNegative | None = None
    tuning_success_rate: Fraction | None = None
    tuning_delta_v_m_s: NonNegative | None = None


def _burn_marks(model: Model, per_revolution: int) -> Array:
    """Whether each node has a burn. They are evenly spaced, with one farthest from the Moon."""
    steps = model.steps_per_revolution
    moon = [1 - model.system.mass_ratio, 0, 0]
    apolune = np.linalg.norm(model.states[:steps, :3] - moon, axis=1).argmax()
    since_apolune = (np.arange(len(model)) - apolune) % steps
    burn_steps = np.arange(per_revolution) * steps // per_revolution
    return np.isin(since_apolune, burn_steps)


def _target_jacobians(model: Model, nodes: Array, horizon: int) -> Array:
    """The derivatives of the target perilune's time and vx, by (z, s, u) at these nodes."""
    count = len(nodes)
    time_and_vx = perilune_sensitivities(model)[:, [0, 2]]
    jacobians = np.zeros((count, 2, _COLUMNS))
    path = np.eye(6, _COLUMNS)  # the derivatives of the present z
    srp = np.tile([1, 1j], (count, 1))  # each of the first s's axes, as it turns
    perilunes_passed = np.zeros(count)
    for step in range((horizon + 1) * model.steps_per_revolution):
        path = model.state_matrices[nodes] @ path
        path[:, :, _SRP] += model.srp_matrices[nodes] @ np.stack([srp.real, srp.imag], 1)
        if step == 0:
            path[:, :, _CONTROL] += model.control_matrices[nodes]
        holds_perilune = (model.perilune_steps[nodes] == 0) & (model.durations[nodes] > 0)
        passing = holds_perilune & (perilunes_passed < horizon)
        srp = srp * np.exp(1j * model.sun_turns[nodes, None])
        nodes = model.next_nodes[nodes]
        jacobians[passing] = (time_and_vx[nodes] @ path)[passing]
        perilunes_passed += passing
    return jacobians


def _least_burn_per_unit(gradients: Array) -> Array:
    """The least u with g . u = 1 for each gradient g, which is g / |g|^2; zero where g is."""
    return gradients / np.maximum((gradients**2).sum(axis=1, keepdims=True), 1e-300)


class CrossingLaw(Law):
    """The least burn that brings vx at a later perilune within a tolerance of the reference's,
    plus one that removes a share of that perilune's error in time and leaves vx alone:

        u = -excess_vx u_vx - time_share lateness u_time

    Both come from the linear model, which gives what shooting gives at these small deviations.
    """

    method = "x-axis crossing control"
    classical = True

    def __init__(self, task: Task, tuning: CrossingTuning) -> None:
        super().__init__(task)
        self.tuning = tuning
        marks = [_burn_marks(alone, tuning.burns_per_revolution) for alone in task.model.each_orbit]
        nodes = np.flatnonzero(np.concatenate(marks))
        jacobians = np.zeros((len(task.model), 2, _COLUMNS))
        jacobians[nodes] = _target_jacobians(task.model, nodes, tuning.horizon)
        self.by_state = jacobians[:, :, _STATE]
        time_by_u, vx_by_u = jacobians[:, 0, _CONTROL], jacobians[:, 1, _CONTROL]
        self.u_vx = _least_burn_per_unit(vx_by_u)
        self.time_per_vx = (time_by_u * self.u_vx).sum(axis=1)  # that burn's side effect
        self.u_time = _least_burn_per_unit(time_by_u - self.time_per_vx[:, None] * vx_by_u)

    def decide(self, estimate: Estimate, memory: Memory, starts: Array) -> Array:
        tuning, system, nodes = self.tuning, self.task.system, estimate.nodes
        states = np.hstack([estimate.deviations, estimate.srp])
        lateness, vx = np.einsum("kij,kj->ik", self.by_state[nodes], states)
        tolerance = tuning.vx_tolerance_m_s / system.velocity_unit_m_s
        excess_vx = vx - vx.clip(-tolerance, tolerance)
        lateness -= excess_vx * self.time_per_vx[nodes]
        lateness[np.abs(lateness) * system.time_unit_s <= 60 * tuning.time_tolerance_minutes] = 0
        for_vx = -excess_vx[:, None] * self.u_vx[nodes]
        for_time = -tuning.time_share * lateness[:, None] * self.u_time[nodes]
        return for_vx + for_time

    def add_to_c(self, data: CData) -> Facts:
        tuning, system = self.tuning, self.task.system
        data.constant("VX_TOLERANCE", tuning.vx_tolerance_m_s / system.velocity_unit_m_s)
        data.constant("TIME_TOLERANCE", 60 * tuning.time_tolerance_minutes / system.time_unit_s)
        data.constant("TIME_SHARE", tuning.time_share)
        data.table("perilune_by_state", "the target's time and vx, by z and s", self.by_state, True)
        data.table("burn_per_vx", "the least that changes vx by 1", self.u_vx, True)
        data.table("time_per_vx", "that burn's effect on the time", self.time_per_vx, True)
        data.table("burn_per_time", "the least that changes only the time by 1", self.u_time, True)
        return {"kind": "crossing"}


def x_axis_crossing(task: Task, tuning: CrossingTuning) -> Pipeline:
    estimator = filter_if_needed(task, tuning.kalman_filter)
    rules = ActuatorRules(round_up_from=tuning.round_up_share)
    return Pipeline(CrossingLaw(task, tuning), estimator, rules)


def _crossing_at(task: Task, x: Array) -> CrossingTuning:
    return CrossingTuning(
        horizon=round(x[0]),
        burns_per_revolution=round(x[1]),
        vx_tolerance_m_s=four_digits(10 ** x[2]),
        time_tolerance_minutes=four_digits(x[3]),
        time_share=four_digits(x[4]),
        round_up_share=four_digits(x[5]),
        kalman_filter=task.config.needs_filter,
    )


def _crossing_numbers(tuning: CrossingTuning) -> list[float]:
    counts = [tuning.horizon, tuning.burns_per_revolution]
    phase = [tuning.time_tolerance_minutes, tuning.time_share]
    return [*counts, math.log10(tuning.vx_tolerance_m_s + 1e-9), *phase, tuning.round_up_share]


def _ranges(task: Task, start: CrossingTuning | None) -> Ranges:
    steps = task.config.steps_per_revolution
    log_growth = np.log(np.abs(task.modes.multipliers).max())  # over a revolution
    horizon = round(np.clip(math.log(_TARGET_GROWTH) / max(log_growth, 1e-9), 2, 8))
    burns = min(max(math.ceil(log_growth / math.log(_MOST_GROWTH)), 1), steps)
    start = start or CrossingTuning(horizon=horizon, burns_per_revolution=burns, round_up_share=0.7)
    bounds = [
        (0.6, horizon + 4.4),  # the two counts are rounded
        (0.6, min(2 * burns, steps) + 0.4),
        (-3.0, 1.0),  # log10 of vx_tolerance_m_s
        (0.0, 25.0),  # time_tolerance_minutes
        (0.0, 1.0),  # time_share
        (0.2, 1.0),  # round_up_share
    ]
    return Ranges(functools.partial(_crossing_at, task), bounds, _crossing_numbers(start))


def missions_fly_it(task: Task) -> bool:
    """They do with impulses, and with a bound on perilune."""
    return task.config.impulsive and task.config.bounds_perilune


X_AXIS_CROSSING = Baseline(
    "x-axis-crossing",
    tunable=Tunable(CrossingTuning, x_axis_crossing, _ranges),
    is_compared=missions_fly_it,
)
