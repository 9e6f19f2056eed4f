"""Searching for the cheapest LQR that succeeds in 99% of episodes, on the tuning seeds."""

import functools
from collections.abc import Callable

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.baselines._riccati import LQRWeights
from cislunar_env.baselines._tuned_lqr import TunedLQR, Tuning
from cislunar_env.envs import Task
from cislunar_env.evaluation import _seeds
from cislunar_env.evaluation._rollout import Episodes, evaluate

REQUIRED_SUCCESS = 0.99
GENERATIONS, EPISODES = 40, 64
# log10 of beta_r, beta_v and the six gammas, with alpha = 1; then restart_km over the corridor,
# and restart_thrust_m_s2 over u_min.
_BOUNDS = [(-4.0, 4.0)] * 2 + [(-3.0, 7.0)] + [(-4.0, 5.0)] * 5 + [(0.0, 0.8), (1.0, 6.0)]
_PAPER = [np.log10(2 / 3), np.log10(1 / 3), np.log10(100 / 3), -4, -4, -4, -4, -4, 0, 1]
# Behind a restart gate, short sharp burns on the modes that grow are far cheaper than the paper's,
# and lie in a basin too narrow for the search to find unaided.
_SHARP = [-3, -3, 4.5, 2.5, -3, -4, 2.5, 2.3, 0, 1]
_POPULATION_PER_SETTING = 4
# A few dozen episodes cannot show a failure rate of 1%, so the search keeps clear of the corridor.
_SAFE_SHARE = 0.9
_FINALISTS = 10
_FINAL_EPISODES_FACTOR = 16


def _tuning(task: Task, x: Array) -> Tuning:
    beta_r, beta_v, *gamma = (float(f"{10**value:.4g}") for value in x[:8])
    weights = LQRWeights(beta_r=beta_r, beta_v=beta_v, alpha=1.0, gamma=tuple(gamma))
    return Tuning(
        weights=weights,
        restart_km=round(float(x[8]) * task.config.corridor_km, 2),
        restart_thrust_m_s2=float(f"{x[9] * task.config.u_min_m_s2:.4g}"),
    )


def _fly(task: Task, x: Array, first: int, episodes: int) -> Episodes:
    seeds = range(_seeds.TUNING + first, _seeds.TUNING + first + episodes)
    return evaluate(TunedLQR(task, _tuning(task, x)), task, seeds)


def _loss(x: Array, task: Task, episodes: int) -> float:
    """log(cost), plus penalties that put any failure behind every safe setting."""
    try:
        flown = _fly(task, x, 0, episodes)
    except (InputError, np.linalg.LinAlgError):
        return 1e3
    if not flown.is_success.all():
        lost_share = 1 - flown.days.mean() / (task.config.steps * task.step_days)
        return 20 + 10 * (1 - flown.is_success.mean()) + 10 * lost_share
    crowding = max(0.0, flown.max_deviation_km.max() / task.config.corridor_km - _SAFE_SHARE)
    return float(np.log(flown.delta_v_m_s.mean() + 1e-6) + 10 * crowding)


def tune_lqr(
    task: Task,
    generations: int = GENERATIONS,
    episodes: int = EPISODES,
    on_generation: Callable[[], None] = lambda: None,
) -> Tuning:
    """Differential evolution, which the dead-band's jumps in cost do not mislead.

    The best settings then fly many fresh tuning seeds. The result is the cheapest of those that
    succeed often enough, or failing that the most successful.
    """
    from scipy.optimize import differential_evolution  # slow to import

    search = differential_evolution(
        functools.partial(_loss, task=task, episodes=episodes),
        _BOUNDS,
        x0=_SHARP if task.config.z_th_km else _PAPER,
        popsize=_POPULATION_PER_SETTING,
        maxiter=generations,
        recombination=0.9,
        tol=0,
        polish=False,
        rng=0,
        callback=lambda intermediate_result: on_generation(),
    )
    finalists = []
    for x in search.population[np.argsort(search.population_energies)[:_FINALISTS]]:
        flown = _fly(task, x, episodes, episodes * _FINAL_EPISODES_FACTOR)
        success = float(flown.is_success.mean())
        cost_m_s = round(float(flown.delta_v_m_s[flown.is_success].mean()), 4) if success else None
        tuning = _tuning(task, x).replace(
            task=task.config.name,
            tuning_success_rate=round(success, 4),
            tuning_delta_v_m_s=cost_m_s,
        )
        # Half the allowed failures, so that the rate holds on seeds that played no part here.
        finalists.append((-min(success, (1 + REQUIRED_SUCCESS) / 2), cost_m_s or 0.0, tuning))
    return min(finalists, key=lambda entry: entry[:2])[2]
