"""Searching for a policy's settings with the lowest score, on the tuning seeds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.control import Policy
from cislunar_env.envs import Task
from cislunar_env.evaluation.score import Episodes, evaluate
from cislunar_env.evaluation.seeds import TUNING

REQUIRED_SUCCESS = 0.99
GENERATIONS, EPISODES = 40, 64
_POPULATION_PER_SETTING, _NEARBY_PER_SETTING = 4, 2
_NEARBY = 0.06  # of each setting's range
# A few dozen episodes cannot show a failure rate of 1%, so the search keeps clear of the corridor.
_SAFE_SHARE = 0.9
_FINALISTS = 10
_FINAL_EPISODES_FACTOR = 16


@dataclass(frozen=True)
class Space:
    """The settings to search, as numbers, and the policy that each choice of them gives."""

    build: Callable[[Array], Policy]
    bounds: Sequence[tuple[float, float]]
    start: Sequence[float]
    nearby: bool = False  # whether to search around the start, and not everywhere


@dataclass(frozen=True)
class Finalist:
    settings: Array
    score_m_s: float
    success_rate: float
    delta_v_m_s: float | None


def _fly(task: Task, space: Space, settings: Array, first: int, episodes: int) -> Episodes:
    return evaluate(space.build(settings), task, range(TUNING + first, TUNING + first + episodes))


def _loss(settings: Array, task: Task, space: Space, episodes: int, cost: str) -> float:
    """log(cost), plus penalties that put any failure behind every safe setting."""
    try:
        flown = _fly(task, space, settings, 0, episodes)
    except (InputError, np.linalg.LinAlgError):
        return 1e3
    if not flown.is_success.all():
        lost_share = 1 - flown.days.mean() / (task.config.steps * task.step_days)
        return 20 + 10 * (1 - flown.is_success.mean()) + 10 * lost_share
    crowding = max(0.0, flown.corridor_share.max() - _SAFE_SHARE)
    return float(np.log(getattr(flown, cost).mean() + 1e-6) + 10 * crowding)


def finalists(
    task: Task,
    space: Space,
    generations: int,
    episodes: int,
    on_generation: Callable[[], None] = lambda: None,
    cost: Literal["score_m_s", "delta_v_m_s"] = "score_m_s",
) -> list[Finalist]:
    """Differential evolution, which the dead-band's jumps in cost do not mislead.

    Its best settings then fly many fresh tuning seeds.
    """
    from scipy.optimize import differential_evolution  # slow to import

    lowest, highest = np.transpose(space.bounds)
    scatter = np.random.default_rng(0).normal(size=(_NEARBY_PER_SETTING * len(lowest), len(lowest)))
    result = differential_evolution(
        _loss,
        space.bounds,
        args=(task, space, episodes, cost),
        x0=space.start,
        init=space.start + _NEARBY * (highest - lowest) * scatter
        if space.nearby
        else "latinhypercube",
        popsize=_POPULATION_PER_SETTING,
        maxiter=generations,
        recombination=0.9,
        tol=0,
        polish=False,
        rng=0,
        callback=lambda intermediate_result: on_generation(),
    )
    found = []
    for settings in result.population[np.argsort(result.population_energies)[:_FINALISTS]]:
        flown = _fly(task, space, settings, episodes, episodes * _FINAL_EPISODES_FACTOR)
        success = float(flown.is_success.mean())
        cost_m_s = round(float(flown.delta_v_m_s[flown.is_success].mean()), 4) if success else None
        found.append(Finalist(settings, float(flown.score_m_s.mean()), success, cost_m_s))
    return found
