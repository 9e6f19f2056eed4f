"""Flying several policies on the same seeds."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.control import Policy
from cislunar_env.envs import Task
from cislunar_env.evaluation.floor import floors_m_s, has_floor
from cislunar_env.evaluation.optimum import Optima, has_optimum, optima
from cislunar_env.evaluation.rollout import History, record
from cislunar_env.evaluation.score import Episodes, evaluate
from cislunar_env.evaluation.store import Store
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
    worst: dict[str, History]  # of each entrant's episode with the highest score
    reference: str
    optima: Optima | None = None
    floors_m_s: Array | None = None  # of the first seeds


def _batches(seeds: range, size: int = BATCH) -> list[range]:
    return [seeds[first : first + size] for first in range(0, len(seeds), size)]


def fly_all(
    task: Task,
    policies: Mapping[str, Policy],
    seeds: range,
    workers: Workers,
    store: Store,
    on_done: Callable[[], None] = lambda: None,
    batch: int = BATCH,
) -> tuple[dict[str, Episodes], dict[str, History]]:
    """Each policy's episodes, and the history of its first.

    That one is always flown afresh, and a stored flight is used only if it began the same way.
    """
    firsts = [functools.partial(record, policy, task, seeds[0]) for policy in policies.values()]
    histories = dict(zip(policies, workers.map(firsts, on_done), strict=True))
    jobs, batches = [], _batches(seeds, batch)
    for name, policy in policies.items():
        identity = task.config.plain(), name, histories[name].state.tobytes()
        jobs += [
            store.kept(Episodes, functools.partial(evaluate, policy, task, each), identity, each)
            for each in batches
        ]
    parts = iter(workers.map(jobs, on_done))
    episodes = {name: Episodes.join([next(parts) for _ in batches]) for name in policies}
    return episodes, histories


def worst_seed(episodes: Episodes) -> int:
    return int(episodes.seed[episodes.score_m_s.argmax()])


def run_comparison(
    task: Task,
    entrants: Sequence[Entrant],
    reference: Entrant,
    seeds: range,
    with_limit: bool,
    workers: Workers,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
    store: Store | None = None,
) -> Comparison:
    """Fly every entrant, and the reference if it is not one of them.

    The limit is the optimum or the floor, whichever the task has.
    """
    flown = {entrant.name: entrant.policy for entrant in (reference, *entrants)}
    store, batches, done = store or Store(), _batches(seeds), itertools.count(1)
    planned = [
        store.kept(Optima, functools.partial(optima, task, batch), task.config.plain(), batch)
        for batch in batches
        if with_limit and has_optimum(task)
    ]
    total = len(flown) * (len(batches) + 1) + len(entrants) + len(planned)

    def on_done() -> None:
        on_progress(next(done), total)

    episodes, histories = fly_all(task, flown, seeds, workers, store, on_done)
    again = [
        functools.partial(record, entrant.policy, task, worst_seed(episodes[entrant.name]))
        for entrant in entrants
    ]
    names = [entrant.name for entrant in entrants]
    worst = dict(zip(names, workers.map(again, on_done), strict=True))
    parts = workers.map(planned, on_done)
    least = Optima(*map(np.concatenate, zip(*parts, strict=True))) if parts else None
    floors = floors_m_s(task, seeds) if with_limit and has_floor(task) else None
    return Comparison(
        task, seeds, entrants, episodes, histories, worst, reference.name, least, floors
    )
