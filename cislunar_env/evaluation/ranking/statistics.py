"""Means with 95% intervals, over episodes and over training seeds."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.dynamics.system import YEAR_DAYS
from cislunar_env.evaluation.rollout import RolloutResults

MIN_RUNS = 4  # with fewer, no interval holds 95% unless the runs are Gaussian, which they are not


class Statistic(NamedTuple):
    """A value and its 95% interval. Too few samples give no interval."""

    value: float
    low: float | None
    high: float | None


def as_dict(statistic: Statistic | None) -> dict[str, Any] | None:
    """As the JSON files hold one."""
    return statistic._asdict() if statistic else None


def per_episode(episodes: RolloutResults) -> dict[str, Array]:
    """The costs that results report, under their names in JSON and TensorBoard."""
    return {
        "delta_v_m_s": episodes.delta_v_m_s,
        "delta_v_m_s_per_year": episodes.delta_v_m_s * YEAR_DAYS / episodes.days,
        "active_percent": 100 * episodes.active_fraction,
        "max_deviation_km": episodes.max_deviation_km,
        "max_thrust_um_s2": 1e6 * episodes.max_thrust_m_s2,
        "burns": episodes.burns,
    }


def _student(value: float, residuals: Array, count: int) -> Statistic:
    """Student's interval for a mean of `count` samples, from their residuals."""
    from scipy.special import stdtrit  # slow to import

    if count < 2:
        return Statistic(float(value), None, None)
    half = stdtrit(count - 1, 0.975) * np.sqrt(np.square(residuals).sum() / (count * (count - 1)))
    return Statistic(float(value), float(value - half), float(value + half))


def mean(values: Array) -> Statistic | None:
    return _student(values.mean(), values - values.mean(), len(values)) if len(values) else None


class RareEvent(NamedTuple):
    """Something that moves an episode's value far more than its usual scatter, such as a failure.

    Attributes:
        happened: Marks the episodes in which it did.
        least: The change in the value to expect of it, at the least.
        most: And at the most.
    """

    happened: Array
    least: float
    most: float


def _exact_rate(count: int, trials: int) -> tuple[float, float]:
    """Clopper and Pearson's interval, which covers any rate at least 95% of the time."""
    from scipy.special import betaincinv  # slow to import

    low = betaincinv(count, trials - count + 1, 0.025) if count else 0.0
    high = betaincinv(count + 1, trials - count, 0.975) if count < trials else 1.0
    return float(low), float(high)


def mean_with_rare_events(values: Array, events: Sequence[RareEvent]) -> Statistic:
    """A mean whose interval also allows for the events that these episodes happened to miss.

    Each event, of rate p and size J, adds p J to the mean. Its rate gets an exact interval, and the
    rest of the values get Student's. The margins on each side then add in squares (Zou and Donner,
    Statistics in Medicine 27, 2008).
    """
    count, value = len(values), float(values.mean())
    if count < 2:
        return Statistic(value, None, None)
    usual = ~np.any([event.happened for event in events], axis=0)
    rest, below, above = values.astype(float), [], []
    for happened, *sizes in events:
        if happened.any() and usual.any():
            sizes.append(values[happened].mean() - values[usual].mean())
            rest[happened] -= sizes[-1]
        rate_errors = np.subtract(_exact_rate(int(happened.sum()), count), happened.mean())
        shifts = np.outer(rate_errors, sizes)
        below.append(shifts.min())
        above.append(shifts.max())
    scatter = _student(0.0, rest - rest.mean(), count).high or 0.0
    low, high = (float(np.linalg.norm([scatter, *side])) for side in (below, above))
    return Statistic(value, value - low, value + high)


def _binomial_quantile(share: float, trials: int, chance: float) -> int:
    """scipy.stats has this and Wilson's interval too, but takes a second to import."""
    from scipy.special import bdtr  # slow to import

    return int(np.searchsorted(bdtr(np.arange(trials + 1), trials, chance), share))


def percentile_99(values: Array) -> Statistic | None:
    """With the interval between two order statistics, which needs 368 samples."""
    if not len(values):
        return None
    ordered, value = np.sort(values), float(np.percentile(values, 99))
    low, high = (_binomial_quantile(share, len(values), 0.99) for share in (0.025, 0.975))
    if high >= len(values):
        return Statistic(value, None, None)
    return Statistic(value, float(ordered[low - 1]), float(ordered[high]))


def ratio_of_means(above: Array, below: Array) -> Statistic | None:
    """Of paired samples, with the delta method's interval."""
    if not (below > 0).any():
        return None
    ratio = above.sum() / below.sum()
    return _student(ratio, (above - ratio * below) / below.mean(), len(above))


def interquartile_mean(values: Sequence[float]) -> Statistic | None:
    """The mean of the middle half, which one lucky or failed training seed does not move.

    The interval is Tukey and McLaughlin's for a trimmed mean. Alone it covers 92% of skewed cases,
    so it is widened to include the median's, which holds for any distribution.
    """
    if not (count := len(values)):
        return None
    ordered, cut = np.sort(values), count // 4
    middle = ordered[cut : count - cut]
    winsorised = ordered.clip(middle[0], middle[-1])
    value, low, high = _student(middle.mean(), winsorised - winsorised.mean(), len(middle))
    if count < MIN_RUNS or low is None or high is None:
        return Statistic(value, None, None)
    outside = max(_binomial_quantile(0.025, count, 0.5) - 1, 0)
    return Statistic(
        value, float(min(low, ordered[outside])), float(max(high, ordered[-1 - outside]))
    )


def success_rate(is_success: Array) -> Statistic:
    """With Wilson's interval, which stays honest at 0% and 100% where Student's does not."""
    from scipy.special import ndtri  # slow to import

    count, rate, z = len(is_success), float(is_success.mean()), float(ndtri(0.975))
    denominator = 2 * (count + z**2)
    centre = (2 * count * rate + z**2) / denominator
    reach = z / denominator * math.sqrt(4 * count * rate * (1 - rate) + z**2)
    return Statistic(rate, centre - reach if rate > 0 else 0.0, centre + reach if rate < 1 else 1.0)
