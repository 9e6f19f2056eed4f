"""Searching for a policy's settings with the lowest score, on the tuning seeds."""

import contextlib
import dataclasses
import functools
import json
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env._files import read_text, write_atomically
from cislunar_env.control import Policy
from cislunar_env.envs import Task
from cislunar_env.evaluation.score import Episodes, evaluate
from cislunar_env.evaluation.seeds import TUNING
from cislunar_env.evaluation.store import package_checksum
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
_SAVE_EVERY_S = 2.0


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
    loss: float  # what the search lowers


class Journal:
    """Every setting that a search has flown, with its outcome.

    The search is the same each time. So with its journal, an interrupted one goes over its old
    ground at once, and ends as an unbroken one would.

    Args:
        folder: Where to keep it. With none, it lasts as long as this object.
    """

    def __init__(self, folder: Path | None = None) -> None:
        self._path = folder and folder / f"journal-{package_checksum()[:16]}.json"
        self._entries: dict[str, dict[str, Any]] = {}
        self._saved_at = time.monotonic()
        if self._path and self._path.exists():
            with contextlib.suppress(ValueError):  # a damaged one is begun again
                self._entries = dict(json.loads(read_text(self._path)))

    def outcomes(
        self, choices: Array, stage: str, fly: Callable[[Array], Finalist], workers: Workers
    ) -> list[Finalist]:
        """What `fly` gives, or gave, for each row of settings."""
        keys = [json.dumps([stage, settings.tolist()]) for settings in choices]
        jobs = [
            Job(functools.partial(fly, settings), keep=functools.partial(self._note, key))
            for key, settings in dict(zip(keys, choices, strict=True)).items()
            if key not in self._entries
        ]
        workers.map(jobs)
        return [self._recalled(self._entries[key]) for key in keys]

    def _note(self, key: str, found: Finalist) -> None:
        self._entries[key] = vars(found) | {"settings": found.settings.tolist()}
        if time.monotonic() - self._saved_at > _SAVE_EVERY_S:
            self.save()

    def best(self) -> Finalist | None:
        """So far."""
        entry = min(self._entries.values(), key=lambda entry: entry["loss"], default=None)
        return self._recalled(entry) if entry else None

    @staticmethod
    def _recalled(entry: dict[str, Any]) -> Finalist:
        return dataclasses.replace(Finalist(**entry), settings=np.array(entry["settings"]))

    def save(self) -> None:
        if self._path and self._entries:
            write_atomically(self._path, json.dumps(self._entries))
        self._saved_at = time.monotonic()


def _loss(task: Task, flown: Episodes, cost: str) -> float:
    """log(cost), plus penalties that put any failure behind every safe setting."""
    if not flown.is_success.all():
        lost_share = 1 - flown.days.mean() / (task.config.steps * task.step_days)
        return float(20 + 10 * (1 - flown.is_success.mean()) + 10 * lost_share)
    crowding = max(0.0, flown.corridor_share.max() - _SAFE_SHARE)
    return float(np.log(getattr(flown, cost).mean() + 1e-6) + 10 * crowding)


def _fly(task: Task, space: Space, seeds: range, cost: str, settings: Array) -> Finalist:
    try:
        flown = evaluate(space.build(settings), task, seeds)
    except (InputError, np.linalg.LinAlgError):
        return Finalist(settings, _UNUSABLE, 0.0, None, _UNUSABLE)
    success = float(flown.is_success.mean())
    cost_m_s = round(float(flown.delta_v_m_s[flown.is_success].mean()), 4) if success else None
    score_m_s = float(flown.score_m_s.mean())
    return Finalist(settings, score_m_s, success, cost_m_s, _loss(task, flown, cost))


def finalists(
    task: Task,
    space: Space,
    generations: int,
    episodes: int,
    on_generation: Callable[[], None] = lambda: None,
    cost: Literal["score_m_s", "delta_v_m_s"] = "score_m_s",
    journal: Journal | None = None,
    workers: Workers | None = None,
) -> list[Finalist]:
    """Differential evolution, which the dead-band's jumps in cost do not mislead.

    Its best settings then fly many fresh tuning seeds. With `workers`, a whole generation flies at
    once. Without, each candidate builds on all before it, which suits a brief search.
    """
    from scipy.optimize import differential_evolution  # slow to import

    known = journal or Journal()
    searching = range(TUNING, TUNING + episodes)
    final = range(searching.stop, searching.stop + episodes * _FINAL_EPISODES_FACTOR)

    def outcomes(choices: Array, seeds: range) -> list[Finalist]:
        fly = functools.partial(_fly, task, space, seeds, cost)
        return known.outcomes(choices, str(seeds), fly, workers or Workers())

    def losses(columns: Array) -> Array:
        found = outcomes(np.atleast_2d(columns.T), searching)
        return np.squeeze([finalist.loss for finalist in found])

    lowest, highest = np.transpose(space.bounds)
    scatter = np.random.default_rng(0).normal(size=(_NEARBY_PER_SETTING * len(lowest), len(lowest)))
    result = differential_evolution(
        losses,
        space.bounds,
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
        vectorized=workers is not None,
        updating="deferred" if workers else "immediate",
        callback=lambda intermediate_result: on_generation(),
    )
    best = result.population[np.argsort(result.population_energies)[:_FINALISTS]]
    return outcomes(best, final)
