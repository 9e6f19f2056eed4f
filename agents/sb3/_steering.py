"""Actions that steer a burn which cancels the unstable mode.

What a plain network wastes most on is precision: a burn that misses by 1% has to be paid again
once the miss has grown. Here the linear model works out the exact burn, and the network chooses
how much of it to make now and how to tilt it. Left untilted, that burn fails: the spacecraft drifts
along the orbit.
"""

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.control import ControllerInput
from cislunar_env.control.unstable_mode.manifold import manifold_curvature
from cislunar_env.envs import Task

_STEEPEST_TILT = 1.5
_SLACK_BETWEEN_FIXES = 10.0  # times the slack at a fix
# In smallest burns.
_MOST_DEFERRED = 2.0  # how far the network can move what is left for later
_SIDEWAYS = 3.0  # the thrust on offer with no burn to tilt
_FINISH_ABOVE = 0.01  # the remainder for which a burn goes on inside the dead-band
_START_ABOVE = _FINISH_ABOVE / 100  # and that for which one starts, just outside it


class Steering:
    """Output 0 defers part of the burn. Outputs 1 and 2 tilt it sideways: towards the direction
    that moves the last mode, the drift, and across that.

    With b the burn that cancels the mode, o the outputs and all in smallest burns,

        along = sign(b) max(|b| - max(slack - 2 o_0, 0), 0)
        sideways = (o_1, o_2) (1.5 |along| + 3)

    `slack` is deferred by default. Under navigation error that saves fuel, since the next fix may
    point the other way.
    """

    def __init__(self, task: Task, slack: float = 0.0) -> None:
        model = task.model
        if model.unstable_count != 1:
            raise InputError(
                "design.steering needs an orbit with exactly one unstable mode, and this one has "
                f"{model.unstable_count}"
            )
        self._task, self._slack = task, slack
        burn_per_mode = (model.cancel_prices_m_s / model.delta_v_prices_m_s)[:, None]
        self.linear = model.to_modes[:, 0] * burn_per_mode
        self.quadratic = manifold_curvature(model) * burn_per_mode[:, :, None]
        push = model.push_directions
        across = np.cross(push, model.to_modes[:, 5, 3:])
        across /= np.linalg.norm(across, axis=1, keepdims=True)
        self.axes = np.stack([push, np.cross(across, push), across], axis=1)

    @property
    def constants(self) -> dict[str, float]:
        """For the C code of this law."""
        return {
            "SLACK": self._slack,
            "SLACK_BETWEEN_FIXES": _SLACK_BETWEEN_FIXES,
            "MOST_DEFERRED": _MOST_DEFERRED,
            "STEEPEST_TILT": _STEEPEST_TILT,
            "SIDEWAYS": _SIDEWAYS,
            "FINISH_ABOVE": _FINISH_ABOVE,
            "START_ABOVE": _START_ABOVE,
        }

    def controls(self, outputs: Array, seen: ControllerInput) -> Array:
        """The nondimensional controls, for the network's `outputs` on what it has `seen`."""
        scaled, z = self._task.scaled, seen.deviations
        weakest = scaled.weakest_control
        curved = (self.quadratic.take(seen.nodes, axis=0) @ z[:, :, None])[:, :, 0]
        cancelling = ((self.linear.take(seen.nodes, axis=0) + curved) * z).sum(axis=1)
        owed = np.abs(cancelling)
        last_chance = self._last_chance(seen, owed / weakest)

        # Nothing is learned between fixes, so what was deferred at the last one stays so.
        slack = np.where(seen.fix_ages, self._slack * _SLACK_BETWEEN_FIXES, self._slack)
        deferred = weakest * np.maximum(slack - _MOST_DEFERRED * outputs[:, 0], 0)
        deferred[last_chance] = 0
        along = np.clip(owed - deferred, 0, scaled.strongest_control)
        if self._slack:
            along[(along > weakest / 2) & (along < weakest)] = weakest

        burns = outputs * (_STEEPEST_TILT * along + _SIDEWAYS * weakest)[:, None]
        burns[:, 0] = np.copysign(along, cancelling)
        if last_chance.any():  # a burn below the smallest is delivered too, topped up across
            missing = np.sqrt(np.maximum(weakest**2 - (burns[:, :2] ** 2).sum(axis=1), 0))
            across = np.maximum(missing * last_chance, np.abs(burns[:, 2]))
            burns[:, 2] = np.copysign(across, burns[:, 2])
        return (burns[:, None, :] @ self.axes.take(seen.nodes, axis=0))[:, 0]

    def _last_chance(self, seen: ControllerInput, owed: Array) -> Array:
        """Where the gate is about to shut on a burn worth making. `owed` is in smallest burns."""
        scaled = self._task.scaled
        if not scaled.gate:
            return np.zeros(len(owed), bool)
        bounded_rows = self._task.model.state_matrices[seen.nodes, : scaled.norm_size]
        ahead = (bounded_rows @ seen.deviations[:, :, None])[:, :, 0]
        matters = owed > np.where(seen.thrusting, _FINISH_ABOVE, _START_ABOVE)
        return matters & ((ahead**2).sum(axis=1) < scaled.gate**2)
