"""An extended Kalman filter for the deviation and the strength of solar pressure."""

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.baselines._sunlight import nominal_sunlight, sunlight_matrices
from cislunar_env.dynamics._propagation import Arcs, integrate, new_block
from cislunar_env.envs import Task
from cislunar_env.envs._records import FIX_AGE, THRUSTING
from cislunar_env.evaluation._policy import Memory

# Standard deviations that keep the filter open to what its model leaves out: some 4 m a step, and
# 0.4 m for a fix that the task calls perfect.
_PROCESS_FLOOR = 1e-8
_FIX_FLOOR = 1e-9
_PRESSURE_WALK = 1e-4


class KalmanFilter:
    """Estimates (z, pressure over nominal) from observations and the policy's own commands.

    It knows the sizes of the task's errors, and never their values. Call `update` with each
    observation, then `command` with the action that was sent.
    """

    def __init__(self, task: Task) -> None:
        self._task, self._rules, table = task, task._rules[0], task._table
        self._rows = {name: table.rows[name].copy() for name in ("state", "time", "duration")}
        fix = np.repeat([self._rules["navigation_position"], self._rules["navigation_velocity"]], 3)
        self._fix_noise = np.diag(fix**2 + _FIX_FLOOR**2)
        self._first_covariance = np.diag(
            [*np.diag(self._fix_noise), task.config.solar_pressure_error**2]
        )
        self._process_noise = np.diag([_PROCESS_FLOOR**2] * 6 + [_PRESSURE_WALK**2])
        self._transitions = np.tile(np.eye(7), (len(table.rows), 1, 1))
        self._transitions[:, :6, :6] = table.state_matrices
        self._block = new_block(task.system, task.config.sun_rate)
        self._sunlight_matrices = sunlight_matrices(task)

    def update(self, observations: Array, memory: Memory, starts: Array) -> tuple[Array, Array]:
        """The estimated deviations and relative pressures."""
        task, rows = self._task, self._task._row_indices(observations)
        if "mean" in memory:
            self._predict(memory, rows, observations[:, THRUSTING, None])
            fresh = ((observations[:, FIX_AGE] == 0) & ~starts).nonzero()[0]
            if len(fresh):
                self._correct(memory, fresh, task.deviation(observations[fresh]))
        else:
            count = len(rows)
            memory.update(mean=np.empty((count, 7)), covariance=np.empty((count, 7, 7)))
        mean = memory["mean"]
        if np.count_nonzero(starts):
            mean[starts, :6], mean[starts, 6] = task.deviation(observations[starts]), 1.0
            memory["covariance"][starts] = self._first_covariance
        memory.update(row=rows, sunlight=nominal_sunlight(self._task, observations))
        return mean[:, :6], mean[:, 6]

    def command(self, memory: Memory, actions: Array) -> None:
        memory["command"] = self._task._controls(actions)

    def _predict(self, memory: Memory, rows: Array, fired: Array) -> None:
        task, mean, last = self._task, memory["mean"], memory["row"]
        control, sunlight = memory["command"] * fired, memory["sunlight"]
        arcs = Arcs(
            self._rows["state"].take(last, axis=0) + mean[:, :6],
            self._rows["duration"][last][:, None],
            self._rows["time"][last][:, None],
            control,
            sunlight * mean[:, 6:],
            np.empty((len(last), 6)),
            np.empty((len(last), 1)),
        )
        integrate(self._block.copy(), True, arcs, len(last))
        mean[:, :6] = arcs.end - self._rows["state"].take(rows, axis=0)

        transition = self._transitions.take(last, axis=0)
        transition[:, :6, 6:] = self._sunlight_matrices.take(last, axis=0) @ sunlight[:, :, None]
        covariance = transition @ memory["covariance"] @ transition.mT + self._process_noise
        if np.count_nonzero(control):
            leverage = task._table.control_matrices[last]
            along, tilt = (
                self._rules["thrust_magnitude_error"],
                self._rules["thrust_direction_error"],
            )
            noise = (along**2 - tilt**2) * control[:, :, None] * control[:, None, :]
            noise += tilt**2 * (control**2).sum(axis=1)[:, None, None] * np.eye(3)
            covariance[:, :6, :6] += leverage @ noise @ leverage.mT
        memory["covariance"] = covariance

    def _correct(self, memory: Memory, chosen: Array, fixes: Array) -> None:
        mean, covariance = memory["mean"][chosen], memory["covariance"][chosen]
        gain = np.linalg.solve(covariance[:, :6, :6] + self._fix_noise, covariance[:, :6]).mT
        memory["mean"][chosen] = mean + (gain @ (fixes - mean[:, :6])[:, :, None])[:, :, 0]
        covariance = covariance - gain @ covariance[:, :6]
        memory["covariance"][chosen] = (covariance + covariance.mT) / 2
