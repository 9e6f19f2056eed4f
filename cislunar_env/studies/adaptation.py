"""What adapting to the sizes of the errors is worth, beside an MPC that is told them."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cislunar_env._errors import InputError
from cislunar_env._version import __version__
from cislunar_env.baselines import MPC
from cislunar_env.baselines.mpc_settings import settings_for
from cislunar_env.control.estimation.adaptive import ADAPTED_SIZES
from cislunar_env.envs import Task
from cislunar_env.envs.loading import variant
from cislunar_env.envs.settings.ranges import Range, is_logarithmic
from cislunar_env.evaluation import Episodes, evaluate
from cislunar_env.evaluation.bounds.floor import told_its_draw
from cislunar_env.evaluation.ranking import claims, statistics
from cislunar_env.evaluation.ranking.comparison import fly_all
from cislunar_env.evaluation.ranking.entrant import Entrant, PolicyError
from cislunar_env.evaluation.ranking.statistics import as_dict
from cislunar_env.evaluation.score import failure_charge_m_s
from cislunar_env.evaluation.store import Store
from cislunar_env.evaluation.workers import Job, Workers
from cislunar_env.studies.comparing import Contest

FORMAT_VERSION = 1
FIXED, TOLD = "fixed mpc", "told mpc"
POINTS = 7  # of each sweep
_FIXED_SHARE = 0.625  # of the way up each range: to assume too little is the worse mistake
_NEVER_TOLD = "thrust_scale"  # no filter takes it as given, so the yardstick estimates it too
_WIDENING = 2.0
_LEAST_SHARE = 0.1  # of a range's top: where a sweep starts that would otherwise reach zero


def _along(key: str, ends: Range, share: float) -> float:
    low, high = ends
    return low * (high / low) ** share if is_logarithmic(key, low) else low + share * (high - low)


def swept_values(key: str, ends: Range) -> list[float]:
    """A logarithmic range goes on to half its bottom and twice its top. Any other doubles."""
    low, high = ends
    if is_logarithmic(key, low):
        return np.geomspace(low / _WIDENING, high * _WIDENING, POINTS).tolist()
    beyond = (_WIDENING - 1) * (high - low) / 2
    return np.linspace(max(low - beyond, _LEAST_SHARE * high), high + beyond, POINTS).tolist()


def _mpc_assuming(task: Task, sizes: dict[str, float]) -> MPC:
    """It has the settings of the task's own MPC, so only what it knows differs."""
    return MPC(variant(task, **sizes), **dict(settings_for(task)))


def _told_flight(task: Task, truth: Task, seeds: range) -> Episodes:
    """The `truth` is the task with a plain size in place of each range."""
    keys = task.config.size_ranges.keys() - {_NEVER_TOLD}
    return evaluate(_mpc_assuming(task, {k: getattr(truth.config, k) for k in keys}), truth, seeds)


def _told_its_own_draw(task: Task, seeds: range) -> Episodes:
    return _told_flight(task, told_its_draw(task, seeds[0]), seeds)


def _costs(episodes: Episodes) -> dict[str, Any]:
    won = episodes.is_success
    return {
        "success_rate": as_dict(statistics.success_rate(won)),
        "delta_v_m_s": as_dict(statistics.mean(episodes.delta_v_m_s[won])),
    }


@dataclass(frozen=True)
class Adaptation:
    """The study of a contest whose task has ranges.

    Attributes:
        contest: The policies, the task and the seeds of the comparison with the yardstick.
        sweep_episodes: How many episodes each point of a sweep has.
    """

    contest: Contest
    sweep_episodes: int

    def __post_init__(self) -> None:
        if not self.contest.task.config.size_ranges:
            raise InputError(
                f"task {self.contest.task.config.name!r} draws no size: give it a range, as in "
                "--set navigation_position_km=[0.25,4]"
            )

    @property
    def job_count(self) -> int:
        """For a bar of progress."""
        return len(self.contest.seeds) + 1 + POINTS * len(self.contest.task.config.size_ranges)

    def _entrants(self) -> list[Entrant]:
        task = self.contest.task
        ranges = task.config.size_ranges
        guess = {k: _along(k, ranges[k], _FIXED_SHARE) for k in ADAPTED_SIZES if k in ranges}
        fixed = _mpc_assuming(task, guess)
        fingerprint = repr((fixed.settings, guess))
        own = Entrant(FIXED, fixed, fixed.method, fingerprint=fingerprint)
        return [own, *map(self.contest.entrant, dict.fromkeys(self.contest.names))]

    def run(self, workers: Workers, store: Store, on_job: Callable[[], None]) -> dict[str, Any]:
        """The contents of adaptation.json."""
        task, seeds, entrants = self.contest.task, self.contest.seeds, self._entrants()
        ranges, charge_m_s = task.config.size_ranges, failure_charge_m_s(task)

        def flown(truth: Task, own_seeds: range) -> dict[str, Episodes]:
            rollouts = fly_all(truth, entrants, own_seeds, workers, store)
            if rollouts.errors:
                raise PolicyError(" ".join(rollouts.errors.values()))
            return rollouts.episodes

        def kept(work: Callable[..., Episodes], *given: Any) -> Job[Episodes]:
            identity = [own.config.plain() if isinstance(own, Task) else own for own in given]
            return store.kept(Episodes, Job(functools.partial(work, *given)), identity)

        def point(key: str, value: float) -> dict[str, Any]:
            medians = {other: getattr(task.config, other) for other in ranges}
            truth = variant(task, **medians | {key: value})
            own_seeds = range(seeds[0], seeds[0] + self.sweep_episodes)
            (told,) = workers.map([kept(_told_flight, task, truth, own_seeds)], on_job)
            every = flown(truth, own_seeds) | {TOLD: told}
            return {"value": value, "policies": {name: _costs(own) for name, own in every.items()}}

        each = [kept(_told_its_own_draw, task, range(seed, seed + 1)) for seed in seeds]
        told = Episodes.join(workers.map(each, on_job))
        rows = [
            {
                "name": name,
                "score_m_s": as_dict(claims.score(own, charge_m_s)),
                "over_told": as_dict(statistics.ratio_of_means(own.score_m_s, told.score_m_s)),
                **_costs(own),
            }
            for name, own in (flown(task, seeds) | {TOLD: told}).items()
        ]
        on_job()
        sweeps = [
            {"key": key, "range": ends, "points": [point(key, v) for v in swept_values(key, ends)]}
            for key, ends in ranges.items()
        ]
        return {
            "format_version": FORMAT_VERSION,
            "cislunar_env": __version__,
            "task": task.flown_settings(),
            "first_seed": seeds[0],
            "episodes": len(seeds),
            "sweep_episodes": self.sweep_episodes,
            "policies": rows,
            "sweeps": sweeps,
        }
