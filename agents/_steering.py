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
from cislunar_env.control.manifold import manifold_curvature
from cislunar_env.envs import Task

_STEEPEST_TILT = 1.5
_SLACK_BETWEEN_FIXES = 10.0
# In units of u_min: how far the network can move what is left for later, the sideways thrust on
# offer with no burn to tilt, and the remainder for which a burn goes on inside the dead-band.
_MOST_LEFT, _SIDEWAYS, _FINISH_ABOVE = 2.0, 3.0, 0.01


class Steering:
    """Output 0 leaves part of the burn for later. Outputs 1 and 2 tilt it sideways: towards the
    direction that moves the last mode, the drift, and across that.

    `slack`, in smallest burns, is left by default. Under navigation error that saves fuel, since
    the next fix may point the other way.
    """

    def __init__(self, task: Task, slack: float = 0.0) -> None:
        if task.model.unstable_count != 1:
            raise InputError(
                "design.steering needs an orbit with exactly one unstable mode, and this one has "
                f"{task.model.unstable_count}"
            )
        self._task, self._slack, model, scaled = task, slack, task.model, task.scaled
        self._weakest, self._strongest = scaled.weakest_control, scaled.strongest_control
        self._gate, self._norm_size = scaled.gate, scaled.norm_size
        size = (model.cancel_prices_m_s / model.delta_v_prices_m_s)[:, None]
        self._linear = model.to_modes[:, 0] * size
        self._quadratic = manifold_curvature(model) * size[:, :, None]
        push = model.push_directions
        across = np.cross(push, model.to_modes[:, 5, 3:])
        across /= np.linalg.norm(across, axis=1, keepdims=True)
        self._frames = np.stack([push, np.cross(across, push), across], axis=1)

    def actions(self, outputs: Array, inputs: Array) -> Array:
        task, weakest = self._task, self._weakest
        rows, z = task.model.row(inputs), task.deviation(inputs)
        curved = (self._quadratic.take(rows, axis=0) @ z[:, :, None])[:, :, 0]
        cancel = ((self._linear.take(rows, axis=0) + curved) * z).sum(axis=1)
        owed = np.abs(cancel)
        slack: Any = np.float64(self._slack)
        if self._slack and task.config.operational:
            # Between fixes there is no news, so what was left at the last fix stays left.
            slack = np.where(task.fix_age(inputs), slack * _SLACK_BETWEEN_FIXES, slack)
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
        return task.action_from_control((burn[:, None, :] @ self._frames.take(rows, axis=0))[:, 0])

    def _last_chance(self, rows: Array, z: Array, owed: Array, inputs: Array) -> Array:
        """Where the gate is about to shut on a burn worth making. `owed` is in units of u_min."""
        ahead = (self._task.model.state_matrices[rows, : self._norm_size] @ z[:, :, None])[:, :, 0]
        matters = owed > np.where(self._task.thrusting(inputs), _FINISH_ABOVE, _FINISH_ABOVE / 100)
        return matters & ((ahead**2).sum(axis=1) < self._gate**2)
