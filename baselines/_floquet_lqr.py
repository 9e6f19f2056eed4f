"""The Floquet-mode LQR of Nunes, Brás and Batista (ECC 2026): the reference policy."""

from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.baselines._riccati import LQRWeights, solve_lqr
from cislunar_env.envs import Task
from cislunar_env.envs._observation import apply_gains
from cislunar_env.envs._task import task_of
from cislunar_env.evaluation._policy import BatchPolicy, Memory
from cislunar_env.orbits import FloquetModes

_MOST_MAGNIFICATION = 5.0


def paper_weights(modes: FloquetModes, gamma_1: float = 100.0) -> LQRWeights:
    """The paper's weights, with `gamma_1` on each unstable mode, however many there are.

    Near a fold of a family the modes are almost parallel, and a small deviation has huge modal
    coordinates. There the weight is scaled down, or it would ask for gains of 1e5.
    """
    magnification = np.linalg.norm(np.linalg.inv(modes._node_bases), axis=2).min(axis=0)
    gamma = gamma_1 * np.minimum(1, _MOST_MAGNIFICATION / magnification) ** 2
    return LQRWeights(gamma=tuple((gamma * (np.arange(6) < modes.unstable_count)).tolist()))


def linear_feedback(task: Task, gains: Array, observations: Array) -> Array:
    """The control u = -K z, with K tabulated for the task's steps."""
    controls = np.empty((len(observations), 3))
    apply_gains(task._rules, gains, np.ascontiguousarray(observations, np.float32), controls)
    return controls


class FloquetLQR(BatchPolicy):
    """u = -K(t) z, sampled at the start of each step. The environment applies the dead-band.

    `env` is a task, its name or any of its environments. The default weights are the paper's.
    """

    def __init__(self, env: Any, weights: LQRWeights | None = None) -> None:
        super().__init__(task_of(env))
        weights = weights or paper_weights(self.task.modes)
        self.solution = solve_lqr(self.task.modes, weights)
        self.method = "Floquet-mode LQR" if np.any(weights.gamma) else "constant-weight LQR"
        self._gains = self.solution.gain(self.task._table.rows["time"])

    def _act(self, observations: Array, memory: Memory, starts: Array) -> Array:
        return self.task._actions(linear_feedback(self.task, self._gains, observations))
