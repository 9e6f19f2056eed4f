"""Timing two things side by side."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Timed = Callable[[], float]  # runs once, and returns its seconds per unit of work


class Measured(NamedTuple):
    measure: str
    value: float | None
    unit: str
    target: float
    at_most: bool
    detail: str
    spread: tuple[float, float] | None = None  # the 10th and 90th percentiles of the rounds

    @property
    def met(self) -> bool | None:
        if self.value is None:
            return None
        return bool(self.value <= self.target if self.at_most else self.value >= self.target)


def at_most(
    target: float, measure: str, rounds: list[float], detail: str, unit: str = "x"
) -> Measured:
    low, median, high = np.percentile(rounds, [10, 50, 90], method="nearest").tolist()
    return Measured(measure, median, unit, target, True, detail, (low, high))


def at_least(target: float, measure: str, rounds: list[float], detail: str) -> Measured:
    return at_most(target, measure, rounds, detail)._replace(at_most=False)


def timed(
    work: Callable[[], object],
    units: float = 1,
    repeats: int = 1,
    clock: Callable[[], float] = time.perf_counter,
) -> Timed:
    def run() -> float:
        began = clock()
        for _ in range(repeats):
            work()
        return (clock() - began) / (units * repeats)

    return run


def race(first: Timed, second: Timed, rounds: int = 41) -> tuple[list[float], float, float]:
    """First over second in each round, and the median of each, after a warm-up round."""
    times = np.array([(first(), second()) for _ in range(rounds + 1)])[1:]
    first_s, second_s = np.median(times, axis=0).tolist()
    return (times[:, 0] / times[:, 1]).tolist(), first_s, second_s
