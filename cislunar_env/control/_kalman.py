"""An extended Kalman filter for the deviation and the strength of solar pressure."""

from dataclasses import dataclass

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.control._policy import Memory
from cislunar_env.envs import Task

# Standard deviations that keep the filter open to what its model leaves out: some 4 m a step, and
# 0.4 m for a fix that the task calls perfect.
_PROCESS_FLOOR = 1e-8
_FIX_FLOOR = 1e-9
_PRESSURE_WALK = 1e-4


@dataclass(frozen=True)
class Estimate:
    """What a filter knows of a batch of spacecraft, in the terms of `task.model`."""

    rows: Array
    deviations: Array
    pressure: Array  # over the nominal one
    sunlight: Array  # the acceleration at that pressure
    covariance: Array  # of (deviation, pressure)


class KalmanFilter:
    """Estimates (z, pressure over nominal) from observations and the policy's own commands.

    It knows the sizes of the task's errors, and never their values. Call `update` with each
    observation, then `command` with the action that was sent. It keeps its state in `memory`, under
    the keys mean, covariance, row, sunlight and command.
    """

    def __init__(self, task: Task) -> None:
        self._task, model = task, task.model
        fix_variances = np.square(task.scaled.navigation_errors) + _FIX_FLOOR**2
        self._fix_noise = np.diag(fix_variances)
        self._first_covariance = np.diag([*fix_variances, task.config.solar_pressure_error**2])
        self._process_noise = np.diag([_PROCESS_FLOOR**2] * 6 + [_PRESSURE_WALK**2])
        self._transitions = np.tile(np.eye(7), (len(model), 1, 1))
        self._transitions[:, :6, :6] = model.state_matrices

    def update(self, observations: Array, memory: Memory, starts: Array) -> Estimate:
        """Take in a batch of observations. The episodes marked in `starts` begin afresh."""
        task = self._task
        if "mean" in memory:
            self._predict(memory, task.thrusting(observations))
            fresh = ((task.fix_age(observations) == 0) & ~starts).nonzero()[0]
            if len(fresh):
                self._correct(memory, fresh, task.deviation(observations[fresh]))
        else:
            count = len(observations)
            memory.update(mean=np.empty((count, 7)), covariance=np.empty((count, 7, 7)))
        mean, covariance = memory["mean"], memory["covariance"]
        if np.count_nonzero(starts):
            mean[starts, :6], mean[starts, 6] = task.deviation(observations[starts]), 1.0
            covariance[starts] = self._first_covariance
        rows, nominal = task.model.row(observations), task.sunlight(observations)
        memory.update(row=rows, sunlight=nominal)
        deviations, pressure = mean[:, :6].copy(), mean[:, 6].copy()
        return Estimate(rows, deviations, pressure, nominal * pressure[:, None], covariance)

    def command(self, memory: Memory, actions: Array) -> None:
        """Note the actions that were sent to the thruster."""
        memory["command"] = self._task.control_from_action(actions)

    def _predict(self, memory: Memory, fired: Array) -> None:
        model, mean, rows = self._task.model, memory["mean"], memory["row"]
        controls, nominal = memory["command"] * fired[:, None], memory["sunlight"]
        mean[:, :6] = model.fly(rows, mean[:, :6], controls, nominal * mean[:, 6:])
        transition = self._transitions.take(rows, axis=0)
        transition[:, :6, 6:] = model.sunlight_matrices.take(rows, axis=0) @ nominal[:, :, None]
        covariance = transition @ memory["covariance"] @ transition.mT + self._process_noise
        if np.count_nonzero(controls):
            leverage = model.control_matrices[rows]
            covariance[:, :6, :6] += leverage @ self._thrust_noise(controls) @ leverage.mT
        memory["covariance"] = covariance

    def _thrust_noise(self, controls: Array) -> Array:
        """The covariance of delivered controls: an error of size along each, and a tilt across."""
        size_variance = self._task.config.thrust_magnitude_error**2
        tilt_variance = self._task.scaled.thrust_direction_error**2
        along = (size_variance - tilt_variance) * controls[:, :, None] * controls[:, None, :]
        return along + tilt_variance * (controls**2).sum(axis=1)[:, None, None] * np.eye(3)

    def _correct(self, memory: Memory, chosen: Array, fixes: Array) -> None:
        mean, covariance = memory["mean"][chosen], memory["covariance"][chosen]
        gain = np.linalg.solve(covariance[:, :6, :6] + self._fix_noise, covariance[:, :6]).mT
        memory["mean"][chosen] = mean + (gain @ (fixes - mean[:, :6])[:, :, None])[:, :, 0]
        covariance = covariance - gain @ covariance[:, :6]
        memory["covariance"][chosen] = (covariance + covariance.mT) / 2
