"""Actions that steer a burn which cancels the unstable mode.

What a plain network wastes most on is precision: a burn that misses by 1% has to be paid again
once the miss has grown. Here the linear model works out the exact burn, and the network chooses
how much of it to make now and how to tilt it. Left untilted, that burn fails: the spacecraft drifts
along the orbit.
"""

from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.dynamics import transition
from cislunar_env.envs import Task
from cislunar_env.envs._records import FIX_AGE, THRUSTING
from cislunar_env.evaluation._cone import strongest_control

_NUDGE = 1e-6  # for differencing transition matrices
_STEEPEST_TILT = 1.5
_SLACK_BETWEEN_FIXES = 10.0
# In units of u_min: how far the network can move what is left for later, the sideways thrust on
# offer with no burn to tilt, and the remainder for which a burn goes on inside the dead-band.
_MOST_LEFT, _SIDEWAYS, _FINISH_ABOVE = 2.0, 3.0, 0.01


def _manifold_curvature(task: Task) -> Array:
    """H[k] such that the states which never run away have eta_1 + z' H[k] z = 0."""
    rows, matrices = task._table.rows, task._table.state_matrices
    time, duration = rows["time"][:, None, None], rows["duration"][0]
    nudged = rows["state"][:, None, None] + np.multiply.outer([_NUDGE, -_NUDGE], np.eye(6))
    ahead, behind = transition(task.system, nudged, duration, time=time).matrix.swapaxes(0, 1)
    growth = np.exp(task.modes.exponent_matrix[0, 0] * duration)
    unstable = rows["to_modes"][:, 0]
    # The second-order part of each step, as a change of eta_1 at the step's start.
    at_end = np.einsum("ki,kij->kj", unstable, np.linalg.inv(matrices))
    kicks = np.einsum("ki,kmin->kmn", at_end, ahead - behind) / (4 * _NUDGE)
    others = np.eye(6) - rows["from_modes"][:, :, :1] @ unstable[:, None, :]
    curvature, later = np.empty_like(kicks), np.zeros((6, 6))
    periods = np.ceil(20 / (task.modes.exponent_matrix[0, 0] * task.orbit.period))
    for _ in range(int(min(periods, 200))):
        for k in reversed(range(len(rows))):
            carried = matrices[k].T @ later @ matrices[k] / growth
            later = curvature[k] = others[k].T @ (kicks[k] + carried) @ others[k]
        later = later * task.modes.signs[0]
    return curvature


class Steering:
    """Output 0 leaves part of the burn for later. Outputs 1 and 2 tilt it sideways: towards the
    direction that moves the last mode, the drift, and across that.

    `slack`, in smallest burns, is left by default. Under navigation error that saves fuel, since
    the next fix may point the other way.
    """

    def __init__(self, task: Task, slack: float = 0.0) -> None:
        if task.modes.unstable_count != 1:
            raise InputError(
                "design.steering needs an orbit with exactly one unstable mode, and this one has "
                f"{task.modes.unstable_count}"
            )
        self._task, self._slack, rows = task, slack, task._table.rows
        self._weakest = task._rules["lowest_thrust"][0]
        self._strongest = strongest_control(task)
        self._gate, self._norm_size = task._rules["gate"][0], task._rules["norm_size"][0]
        size = (rows["cancel_m_s"] / rows["delta_v_m_s"])[:, None]
        self._linear = rows["to_modes"][:, 0] * size
        self._quadratic = _manifold_curvature(task) * size[:, :, None]
        across = np.cross(rows["push"], rows["to_modes"][:, 5, 3:])
        across /= np.linalg.norm(across, axis=1, keepdims=True)
        self._frames = np.stack([rows["push"], np.cross(across, rows["push"]), across], axis=1)

    def actions(self, outputs: Array, inputs: Array, rows: Array) -> Array:
        z, weakest = self._task.deviation(inputs), self._weakest
        curved = (self._quadratic.take(rows, axis=0) @ z[:, :, None])[:, :, 0]
        cancel = ((self._linear.take(rows, axis=0) + curved) * z).sum(axis=1)
        owed = np.abs(cancel)
        slack: Any = np.float64(self._slack)
        if self._slack and self._task.config.operational:
            # Between fixes there is no news, so what was left at the last fix stays left.
            slack = np.where(inputs[:, FIX_AGE], slack * _SLACK_BETWEEN_FIXES, slack)
        left = weakest * np.maximum(slack - _MOST_LEFT * outputs[:, 0], 0)
        if self._gate:
            now = self._last_chance(rows, z, owed / weakest, inputs)
            left[now] = 0
        along = np.minimum(np.maximum(owed - left, 0), self._strongest)
        if self._slack:
            np.maximum(along, weakest, out=along, where=along > weakest / 2)
        burn = outputs * (_STEEPEST_TILT * along + _SIDEWAYS * weakest)[:, None]
        np.copysign(along, cancel, out=burn[:, 0])
        if self._gate and now.any():  # a burn below u_min is delivered too, topped up across
            least = now * np.sqrt(np.maximum(weakest**2 - (burn[:, :2] ** 2).sum(axis=1), 0))
            burn[:, 2] = np.copysign(np.maximum(least, np.abs(burn[:, 2])), burn[:, 2])
        return self._task._actions((burn[:, None, :] @ self._frames.take(rows, axis=0))[:, 0])

    def _last_chance(self, rows: Array, z: Array, owed: Array, inputs: Array) -> Array:
        """Where the gate is about to shut on a burn worth making. `owed` is in units of u_min."""
        ahead = (self._task._table.state_matrices[rows, : self._norm_size] @ z[:, :, None])[:, :, 0]
        matters = owed > np.where(inputs[:, THRUSTING] > 0, _FINISH_ABOVE, _FINISH_ABOVE / 100)
        return matters & ((ahead**2).sum(axis=1) < self._gate**2)
