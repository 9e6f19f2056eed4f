"""The Floquet LQR, discretised for held thrust, with weights and restart thresholds of its own."""

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._settings import Fraction, NonNegative, Settings
from cislunar_env.control import (
    BatchPolicy,
    KalmanFilter,
    LQRWeights,
    Memory,
    forced_response,
    held_thrust_gains,
    linear_feedback,
)
from cislunar_env.envs import Task


class Tuning(Settings):
    """A tuned LQR's settings, and what they scored on the tuning seeds."""

    weights: LQRWeights
    restart_km: NonNegative = 0.0
    restart_thrust_m_s2: NonNegative = 0.0
    restart_burn_m_s: NonNegative | None = None  # for impulses: every burn below it is left out
    kalman_filter: bool = False
    task: str | None = None
    tuning_score_m_s: NonNegative | None = None
    tuning_success_rate: Fraction | None = None
    tuning_delta_v_m_s: NonNegative | None = None


class TunedLQR(BatchPolicy):
    """u = -K[k] z. Once off, it waits for both |z| and |u| to pass thresholds of its own.

    Under solar pressure, z is measured from the free motion that the pressure forces. With
    `kalman_filter`, z and that pressure are a filter's estimates, and the policy is an LQG.
    """

    def __init__(self, task: Task, tuning: Tuning) -> None:
        super().__init__(task)
        self._filter = (
            KalmanFilter(task) if tuning.kalman_filter and task.config.operational else None
        )
        self._gains = held_thrust_gains(task.model, tuning.weights)
        self._forced = forced_response(task, as_observed=not self._filter)
        self._restart_distance = tuning.restart_km / task.system.length_unit_km
        restart = tuning.restart_burn_m_s if task.model.impulsive else tuning.restart_thrust_m_s2
        self._restart_control = (restart or 0.0) / task.scaled.control_unit
        self.method = "tuned Floquet-mode LQR" + " with a Kalman filter" * bool(self._filter)

    def act(self, observations: Array, memory: Memory, starts: Array) -> Array:
        task = self.task
        if self._filter:
            estimate = self._filter.update(observations, memory, starts)
            rows, deviations = estimate.rows, estimate.deviations
            free = self._forced[rows] @ estimate.sunlight[:, :, None]
        else:
            rows, deviations = task.model.row(observations), task.deviation(observations)
            forced = self._forced[task.fix_age(observations).clip(0, len(self._forced) - 1), rows]
            free = forced @ task.sunlight(observations)[:, :, None]
        controls = linear_feedback(self._gains, rows, deviations - free[:, :, 0])
        far_enough = task.distance(deviations) >= self._restart_distance
        strong_enough = np.linalg.norm(controls, axis=1) >= self._restart_control
        wanted = far_enough & strong_enough
        if not task.model.impulsive:
            wanted |= task.thrusting(observations)
        if self._filter:
            controls = estimate.commands(controls)
        actions = task.action_from_control(controls * wanted[:, None])
        if self._filter:
            self._filter.command(memory, actions)
        return actions
