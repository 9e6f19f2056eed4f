"""The Floquet-mode LQR of Nunes, Brás and Batista (ECC 2026): the reference policy."""

from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.control import (
    BatchPolicy,
    LQRWeights,
    Memory,
    finite_horizon_gains,
    held_thrust_gains,
    linear_feedback,
    solve_lqr,
)
from cislunar_env.orbits import FloquetModes

_MOST_MAGNIFICATION = 5.0


def paper_weights(modes: FloquetModes, gamma_1: float = 100.0) -> LQRWeights:
    """The paper's weights, with `gamma_1` on each unstable mode, however many there are.

    Near a fold of a family the modes are almost parallel, and a small deviation has huge modal
    coordinates. There the weight is scaled down, or it would ask for gains of 1e5.
    """
    gamma = gamma_1 * np.minimum(1, _MOST_MAGNIFICATION / modes.magnifications) ** 2
    return LQRWeights(gamma=tuple((gamma * (np.arange(6) < modes.unstable_count)).tolist()))


class FloquetLQR(BatchPolicy):
    """u = -K(t) z, sampled at the start of each step. The environment applies the dead-band.

    `env` is a task, its name or any of its environments. The default weights are the paper's.
    In the ephemeris the horizon is finite, and with impulses the cost is summed over the steps.
    `solution` is always that of the periodic orbit.
    """

    def __init__(self, env: Any, weights: LQRWeights | None = None) -> None:
        super().__init__(env)
        weights = weights or paper_weights(self.task.modes)
        self.solution = solve_lqr(self.task.modes, weights)
        self.method = "Floquet-mode LQR" if np.any(weights.gamma) else "constant-weight LQR"
        if (model := self.task.model).impulsive:
            self._gains = held_thrust_gains(model, weights)
        elif model.is_ring:
            self._gains = self.solution.gain(model.times)
        else:
            self._gains = finite_horizon_gains(model, weights)

    def act(self, observations: Array, memory: Memory, starts: Array) -> Array:
        task = self.task
        rows, deviations = task.model.row(observations), task.deviation(observations)
        return task.action_from_control(linear_feedback(self._gains, rows, deviations))
