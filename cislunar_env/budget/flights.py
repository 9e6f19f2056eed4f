"""One controller's flights for a budget, on any workers. Each is kept once it is flown."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.envs import Task
from cislunar_env.evaluation import Episodes
from cislunar_env.evaluation.ranking.comparison import fly_all
from cislunar_env.evaluation.ranking.entrant import Entrant, PolicyError
from cislunar_env.evaluation.rollout import History, LastRecords
from cislunar_env.evaluation.store import Store
from cislunar_env.evaluation.workers import Job, Workers

BATCH = 100


class Excerpt(NamedTuple):
    """Episodes that are cut short: the arguments of `Pilot.last_records`."""

    task: Task
    seeds: Sequence[int]
    steps: Any
    options: dict[str, Any] | None = None


@dataclass(frozen=True)
class Flights:
    """`on_job` is called as each job ends."""

    workers: Workers
    store: Store
    on_job: Callable[[], None]

    def missions(self, entrant: Entrant, task: Task, seeds: range) -> tuple[Episodes, History]:
        """Whole episodes, and the history of the first."""
        flown = fly_all(task, [entrant], seeds, self.workers, self.store, self.on_job, BATCH)
        if flown.errors:
            raise PolicyError(flown.errors[entrant.name])
        return flown.episodes[entrant.name], flown.histories[entrant.name]

    def stretches(self, entrant: Entrant, wanted: Sequence[Excerpt]) -> list[Array]:
        """The last records of each."""
        jobs, pilot = [], entrant.pilot
        for task, seeds, steps, options in wanted:
            job = Job(
                functools.partial(pilot.last_records, task, seeds, steps, options),
                not pilot.portable,
            )
            identity = (
                task.config.plain(),
                entrant.fingerprint,
                seeds,
                np.ravel(steps).tolist(),
                options,
            )
            jobs.append(self.store.kept(LastRecords, job, identity, bool(entrant.fingerprint)))
        return [found.episodes for found in self.workers.map(jobs, self.on_job)]
