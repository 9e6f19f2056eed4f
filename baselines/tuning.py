"""The tuned LQR's settings as numbers to search."""

from collections.abc import Callable

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.baselines.tuned_lqr import TunedLQR, Tuning
from cislunar_env.control import LQRWeights
from cislunar_env.envs import Task
from cislunar_env.evaluation.search import EPISODES, GENERATIONS, Space, search

# log10 of beta_r, beta_v and the six gammas, with alpha = 1; then restart_km over the corridor,
# and restart_thrust_m_s2 over u_min.
_BOUNDS = [(-4.0, 4.0)] * 2 + [(-3.0, 7.0)] + [(-4.0, 5.0)] * 5 + [(0.0, 0.8), (1.0, 6.0)]
_PAPER = [np.log10(2 / 3), np.log10(1 / 3), np.log10(100 / 3), -4, -4, -4, -4, -4, 0, 1]
# Behind a restart gate, short sharp burns on the modes that grow are far cheaper than the paper's,
# and lie in a basin too narrow for the search to find unaided.
_SHARP = [-3, -3, 4.5, 2.5, -3, -4, 2.5, 2.3, 0, 1]


def _tuning(task: Task, x: Array) -> Tuning:
    beta_r, beta_v, *gamma = (float(f"{10**value:.4g}") for value in x[:8])
    weights = LQRWeights(beta_r=beta_r, beta_v=beta_v, alpha=1.0, gamma=tuple(gamma))
    return Tuning(
        weights=weights,
        restart_km=round(float(x[8]) * task.config.corridor_km, 2),
        restart_thrust_m_s2=float(f"{x[9] * task.config.u_min_m_s2:.4g}"),
    )


def tune_lqr(
    task: Task,
    generations: int = GENERATIONS,
    episodes: int = EPISODES,
    on_generation: Callable[[], None] = lambda: None,
) -> Tuning:
    """The best settings that the search finds for a task."""
    start = _SHARP if task.config.z_th_km else _PAPER
    space = Space(lambda x: TunedLQR(task, _tuning(task, x)), _BOUNDS, start)
    found = search(task, space, generations, episodes, on_generation)
    return _tuning(task, found.settings).replace(
        task=task.config.name,
        tuning_success_rate=round(found.success_rate, 4),
        tuning_delta_v_m_s=found.delta_v_m_s,
    )
