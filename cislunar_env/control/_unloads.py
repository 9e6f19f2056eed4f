"""What momentum unloads add to the deviation's covariance."""

import functools
import math

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.dynamics.system import DAY_S
from cislunar_env.envs import Model, Task

_SAMPLES_A_REVOLUTION, _SAMPLES_A_PERILUNE = 48, 12


def _middles(count: int) -> Array:
    return (np.arange(count) + 0.5) / count


def _kicked(model: Model, rows: Array, shares: Array) -> Array:
    """The covariance at these rows' ends after a kick of 1 m/s on each axis, part of the way."""
    to_end = model.state_matrices[rows] @ np.linalg.inv(model.partway(rows, shares)[1])
    response = to_end[..., 3:] / model.impulse_prices_m_s[rows, None, None]
    return response @ response.mT


@functools.lru_cache(maxsize=8)
def _for_unit_kicks(model: Model, interval_s: float, perilune_s: float) -> Array:
    rows, noise = np.flatnonzero(model.durations), np.zeros((len(model), 6, 6))
    shares = _middles(math.ceil(_SAMPLES_A_REVOLUTION / model.steps_per_revolution))
    for share in shares:
        expected = model.durations_s[rows] / interval_s / len(shares)
        noise[rows] += _kicked(model, rows, share) * expected[:, None, None]
    for offset_s in perilune_s * (2 * _middles(_SAMPLES_A_PERILUNE) - 1) if perilune_s else ():
        share = (model.perilunes_s[rows] + offset_s) / model.durations_s[rows]
        within = (share > 0) & (share < 1)
        noise[rows[within]] += _kicked(model, rows[within], share[within]) / _SAMPLES_A_PERILUNE
    return noise


def unload_noise(task: Task) -> Array:
    """Over each row's step, on average over the times at which unloads may come."""
    config = task.config
    if not config.momentum_unload_m_s:
        return np.zeros((len(task.model), 6, 6))
    timing = (
        config.momentum_unload_interval_days * DAY_S,
        config.momentum_unload_perilune_hours * 3600,
    )
    return config.momentum_unload_m_s**2 * _for_unit_kicks(task.model, *timing)
