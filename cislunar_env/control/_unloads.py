"""What momentum unloads add to the deviation's covariance."""

import functools
import math
from collections.abc import Callable

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.dynamics.system import DAY_S
from cislunar_env.envs import Model, Task

_SAMPLES_A_REVOLUTION, _SAMPLES_A_PERILUNE = 48, 12

Noise = Callable[[int, Array], Array]  # of a step, and each episode's row at it


def _middles(count: int) -> Array:
    return (np.arange(count) + 0.5) / count


def _kicked(model: Model, rows: Array, shares: Array) -> Array:
    """The covariance at these rows' ends after a kick of 1 m/s on each axis, part of the way."""
    to_end = model.state_matrices[rows] @ np.linalg.inv(model.partway(rows, shares)[1])
    response = to_end[..., 3:] / model.impulse_prices_m_s[rows, None, None]
    return response @ response.mT


@functools.lru_cache(maxsize=8)
def _for_unit_kicks(model: Model, perilune_s: float) -> tuple[Array, Array]:
    """Tables [row, moment]: for moments spread over the row, and for those around its perilune."""
    rows = np.flatnonzero(model.durations)
    shares = _middles(math.ceil(_SAMPLES_A_REVOLUTION / model.steps_per_revolution))
    offsets_s = perilune_s * (2 * _middles(_SAMPLES_A_PERILUNE) - 1) if perilune_s else ()
    regular, near = (np.zeros((len(model), len(moments), 6, 6)) for moments in (shares, offsets_s))
    for moment, share in enumerate(shares):
        regular[rows, moment] = _kicked(model, rows, share)
    for moment, offset_s in enumerate(offsets_s):
        share = (model.perilunes_s[rows] + offset_s) / model.durations_s[rows]
        within = (share > 0) & (share < 1)
        near[rows[within], moment] = _kicked(model, rows[within], share[within])
    return regular, near


def _tables(task: Task) -> tuple[Array, Array]:
    config = task.config
    regular, near = _for_unit_kicks(task.model, config.momentum_unload_perilune_hours * 3600)
    return config.momentum_unload_m_s**2 * regular, config.momentum_unload_m_s**2 * near


def unload_noise(task: Task) -> Array:
    """Over each row's step, on average over the times at which unloads may come."""
    if not task.config.momentum_unload_m_s:
        return np.zeros((len(task.model), 6, 6))
    regular, near = _tables(task)
    expected = task.model.durations_s / (task.config.momentum_unload_interval_days * DAY_S)
    return regular.mean(axis=1) * expected[:, None, None] + near.sum(axis=1) / _SAMPLES_A_PERILUNE


def drawn_unload_noise(task: Task, rows: Array, random: np.random.Generator) -> Noise | None:
    """For episodes that pass these `rows`, each with its own draw of the times of its unloads."""
    config, model = task.config, task.model
    if not config.momentum_unload_m_s:
        return None
    (regular, near), (count, steps) = _tables(task), rows.shape
    moments, interval_s = regular.shape[1], config.momentum_unload_interval_days * DAY_S
    clocks_s = np.pad(model.durations_s[rows].cumsum(axis=1), ((0, 0), (1, 0)))
    kicks = np.empty((count, steps * moments))
    for own, clock_s in zip(kicks, clocks_s, strict=True):
        # One in each interval: count those that have come by the end of each moment.
        ends = np.interp(np.arange(len(own) + 1) / moments, np.arange(steps + 1), clock_s)
        whole, part = np.divmod(ends / interval_s, 1)
        met, which = np.unique(whole, return_inverse=True)
        own[:] = np.diff(whole + (random.random(len(met))[which] < part))
    perilunes = (np.arange(steps) + model.perilune_steps[rows]) % steps  # their rows share a draw
    picks = np.take_along_axis(random.integers(_SAMPLES_A_PERILUNE, size=rows.shape), perilunes, 1)

    def noise(step: int, row: Array) -> Array:
        added = np.einsum("km,kmij->kij", kicks.reshape(count, steps, -1)[:, step], regular[row])
        return added + near[row, picks[:, step]] if near.size else added

    return noise
