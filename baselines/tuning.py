"""The tuned LQR's settings as numbers to search."""

from collections.abc import Callable

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.baselines.tuned_lqr import TunedLQR, Tuning
from cislunar_env.control import LQRWeights
from cislunar_env.envs import Task
from cislunar_env.evaluation.search import EPISODES, GENERATIONS, Space, finalists

# log10 of beta_r, beta_v and the six gammas, with alpha = 1; then restart_km over the corridor,
# and restart_thrust_m_s2 over u_min.
_BOUNDS = [(-4.0, 4.0)] * 2 + [(-3.0, 7.0)] + [(-4.0, 5.0)] * 5 + [(0.0, 0.8), (1.0, 6.0)]
_PAPER = [np.log10(2 / 3), np.log10(1 / 3), np.log10(100 / 3), -4, -4, -4, -4, -4, 0, 1]
# Behind a restart gate or a filter, short sharp burns on the modes that grow are far cheaper than
# the paper's, and lie in a basin too narrow for the search to find unaided.
_SHARP = [-3, -3, 4.5, 2.5, -3, -4, 2.5, 2.3, 0, 1]


def tuning_at(task: Task, x: Array) -> Tuning:
    beta_r, beta_v, *gamma = (float(f"{10**value:.4g}") for value in x[:8])
    weights = LQRWeights(beta_r=beta_r, beta_v=beta_v, alpha=1.0, gamma=tuple(gamma))
    return Tuning(
        weights=weights,
        restart_km=round(float(x[8]) * task.config.corridor_km, 2),
        restart_thrust_m_s2=float(f"{x[9] * task.config.u_min_m_s2:.4g}"),
    )


def lqr_space(task: Task, kalman_filter: bool = False) -> Space:
    def build(x: Array) -> TunedLQR:
        return TunedLQR(task, tuning_at(task, x).replace(kalman_filter=kalman_filter))

    return Space(build, _BOUNDS, _SHARP if task.config.z_th_km or kalman_filter else _PAPER)


def tune_lqr(
    task: Task,
    generations: int = GENERATIONS,
    episodes: int = EPISODES,
    kalman_filter: bool = False,
    on_generation: Callable[[], None] = lambda: None,
) -> Tuning:
    """The settings with the lowest score that the search finds for a task."""
    kalman_filter &= task.config.operational
    found = finalists(task, lqr_space(task, kalman_filter), generations, episodes, on_generation)
    best = min(found, key=lambda finalist: finalist.score_m_s)
    return tuning_at(task, best.settings).replace(
        kalman_filter=kalman_filter,
        task=task.config.name,
        tuning_score_m_s=round(best.score_m_s, 4),
        tuning_success_rate=round(best.success_rate, 4),
        tuning_delta_v_m_s=best.delta_v_m_s,
    )
