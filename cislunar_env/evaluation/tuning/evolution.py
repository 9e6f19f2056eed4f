"""Searching a quick policy's settings by differential evolution, on the tuning seeds.

That method is not misled by the jumps in cost that a dead-band makes.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.control import Policy
from cislunar_env.envs import Task
from cislunar_env.evaluation.score import Episodes, evaluate
from cislunar_env.evaluation.seeds import TUNING
from cislunar_env.evaluation.store import Store
from cislunar_env.evaluation.workers import Job, Workers

REQUIRED_SUCCESS = 0.99
GENERATIONS, EPISODES = 40, 64
_POPULATION_PER_SETTING, _NEARBY_PER_SETTING = 4, 2
_NEARBY = 0.06  # of each setting's range
# A few dozen episodes cannot show a failure rate of 1%, so the search keeps clear of the corridor.
_SAFE_SHARE = 0.9
_FINALISTS = 10
_FINAL_EPISODES_FACTOR = 16
_UNUSABLE = 1e3  # the loss of settings from which no policy can be built


Build = Callable[[Array], Policy]  # the policy for a choice of settings
Cost = Literal["score_m_s", "delta_v_m_s"]


class Finalist(NamedTuple):
    """A choice of settings, and what it did."""

    settings: Array
    score_m_s: float
    success_rate: float
    delta_v_m_s: float  # NaN with no success
    loss: float  # what the search lowers


def _loss(task: Task, flown: Episodes, cost: str) -> float:
    """log(cost), plus penalties that put any failure behind every safe setting."""
    if not flown.is_success.all():
        lost_share = 1 - flown.days.mean() / (task.config.steps * task.step_days)
        return float(20 + 10 * (1 - flown.is_success.mean()) + 10 * lost_share)
    crowding = max(0.0, flown.corridor_share.max() - _SAFE_SHARE)
    return float(np.log(getattr(flown, cost).mean() + 1e-6) + 10 * crowding)


def _fly(task: Task, build: Build, seeds: range, cost: Cost, settings: Array) -> Finalist:
    try:
        flown = evaluate(build(settings), task, seeds)
    except (InputError, np.linalg.LinAlgError):
        return Finalist(settings, _UNUSABLE, 0.0, np.nan, _UNUSABLE)
    success = float(flown.is_success.mean())
    cost_m_s = round(float(flown.delta_v_m_s[flown.is_success].mean()), 4) if success else np.nan
    score_m_s = float(flown.score_m_s.mean())
    return Finalist(settings, score_m_s, success, cost_m_s, _loss(task, flown, cost))


@dataclass
class Evolution:
    """A search in progress.

    Attributes:
        task: The task to fly.
        build: Makes the policy for a choice of settings.
        episodes: Those that each choice flies at first.
        workers: With these, a whole generation flies at once. Without, each candidate builds on all
            before it, which suits a brief search.
        store: Keeps each outcome, so that an interrupted search goes over its old ground at once.
        cost: The field of `Episodes` to lower.
        leader: The best choice so far.
    """

    task: Task
    build: Build
    episodes: int
    workers: Workers | None = None
    store: Store = field(default_factory=Store)
    cost: Cost = "score_m_s"
    leader: Finalist | None = None
    _flown: dict[tuple[bytes, range], Finalist] = field(default_factory=dict)

    def finalists(
        self,
        bounds: Sequence[tuple[float, float]],
        start: Sequence[float],
        generations: int,
        nearby: bool = False,
        on_generation: Callable[[], None] = lambda: None,
    ) -> list[Finalist]:
        """Search everywhere within the bounds, or `nearby` the start.

        The best choices then fly many fresh tuning seeds.
        """
        from scipy.optimize import differential_evolution  # slow to import

        searching = range(TUNING, TUNING + self.episodes)
        final = range(searching.stop, searching.stop + self.episodes * _FINAL_EPISODES_FACTOR)

        def losses(columns: Array) -> Array:
            found = self._outcomes(np.atleast_2d(columns.T), searching)
            return np.squeeze([finalist.loss for finalist in found])

        lowest, highest = np.transpose(bounds)
        first = np.clip(start, lowest, highest)
        shape = _NEARBY_PER_SETTING * len(first), len(first)
        scatter = np.random.default_rng(0).normal(size=shape)
        result = differential_evolution(
            losses,
            bounds,
            x0=first,
            init=first + _NEARBY * (highest - lowest) * scatter if nearby else "latinhypercube",
            popsize=_POPULATION_PER_SETTING,
            maxiter=generations,
            recombination=0.9,
            tol=0,
            polish=False,
            rng=0,
            vectorized=self.workers is not None,
            updating="deferred" if self.workers else "immediate",
            callback=lambda intermediate_result: on_generation(),
        )
        best = result.population[np.argsort(result.population_energies)[:_FINALISTS]]
        return self._outcomes(best, final)

    def _outcomes(self, choices: Array, seeds: range) -> list[Finalist]:
        keys = [(settings.tobytes(), seeds) for settings in choices]
        jobs = []
        for key, settings in dict(zip(keys, choices, strict=True)).items():
            if key not in self._flown:
                fly = functools.partial(_fly, self.task, self.build, seeds, self.cost, settings)
                job = self.store.kept(Finalist, Job(fly), (self.task.config.plain(), key))
                jobs.append(job.also_keeping(functools.partial(self._note, key)))
        (self.workers or Workers()).map(jobs)
        return [self._flown[key] for key in keys]

    def _note(self, key: tuple[bytes, range], found: Finalist) -> None:
        self._flown[key] = found
        if self.leader is None or found.loss < self.leader.loss:
            self.leader = found
