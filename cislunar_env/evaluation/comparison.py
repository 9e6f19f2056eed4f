"""Flying several policies on the same seeds."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.control import Policy
from cislunar_env.envs import Task
from cislunar_env.evaluation.floor import floors_m_s, has_floor
from cislunar_env.evaluation.optimum import Optima, has_optimum, optima
from cislunar_env.evaluation.rollout import History, record
from cislunar_env.evaluation.score import Episodes, evaluate
from cislunar_env.evaluation.workers import Workers

# Episodes a job. It is fixed, so that the number of workers cannot change a result.
BATCH = 64


@dataclass(frozen=True)
class Entrant:
    name: str
    policy: Policy
    method: str
    recipe: str | None = None  # the same for runs that differ in their training seed alone
    training_seed: int | None = None


@dataclass(frozen=True)
class Comparison:
    task: Task
    seeds: range
    entrants: Sequence[Entrant]
    episodes: dict[str, Episodes]
    histories: dict[str, History]  # of the first seed
    reference: str
    optima: Optima | None = None
    floors_m_s: Array | None = None  # of the first seeds


def run_comparison(
    task: Task,
    entrants: Sequence[Entrant],
    reference: Entrant,
    seeds: range,
    with_limit: bool,
    workers: Workers,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
) -> Comparison:
    """Fly every entrant, and the reference if it is not one of them.

    The limit is the optimum or the floor, whichever the task has.
    """
    flown = {entrant.name: entrant.policy for entrant in (reference, *entrants)}
    batches = [seeds[first : first + BATCH] for first in range(0, len(seeds), BATCH)]
    jobs: list[Callable[[], Any]] = [
        functools.partial(evaluate, policy, task, batch)
        for policy in flown.values()
        for batch in batches
    ]
    jobs += [functools.partial(record, entrant.policy, task, seeds[0]) for entrant in entrants]
    with_optimum, with_floor = with_limit and has_optimum(task), with_limit and has_floor(task)
    jobs += [functools.partial(floors_m_s, task, seeds)] * with_floor
    jobs += [functools.partial(optima, task, batch) for batch in batches if with_optimum]
    done = itertools.count(1)
    results = iter(workers.map(jobs, lambda: on_progress(next(done), len(jobs))))
    episodes = {name: Episodes.join([next(results) for _ in batches]) for name in flown}
    histories = {entrant.name: next(results) for entrant in entrants}
    floors = next(results) if with_floor else None
    least = Optima(*map(np.concatenate, zip(*results, strict=True))) if with_optimum else None
    return Comparison(task, seeds, entrants, episodes, histories, reference.name, least, floors)
