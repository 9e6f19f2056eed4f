"""An extended Kalman filter for the deviation, the solar pressure and the thruster's bias."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.control._covariance import PRESSURE, THRUST_SIZE, correct, predict
from cislunar_env.control._policy import Memory
from cislunar_env.control._unloads import unload_noise
from cislunar_env.envs import Task

# Standard deviations that keep the filter open to what its model leaves out: some 4 m a step, and
# 0.4 m for a fix that the task calls perfect.
_PROCESS_FLOOR = 1e-8
_FIX_FLOOR = 1e-9
_SETTLING_FIXES = 8
_ANGLES_TWICE = np.array([1, 2, 3, 1, 2, 3])


def _biased(controls: Array, bias: Array, power: int) -> Array:
    """What a thruster delivers for these commands or, to the power of -1, must be told for them."""
    if not bias.size:
        return controls
    angles, twice = bias.take(_ANGLES_TWICE, axis=1), np.concatenate([controls, controls], axis=1)
    turn = angles[:, 1:4] * twice[:, 2:5] - angles[:, 2:5] * twice[:, 1:4]  # np.cross is slow
    return (controls + power * turn) * np.maximum(1 + bias[:, :1], 0.1) ** power


@dataclass(frozen=True)
class Estimate:
    """What a filter knows of a batch of spacecraft, in the terms of `task.model`."""

    rows: Array
    deviations: Array
    pressure: Array  # over the nominal one
    sunlight: Array  # the model's s at that pressure
    thruster_bias: Array  # its error of size and three angles; no columns if the task has none
    covariance: Array  # of (deviation, pressure, thruster_bias)

    def delivered(self, commands: Array) -> Array:
        """The controls that the thruster is expected to give."""
        return _biased(commands, self.thruster_bias, 1)

    def commands(self, controls: Array) -> Array:
        """What to ask for, so as to get these controls."""
        return _biased(controls, self.thruster_bias, -1)


class KalmanFilter:
    """Estimates the deviation and the task's lasting errors, from observations and commands.

    It knows the sizes of the task's errors, and never their values. Call `update` with each
    observation, then `command` with the action that was sent. It keeps its state in `memory`, under
    the keys mean, covariance, row, sunlight and command.
    """

    def __init__(self, task: Task) -> None:
        self._task, model, config, scaled = task, task.model, task.config, task.scaled
        self._fix_variances = np.square(scaled.navigation_errors) + _FIX_FLOOR**2
        lasting = [config.solar_pressure_error]
        if config.thrust_scale_error or scaled.thrust_misalignment:
            lasting += [config.thrust_scale_error] + [scaled.thrust_misalignment] * 3
        self._first_covariance = np.diag([*self._fix_variances, *np.square(lasting)])
        self._size = len(self._first_covariance)
        matrices = model.state_matrices, model.control_matrices, model.sunlight_matrices
        errors = config.thrust_magnitude_error, scaled.thrust_direction_error, scaled.burn_error
        noise = unload_noise(task) + _PROCESS_FLOOR**2 * np.eye(6)
        self._plant: Any = (*map(np.array, matrices), noise, np.square(errors))

    def update(self, observations: Array, memory: Memory, starts: Array) -> Estimate:
        """Take in a batch of observations. The episodes marked in `starts` begin afresh."""
        task, count, size = self._task, len(observations), self._size
        if "mean" in memory:
            self._predict(memory, task.thrusting(observations))
            fresh = ((task.fix_age(observations) == 0) & ~starts).nonzero()[0]
            if len(fresh):
                known = memory["mean"], memory["covariance"], np.empty(size)
                correct(self._fix_variances, fresh, task.deviation(observations[fresh]), *known)
        else:
            memory.update(mean=np.empty((count, size)), covariance=np.empty((count, size, size)))
        mean, covariance = memory["mean"], memory["covariance"]
        if np.count_nonzero(starts):
            mean[starts], covariance[starts] = np.eye(size)[PRESSURE], self._first_covariance
            mean[starts, :6] = task.deviation(observations[starts])
        rows = task.model.row(observations)
        planned = task.model.reference_sunlight.take(rows, axis=0)
        memory.update(row=rows, sunlight=(nominal := task.sunlight(observations) + planned))
        deviations, pressure = mean[:, :6].copy(), mean[:, PRESSURE].copy()
        sunlight, bias = nominal * pressure[:, None] - planned, mean[:, THRUST_SIZE:].copy()
        return Estimate(rows, deviations, pressure, sunlight, bias, covariance)

    def command(self, memory: Memory, actions: Array) -> None:
        """Note the actions that were sent to the thruster."""
        memory["command"] = self._task.control_from_action(actions)

    def settled_covariances(self) -> Array:
        """The deviation's at each row, on a long coast, when a fix is just due."""
        model, interval = self._task.model, self._task.scaled.fix_interval
        everyone, idle = np.arange(len(model)), np.zeros((len(model), 3))
        covariances = np.tile(self._first_covariance, (len(model), 1, 1))
        means, fixes = np.zeros((len(model), self._size)), np.zeros((len(model), 6))
        for step in range(-_SETTLING_FIXES * interval, 0):
            if step % interval == 0:
                correct(
                    self._fix_variances, everyone, fixes, means, covariances, np.empty(self._size)
                )
            rows = model.ahead(everyone, step)
            angles = np.nan_to_num(model.sun_angles[rows], nan=step * model.sun_turns.mean())
            sunlight = self._task.scaled.solar_pressure * np.column_stack(
                [np.cos(angles), np.sin(angles)]
            )
            predict(self._plant, rows, sunlight, idle, covariances, np.empty((2, 6, self._size)))
        return covariances[:, :6, :6]

    def _predict(self, memory: Memory, fired: Array) -> None:
        model, mean, rows = self._task.model, memory["mean"], memory["row"]
        commands, nominal = memory["command"] * fired[:, None], memory["sunlight"]
        controls = _biased(commands, mean[:, THRUST_SIZE:], 1)
        sunlight = nominal * mean[:, PRESSURE, None] - model.reference_sunlight.take(rows, axis=0)
        mean[:, :6] = model.fly(rows, mean[:, :6], controls, sunlight)
        scratch = np.empty((2, 6, self._size))
        predict(self._plant, rows, nominal, commands, memory["covariance"], scratch)
