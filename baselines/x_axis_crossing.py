"""x-axis crossing control with phase control: how missions keep station on the NRHO.

See Guzzetti, Zimovan, Howell and Davis, AAS 17-395, 2017.
"""

from typing import Literal

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._settings import Count, Fraction, NonNegative, Settings
from cislunar_env.control import BatchPolicy, KalmanFilter, Memory, perilune_gauges
from cislunar_env.envs import Model, Task


class CrossingTuning(Settings):
    """The settings of x-axis crossing control, and what they scored on the tuning seeds."""

    policy: Literal["x-axis-crossing"] = "x-axis-crossing"
    horizon: Count = 7  # the target is so many perilunes ahead
    burns_per_revolution: Count = 1
    vx_tolerance_m_s: NonNegative = 0.45
    time_tolerance_minutes: NonNegative = 0.0
    time_share: Fraction = 0.2
    round_up_share: Fraction = 1.0  # of the smallest burn: from here up, that burn is made
    kalman_filter: bool = False
    task: str | None = None
    tuning_score_m_s: NonNegative | None = None
    tuning_success_rate: Fraction | None = None
    tuning_delta_v_m_s: NonNegative | None = None


def _burn_rows(model: Model, each: int) -> Array:
    """Evenly spaced, with one at the row farthest from the Moon."""
    steps, moon = model.steps_per_revolution, [1 - model.system.mass_ratio, 0, 0]
    apolune = np.linalg.norm(model.states[:steps, :3] - moon, axis=1).argmax()
    return np.isin((np.arange(len(model)) - apolune) % steps, np.arange(each) * steps // each)


def _target_slopes(model: Model, rows: Array, horizon: int) -> Array:
    """The time and vx of the target perilune, by (z, s, u) at these rows."""
    count, gauges = len(rows), perilune_gauges(model)[:, [0, 2]]
    slopes, passed, path = np.zeros((count, 2, 11)), np.zeros(count), np.eye(6, 11)
    sunlight = np.tile([1, 1j], (count, 1))
    for step in range((horizon + 1) * model.steps_per_revolution):
        path = model.state_matrices[rows] @ path
        path[:, :, 6:8] += model.sunlight_matrices[rows] @ np.stack(
            [sunlight.real, sunlight.imag], 1
        )
        path[:, :, 8:] += model.control_matrices[rows] * (step == 0)
        passing = (
            (model.perilune_steps[rows] == 0) & (model.durations[rows] > 0) & (passed < horizon)
        )
        sunlight, rows = sunlight * np.exp(1j * model.sun_turns[rows, None]), model.next_rows[rows]
        slopes[passing], passed = (gauges[rows] @ path)[passing], passed + passing
    return slopes


def _per_unit(direction: Array) -> Array:
    return direction / np.maximum((direction**2).sum(axis=1, keepdims=True), 1e-300)


class XAxisCrossing(BatchPolicy):
    """The least burn that brings vx at a later perilune within a tolerance of the reference's,
    plus one that removes a share of that perilune's error in time and leaves vx alone.

    Both come from the linear model, which gives what shooting gives at these small deviations.
    """

    def __init__(self, task: Task, tuning: CrossingTuning) -> None:
        super().__init__(task)
        model, self._tuning = task.model, tuning
        rows = np.flatnonzero(_burn_rows(model, tuning.burns_per_revolution))
        self._slopes = np.zeros((len(model), 2, 11))
        self._slopes[rows] = _target_slopes(model, rows, tuning.horizon)
        by_time, by_vx = self._slopes[:, 0, 8:], self._slopes[:, 1, 8:]
        self._for_vx = _per_unit(by_vx)
        self._side_effect = (by_time * self._for_vx).sum(axis=1)
        self._for_time = _per_unit(by_time - self._side_effect[:, None] * by_vx)
        self._filter = (
            KalmanFilter(task) if tuning.kalman_filter and task.config.operational else None
        )
        self.method = "x-axis crossing control" + " with a Kalman filter" * bool(self._filter)

    def act(self, observations: Array, memory: Memory, starts: Array) -> Array:
        task, tuning, system = self.task, self._tuning, self.task.system
        rows, known = (
            task.model.row(observations),
            [task.deviation(observations), task.sunlight(observations)],
        )
        if self._filter:
            estimate = self._filter.update(observations, memory, starts)
            known = [estimate.deviations, estimate.sunlight]
        late, vx = np.einsum("kij,kj->ik", self._slopes[rows, :, :8], np.hstack(known))
        tolerance = tuning.vx_tolerance_m_s / system.velocity_unit_m_s
        excess = vx - vx.clip(-tolerance, tolerance)
        late -= excess * self._side_effect[rows]
        late *= np.abs(late) * system.time_unit_s > 60 * tuning.time_tolerance_minutes
        controls = -excess[:, None] * self._for_vx[rows]
        controls -= tuning.time_share * late[:, None] * self._for_time[rows]
        if self._filter:
            controls = estimate.commands(controls)
        share = np.linalg.norm(controls, axis=1, keepdims=True) / task.scaled.weakest_control
        controls *= (share >= tuning.round_up_share) / share.clip(1e-300, 1)
        actions = task.action_from_control(controls)
        if self._filter:
            self._filter.command(memory, actions)
        return actions
