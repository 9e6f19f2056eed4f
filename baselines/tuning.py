"""Searching a baseline's settings, by evolution or by races."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from cislunar_env._files import write_atomically
from cislunar_env._settings import to_toml
from cislunar_env.baselines.record import Ladders, Ranges, Tunable
from cislunar_env.envs import Task
from cislunar_env.evaluation.ranking.claims import standing
from cislunar_env.evaluation.score import failure_charge_m_s
from cislunar_env.evaluation.store import Store
from cislunar_env.evaluation.tuning.evolution import Evolution, Finalist
from cislunar_env.evaluation.tuning.racing import Race
from cislunar_env.evaluation.workers import Workers

BEST_SO_FAR = "best-so-far.toml"
_KEPT_JOBS = "flights"


def _with_record(
    tuning: Any, task: Task, score_m_s: float, success_rate: float, delta_v_m_s: float
) -> Any:
    """The tuning, with what it did on the tuning seeds. A NaN stands for no success."""
    return tuning.replace(
        task=task.config.name,
        tuning_score_m_s=round(float(score_m_s), 4),
        tuning_success_rate=round(float(success_rate), 4),
        tuning_delta_v_m_s=None if np.isnan(delta_v_m_s) else round(float(delta_v_m_s), 4),
    )


class _ByEvolution:
    def __init__(
        self,
        task: Task,
        tunable: Tunable,
        ranges: Ranges,
        episodes: int,
        workers: Workers | None,
        store: Store,
    ) -> None:
        self._task, self._ranges = task, ranges
        self._evolution = Evolution(
            task, lambda x: tunable.build(task, ranges.at(x)), episodes, workers, store
        )

    def _tuning(self, found: Finalist) -> Any:
        record = found.score_m_s, found.success_rate, found.delta_v_m_s
        return _with_record(self._ranges.at(found.settings), self._task, *record)

    def search(self, generations: int, nearby: bool, on_generation: Callable[[], None]) -> Any:
        ranges, charge_m_s = self._ranges, failure_charge_m_s(self._task)
        found = self._evolution.finalists(
            ranges.bounds, ranges.start, generations, nearby, on_generation
        )
        return self._tuning(
            min(found, key=lambda each: standing(each.score_m_s, each.success_rate, charge_m_s))
        )

    def best_so_far(self) -> Any:
        leader = self._evolution.leader
        return leader and self._tuning(leader)


class _ByRaces:
    """A generation is one sweep over the settings. It ends when no change of any one gains."""

    def __init__(
        self,
        task: Task,
        tunable: Tunable,
        ladders: Ladders,
        episodes: int,
        workers: Workers | None,
        store: Store,
    ) -> None:
        def build(choice: dict[str, Any]) -> Any:
            return tunable.build(task, tunable.tuning(**choice))

        self._tunable, self._values = tunable, ladders.values
        self._race = Race(task, build, ladders.start, episodes, workers or Workers(), store)

    def search(self, generations: int, nearby: bool, on_generation: Callable[[], None]) -> Any:
        for sweep in range(generations):
            places = 2 if sweep == 0 and not nearby else 1
            moved = self._race.sweep(self._values, places)
            on_generation()
            if places == 1 and not moved:
                break
        flown = self._race.record()
        won = flown.is_success
        delta_v_m_s = flown.delta_v_m_s[won].mean() if won.any() else np.nan
        record = flown.score_m_s.mean(), won.mean(), delta_v_m_s
        return _with_record(self.best_so_far(), self._race.task, *record)

    def best_so_far(self) -> Any:
        return self._tunable.tuning(**self._race.leader)


_SEARCHES: dict[type, Any] = {Ranges: _ByEvolution, Ladders: _ByRaces}


def tune(
    task: Task,
    tunable: Tunable,
    generations: int,
    episodes: int,
    start: Any = None,
    on_generation: Callable[[], None] = lambda: None,
    folder: Path | None = None,
    workers: Workers | None = None,
) -> Any:
    """The tuning with the lowest score that the search finds for a task.

    A search is the same each time. It keeps every finished job in `folder`, so an interrupted one
    goes over its old ground at once, and ends as an unbroken one would. It also leaves its best
    tuning so far there.
    """
    space, store = tunable.space(task, start), Store(folder and folder / _KEPT_JOBS)
    search = _SEARCHES[type(space)](task, tunable, space, episodes, workers, store)
    try:
        return search.search(generations, start is not None, on_generation)
    finally:
        if folder and (folder / _KEPT_JOBS).exists() and (so_far := search.best_so_far()):
            write_atomically(folder / BEST_SO_FAR, to_toml(so_far.plain()))
