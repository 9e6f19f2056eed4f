"""What scores support: their intervals, their paired differences, and the order of a ranking."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.evaluation.ranking.statistics import (
    RareEvent,
    Statistic,
    interquartile_mean,
    mean,
    mean_with_rare_events,
)
from cislunar_env.evaluation.score import Episodes


def _failures(own: Episodes, marked: Array, charge_m_s: float, sign: int = 1) -> RareEvent:
    """A failure adds the charge. If it comes early, it also saves the fuel of a success."""
    saved_m_s = own.score_m_s[own.is_success].mean() if own.is_success.any() else 0.0
    return RareEvent(marked, *sorted([sign * charge_m_s, sign * (charge_m_s - saved_m_s)]))


def score(own: Episodes, charge_m_s: float) -> Statistic:
    return mean_with_rare_events(own.score_m_s, [_failures(own, ~own.is_success, charge_m_s)])


def ranking_score(own: Episodes, charge_m_s: float) -> Statistic:
    """`Episodes.ranking_score_m_s`, with its interval."""
    capped = dataclasses.replace(own, score_m_s=own.capped_scores_m_s(charge_m_s))
    return at_most(score(capped, charge_m_s), charge_m_s)


def at_most(estimate: Statistic, charge_m_s: float) -> Statistic:
    """The same estimate of a ranking score, which cannot exceed the charge."""
    value, *ends = estimate
    low, high = (None if end is None else min(end, charge_m_s) for end in ends)
    return Statistic(min(value, charge_m_s), low, high)


def across_runs(ranking_scores_m_s: Sequence[float], charge_m_s: float) -> Statistic | None:
    """The interquartile mean of several training runs."""
    middle = interquartile_mean(ranking_scores_m_s)
    return middle and at_most(middle, charge_m_s)


def times_optimum(own: Episodes, optima_m_s: Array, charge_m_s: float) -> Statistic | None:
    """The score over the optimum, on those of the first episodes whose optimum is known."""
    own = own.first(len(optima_m_s))
    known = np.isfinite(optima_m_s)
    if not (optima_m_s[known] > 0).any():
        return None
    scores_m_s, optimum_m_s = own.score_m_s[known], optima_m_s[known].mean()
    ratio = float(scores_m_s.mean() / optimum_m_s)
    failures = _failures(own, ~own.is_success[known], charge_m_s)
    _, low, high = mean_with_rare_events(scores_m_s - ratio * optima_m_s[known], [failures])
    if low is None or high is None:
        return Statistic(ratio, None, None)
    return Statistic(ratio, ratio + low / optimum_m_s, ratio + high / optimum_m_s)


def times_floor(own: Statistic, floors_m_s: Array) -> Statistic | None:
    """The floor is known for fewer seeds than the score, so their errors are added unpaired."""
    if not ((floor := mean(floors_m_s)) and floor.value > 0):
        return None
    ratio = own.value / floor.value
    if own.low is None or own.high is None or floor.high is None:
        return Statistic(ratio, None, None)
    margins_m_s = own.value - own.low, own.high - own.value
    below, above = np.hypot(margins_m_s, ratio * (floor.high - floor.value)) / floor.value
    return Statistic(ratio, float(ratio - below), float(ratio + above))


class Difference(NamedTuple):
    """One policy's score less another's, in m/s, on the episodes that both flew.

    `fuel` and `failures` add up to `whole`.

    Attributes:
        whole: The difference.
        fuel: Its part from the episodes in which both succeed, terminal cost included.
        failures: Its part from all others.
        episodes: How many there are in all.
        only_first_fails: The count of such episodes.
        only_second_fails: Likewise.
    """

    whole: Statistic
    fuel: Statistic
    failures: Statistic
    episodes: int
    only_first_fails: int
    only_second_fails: int


def difference(first: Episodes, second: Episodes, charge_m_s: float) -> Difference:
    count = min(len(first.seed), len(second.seed))
    first, second = first.first(count), second.first(count)
    differences_m_s = first.score_m_s - second.score_m_s
    both = first.is_success & second.is_success
    lone_failures = [
        _failures(first, second.is_success & ~both, charge_m_s),
        _failures(second, first.is_success & ~both, charge_m_s, sign=-1),
    ]
    fuel = mean(np.where(both, differences_m_s, 0.0))
    assert fuel is not None
    return Difference(
        mean_with_rare_events(differences_m_s, lone_failures),
        fuel,
        mean_with_rare_events(np.where(both, 0.0, differences_m_s), lone_failures),
        count,
        *(int(event.happened.sum()) for event in lone_failures),
    )


def standing(score_m_s: float, success_rate: float, charge_m_s: float) -> tuple[float, ...]:
    """Policies rank by this, the lowest first. It is the score, if that is below the charge.

    Giving up at once scores the charge. Among policies that do no better, success comes first.
    """
    if score_m_s < charge_m_s:
        return (score_m_s,)
    return charge_m_s, -success_rate, score_m_s


def standing_of(own: Episodes, charge_m_s: float) -> tuple[float, ...]:
    """No success counts for more than the charge, so no episode is better failed than flown."""
    if (mean_m_s := float(own.capped_scores_m_s(charge_m_s).mean())) < charge_m_s * (1 - 1e-12):
        return (mean_m_s,)
    return charge_m_s, -float(own.is_success.mean()), float(own.score_m_s.mean())
