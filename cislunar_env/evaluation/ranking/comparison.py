"""Flying several policies on the same seeds."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.envs import Task
from cislunar_env.evaluation.bounds.floor import floors_m_s, has_floor
from cislunar_env.evaluation.bounds.optimum import Optima, has_optimum, optima
from cislunar_env.evaluation.ranking.entrant import Entrant, PolicyError
from cislunar_env.evaluation.rollout import History
from cislunar_env.evaluation.score import Episodes
from cislunar_env.evaluation.store import Store
from cislunar_env.evaluation.workers import Job, Workers

# Episodes a job. It is fixed, so that the number of workers cannot change a result.
BATCH = 64
_LEADERS_BATCH = 256
_LEADING = 1.1  # a policy leads if its successes score within this factor of the best
_LEADERS_SUCCESS = 0.99
_NO_FLOOR = (
    "no floor is given, because it bounds only policies that never fail, and here some episodes "
    "cannot be held, or cost more to hold than to lose"
)


@dataclass(frozen=True)
class Comparison:
    task: Task
    seeds: range
    entrants: Sequence[Entrant]
    episodes: dict[str, Episodes]  # on those seeds; the leaders may have flown the next ones too
    histories: dict[str, History]  # of the first seed
    worst: dict[str, History]  # of each entrant's episode with the highest score
    reference: str
    optima: Optima | None = None
    floors_m_s: Array | None = None  # of the first seeds
    errors: dict[str, str] = field(default_factory=dict)  # of the policies that are left out
    notices: tuple[str, ...] = ()

    def on_shared_seeds(self) -> "Comparison":
        """Without the further episodes that only the leaders flew."""
        shared = {name: own.first(len(self.seeds)) for name, own in self.episodes.items()}
        return dataclasses.replace(self, episodes=shared)


def _batches(seeds: range, size: int = BATCH) -> list[range]:
    return [seeds[first : first + size] for first in range(0, len(seeds), size)]


class Rollouts(NamedTuple):
    """By name: each policy's episodes and the history of its first, or else why it broke."""

    episodes: dict[str, Episodes]
    histories: dict[str, History]
    errors: dict[str, str]


def _or_error(fly: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return fly(*arguments)
    except PolicyError as error:
        return error


def _job(entrant: Entrant, fly: Callable[..., Any], *arguments: Any) -> Job[Any]:
    """Its result is a `PolicyError` if the policy breaks, so that the other jobs go on."""
    return Job(functools.partial(_or_error, fly, *arguments), here=not entrant.pilot.portable)


def fly_all(
    task: Task,
    entrants: Sequence[Entrant],
    seeds: range,
    workers: Workers,
    store: Store,
    on_done: Callable[[], None] = lambda: None,
    batch: int = BATCH,
) -> Rollouts:
    """The first episode is always flown afresh. A stored batch must agree with it."""
    firsts = [_job(entrant, entrant.pilot.history, task, seeds[0]) for entrant in entrants]
    rollouts, jobs, batches = Rollouts({}, {}, {}), [], _batches(seeds, batch)
    for entrant, history in zip(entrants, workers.map(firsts, on_done), strict=True):
        if isinstance(history, PolicyError):
            rollouts.errors[entrant.name] = str(history)
            continue
        rollouts.histories[entrant.name] = history
        identity = task.config.plain(), entrant.name, entrant.fingerprint, history.state.tobytes()
        for each in batches:
            job = _job(entrant, entrant.pilot.episodes, task, each)
            jobs.append(store.kept(Episodes, job, (identity, each), bool(entrant.fingerprint)))
    results = iter(workers.map(jobs, on_done))
    for name in list(rollouts.histories):
        parts = [next(results) for _ in batches]
        if errors := [part for part in parts if isinstance(part, PolicyError)]:
            rollouts.errors[name] = str(errors[0])
            del rollouts.histories[name]
        else:
            rollouts.episodes[name] = Episodes.join(parts)
    return rollouts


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

    The limit is the optimum or the floor, whichever the task has. A user's policy that breaks is
    left out, and its error is kept. If all of them break, the first error is raised.
    """
    flown = list({entrant.name: entrant for entrant in (reference, *entrants)}.values())
    store, batches, done = store or Store(), _batches(seeds), itertools.count(1)
    planned = [
        store.kept(Optima, Job(functools.partial(optima, task, each)), (task.config.plain(), each))
        for each in batches
        if with_limit and has_optimum(task)
    ]
    total = len(flown) * (len(batches) + 1) + len(entrants) + len(planned)

    def on_done() -> None:
        on_progress(next(done), total)

    episodes, histories, errors = fly_all(task, flown, seeds, workers, store, on_done)
    entrants = [entrant for entrant in entrants if entrant.name not in errors]
    again = [_job(e, e.pilot.history, task, worst_seed(episodes[e.name])) for e in entrants]
    worst = dict(zip([e.name for e in entrants], workers.map(again, on_done), strict=True))
    errors |= {name: str(each) for name, each in worst.items() if isinstance(each, PolicyError)}
    entrants = [entrant for entrant in entrants if entrant.name not in errors]
    if not entrants:
        raise PolicyError(next(iter(errors.values())))
    worst = {entrant.name: worst[entrant.name] for entrant in entrants}
    parts = workers.map(planned, on_done)
    least = Optima(*map(np.concatenate, zip(*parts, strict=True))) if parts else None
    found = Comparison(
        task, seeds, entrants, episodes, histories, worst, reference.name, least, errors=errors
    )
    return _with_floor(found) if with_limit and has_floor(task) else found


def _with_floor(comparison: Comparison) -> Comparison:
    """The floor is for policies that never fail, so it is left out where failing costs less."""
    floors = floors_m_s(comparison.task, comparison.seeds)
    failing = [own for own in comparison.episodes.values() if not own.is_success.all()]
    if floors is None or any(own.score_m_s.mean() < floors.mean() for own in failing):
        return dataclasses.replace(comparison, notices=(_NO_FLOOR,))
    return dataclasses.replace(comparison, floors_m_s=floors)


def _leaders(comparison: Comparison) -> list[Entrant]:
    """The policies near the top, and the best classical one. Luck with failures plays no part."""
    costs_m_s = {}
    for entrant in comparison.entrants:
        own = comparison.episodes[entrant.name]
        if own.is_success.mean() >= _LEADERS_SUCCESS:
            costs_m_s[entrant.name] = own.score_m_s[own.is_success].mean()
    steady = [entrant for entrant in comparison.entrants if entrant.name in costs_m_s]
    steady.sort(key=lambda entrant: costs_m_s[entrant.name])
    classical = [entrant for entrant in steady if getattr(entrant.policy, "classical", False)]
    return [
        entrant
        for entrant in steady
        if costs_m_s[entrant.name] <= _LEADING * min(costs_m_s.values())
        or (classical and entrant is classical[0])
    ]


def with_longer_leaders(
    comparison: Comparison,
    episodes: int,
    workers: Workers,
    store: Store,
    on_progress: Callable[[int, int], None],
) -> Comparison:
    """Fly the leading policies on the next seeds, until each has so many episodes in all.

    One failure in 1,000 is worth as much as a close lead, so it takes more to settle one.
    """
    task, seeds = comparison.task, range(comparison.seeds.stop, comparison.seeds.start + episodes)
    if not seeds:
        return comparison
    leaders, done = _leaders(comparison), itertools.count(1)
    total = len(leaders) * (len(_batches(seeds, _LEADERS_BATCH)) + 1)

    def on_done() -> None:
        on_progress(next(done), total)

    more = fly_all(task, leaders, seeds, workers, store, on_done, _LEADERS_BATCH)
    flown, worst = dict(comparison.episodes), dict(comparison.worst)
    for entrant in leaders:
        if (name := entrant.name) in more.episodes:
            flown[name] = Episodes.join([flown[name], more.episodes[name]])
            worst[name] = entrant.pilot.history(task, worst_seed(flown[name]))
    unbroken = [entrant for entrant in comparison.entrants if entrant.name not in more.errors]
    errors = comparison.errors | more.errors
    return dataclasses.replace(
        comparison, entrants=unbroken, episodes=flown, worst=worst, errors=errors
    )
