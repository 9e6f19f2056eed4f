"""Means with 95% intervals, over episodes and over training seeds."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.dynamics.system import YEAR_DAYS
from cislunar_env.evaluation.rollout import Episodes

_RESAMPLES = 2000


class Estimate(NamedTuple):
    """A value and its 95% interval. One sample has no interval."""

    value: float
    low: float | None
    high: float | None


def per_episode(episodes: Episodes) -> dict[str, Array]:
    """The costs that results report, under their names in JSON and TensorBoard."""
    return {
        "delta_v_m_s": episodes.delta_v_m_s,
        "delta_v_m_s_per_year": episodes.delta_v_m_s * YEAR_DAYS / episodes.days,
        "active_percent": 100 * episodes.active_fraction,
        "max_deviation_km": episodes.max_deviation_km,
        "max_thrust_um_s2": 1e6 * episodes.max_thrust_m_s2,
    }


def _bootstrap(statistic: Callable[..., Any], *samples: Array) -> Estimate | None:
    """A seeded percentile bootstrap, paired across `samples`."""
    from scipy import stats  # slow to import

    if not len(samples[0]):
        return None
    value = float(statistic(*samples, axis=-1))
    if len(samples[0]) == 1:
        return Estimate(value, None, None)
    batch = max(1, 2_000_000 // len(samples[0]))
    options = {"n_resamples": _RESAMPLES, "batch": batch, "method": "percentile", "rng": 0}
    interval = stats.bootstrap(samples, statistic, paired=True, **options).confidence_interval
    return Estimate(value, float(interval.low), float(interval.high))


def mean(values: Array) -> Estimate | None:
    return _bootstrap(np.mean, values)


def ratio_of_means(above: Array, below: Array) -> Estimate | None:
    if not (below > 0).any():
        return None
    return _bootstrap(lambda a, b, axis: a.sum(axis) / np.maximum(b.sum(axis), 1e-12), above, below)


def interquartile_mean(values: Sequence[float]) -> Estimate | None:
    """The mean of the middle half, which one lucky or failed training seed does not move."""
    from scipy import stats

    return _bootstrap(lambda x, axis: stats.trim_mean(x, 0.25, axis), np.array(values))


def success_rate(is_success: Array) -> Estimate:
    """With Wilson's interval, which stays honest at 0% and 100% where a bootstrap does not."""
    from scipy import stats

    interval = stats.binomtest(int(is_success.sum()), len(is_success)).proportion_ci(
        method="wilson"
    )
    return Estimate(float(is_success.mean()), float(interval.low), float(interval.high))
