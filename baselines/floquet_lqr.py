"""The Floquet-mode LQR of Nunes, Brás and Batista (ECC 2026): the reference policy."""

from typing import Any

import numpy as np

from cislunar_env.baselines.record import Baseline
from cislunar_env.control import (
    LinearLaw,
    LQRWeights,
    Pipeline,
    finite_horizon_gains,
    held_thrust_gains,
    solve_lqr,
    task_for_policy,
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


class FloquetLQR(Pipeline):
    """The Floquet-mode LQR of Nunes, Brás and Batista (European Control Conference 2026).

    It applies u = -K(t) z to the measurement, with the gain sampled at the start of each step. In
    the ephemeris the horizon is finite, and with impulses the cost is summed over the steps.

    Args:
        env: A task, its name or any of its environments.
        weights: The weights of the cost. By default they are the paper's.

    Attributes:
        solution: The `LQRSolution`, which is always that of `task.orbit`.

    Example:
        >>> policy = FloquetLQR("halo", LQRWeights(alpha=1.0, gamma=(500, 0, 0, 0, 1, 1)))
        >>> policy.solution.gain(0.0).shape
        (3, 6)
    """

    def __init__(self, env: Any, weights: LQRWeights | None = None) -> None:
        task = task_for_policy(env)
        own_weights = [weights or paper_weights(modes) for modes in task.every_modes]
        weights = weights or paper_weights(task.modes)
        self.solution = solve_lqr(task.modes, weights)
        if task.config.is_family:
            solve = held_thrust_gains if task.model.impulsive else finite_horizon_gains
            gains = np.concatenate(list(map(solve, task.model.each_orbit, own_weights)))
        elif task.model.impulsive:
            gains = held_thrust_gains(task.model, weights)
        elif task.model.is_periodic:
            gains = self.solution.gain(task.model.times)
        else:
            gains = finite_horizon_gains(task.model, weights)
        method = "Floquet-mode LQR" if np.any(weights.gamma) else "constant-weight LQR"
        super().__init__(LinearLaw(task, gains, method))


LQR = Baseline("lqr", lambda task: FloquetLQR(task, paper_weights(task.modes, 0.0)))
FLOQUET_LQR = Baseline("floquet-lqr", FloquetLQR)
