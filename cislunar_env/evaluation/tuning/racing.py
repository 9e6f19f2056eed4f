"""Searching a slow policy's settings one at a time, by races on the tuning seeds.

A challenger differs from the leader in one setting, and flies the same episodes. It is dropped as
soon as the paired difference of their scores shows that it gains nothing, so most episodes go to
the close races.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.control import Policy
from cislunar_env.envs import Task
from cislunar_env.evaluation.ranking.comparison import BATCH
from cislunar_env.evaluation.score import Episodes, evaluate, failure_charge_m_s
from cislunar_env.evaluation.seeds import TUNING
from cislunar_env.evaluation.store import Store
from cislunar_env.evaluation.workers import Job, Workers

Choice = dict[str, Any]  # a value for each setting

_LEAST_GAIN = 0.001  # of the score
# After so many heats in all: the lead that keeps a challenger in the race, and the one that wins
# it, in standard errors of the difference.
_RULES = {1: (-0.3, math.inf), 3: (0.5, 2.5), 6: (1.0, 1.0)}
# A failure rate of 0.1% outweighs most gains, and a race is too short to show it. So under random
# errors a near miss counts as part of a failure: half at the corridor's edge, and less by a factor
# of e for each such share of the corridor that it left unused.
_NEAR_MISS, _NEAR_MISS_WIDTH = 0.5, 0.025
_FINAL_HEATS = range(6, 14)  # of fresh episodes, for the winner's record


def _fly(build: Callable[[Choice], Policy], choice: Choice, task: Task, seeds: range) -> Episodes:
    return evaluate(build(choice), task, seeds)


def _neighbour(values: Sequence[Any], value: Any, places: int) -> Any:
    """The one so many places from `value`, which need not be among these, or else the last."""
    if value in values:
        here = values.index(value)
    else:
        here = min(range(len(values)), key=lambda i: abs((values[i] or 0) - value))
    return values[min(max(here + places, 0), len(values) - 1)]


@dataclass
class Race:
    """A search in progress.

    Attributes:
        task: The task to fly.
        build: Makes the policy for a choice of settings.
        leader: The best choice so far.
        episodes: Those of a first heat.
        workers: Where the episodes fly.
        store: Keeps them, so that an interrupted search goes over its old ground at once.
    """

    task: Task
    build: Callable[[Choice], Policy]
    leader: Choice
    episodes: int
    workers: Workers
    store: Store
    _flown: dict[tuple[str, range], Episodes] = field(default_factory=dict)

    def sweep(self, values: Mapping[str, Sequence[Any]], places: int) -> bool:
        """Move each setting so many places among its values, either way, for as long as that gains.

        Returns whether any has moved.
        """
        before = self.leader
        for name, ladder in values.items():
            moves = [places, -places]
            while moves:
                nearby = {move: _neighbour(ladder, self.leader[name], move) for move in moves}
                moves = [move for move in moves if nearby[move] != self.leader[name]]
                challengers = [self.leader | {name: nearby[move]} for move in moves]
                if (winner := self._winner(challengers)) is None:
                    break
                self.leader, moves = challengers[winner], [int(math.copysign(1, moves[winner]))]
        return self.leader != before

    def record(self) -> Episodes:
        """The leader's episodes on seeds that played no part in choosing it."""
        return self._episodes([self.leader], _FINAL_HEATS)[0]

    def _winner(self, challengers: list[Choice]) -> int | None:
        """The one that beats the leader by most, if any does."""
        running = list(range(len(challengers)))
        for heats, (staying, winning) in _RULES.items():
            if not running:
                break
            choices = [self.leader, *(challengers[i] for i in running)]
            leading, *others = map(self._losses_m_s, self._episodes(choices, range(heats)))
            gains = (leading - np.array(others)) / max(leading.mean(), 1e-12)
            excess = gains.mean(axis=1) - _LEAST_GAIN
            errors = gains.std(axis=1) / math.sqrt(len(leading))
            best = int(excess.argmax())
            if excess[best] > winning * max(errors[best], 1e-12):
                return running[best]
            running = [running[i] for i in np.flatnonzero(excess > staying * errors)]
        return None

    def _losses_m_s(self, flown: Episodes) -> Array:
        if self.task.config.perfect_knowledge:
            return flown.score_m_s
        unused = np.where(flown.is_success, 1 - flown.corridor_share, np.inf)
        risks = _NEAR_MISS * np.exp(-unused / _NEAR_MISS_WIDTH)
        return flown.score_m_s + risks * failure_charge_m_s(self.task)

    def _episodes(self, choices: list[Choice], heats: range) -> list[Episodes]:
        batches = []
        for heat in heats:
            seeds = range(TUNING + heat * self.episodes, TUNING + (heat + 1) * self.episodes)
            batches += [seeds[first : first + BATCH] for first in range(0, len(seeds), BATCH)]
        jobs = {}
        for choice in choices:
            for seeds in batches:
                if (key := (repr(choice), seeds)) not in self._flown:
                    job = Job(functools.partial(_fly, self.build, choice, self.task, seeds))
                    jobs[key] = self.store.kept(Episodes, job, (self.task.config.plain(), key))
        self._flown |= zip(jobs, self.workers.map(list(jobs.values())), strict=True)
        return [Episodes.join([self._flown[repr(c), seeds] for seeds in batches]) for c in choices]
