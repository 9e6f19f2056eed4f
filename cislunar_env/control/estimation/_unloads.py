"""What momentum unloads add to the deviation's covariance."""

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from cislunar_env._arrays import Array
from cislunar_env.dynamics.system import DAY_S
from cislunar_env.envs import Model, Task

_SAMPLES_A_REVOLUTION, _SAMPLES_A_PERILUNE = 48, 12

Noise = Callable[[int, Array], Array]  # of a step, and each episode's node at it


def _middles(count: int) -> Array:
    return (np.arange(count) + 0.5) / count


def _perilune_offsets_s(window_s: float) -> Array:
    return window_s * (2 * _middles(_SAMPLES_A_PERILUNE) - 1) if window_s else np.empty(0)


def _kicked(model: Model, nodes: Array, shares: Array) -> Array:
    """The covariance at these nodes' ends after a kick of 1 m/s on each axis, part of the way."""
    to_end = model.state_matrices[nodes] @ np.linalg.inv(model.partway(nodes, shares)[1])
    response = to_end[..., 3:] / model.impulse_prices_m_s[nodes, None, None]
    return response @ response.mT


@functools.lru_cache(maxsize=8)
def _for_unit_kicks(model: Model, perilune_s: float) -> tuple[Array, Array]:
    """Tables [node, moment]: for moments spread over the step, and for those near perilune."""
    nodes = np.flatnonzero(model.durations)
    shares = _middles(math.ceil(_SAMPLES_A_REVOLUTION / model.steps_per_revolution))
    offsets_s = _perilune_offsets_s(perilune_s)
    regular = np.zeros((len(model), len(shares), 6, 6))
    near = np.zeros((len(model), len(offsets_s), 6, 6))
    for moment, share in enumerate(shares):
        regular[nodes, moment] = _kicked(model, nodes, share)
    for moment, offset_s in enumerate(offsets_s):
        share = (model.perilunes_s[nodes] + offset_s) / model.durations_s[nodes]
        within = (share > 0) & (share < 1)
        near[nodes[within], moment] = _kicked(model, nodes[within], share[within])
    return regular, near


def _tables(task: Task) -> tuple[Array, Array]:
    faults = task.config.faults
    regular, near = _for_unit_kicks(task.model, faults.momentum_unload_perilune_hours * 3600)
    variance = faults.momentum_unload_m_s**2
    return variance * regular, variance * near


def unload_noise(task: Task, nodes: Array | None = None, after: ArrayLike = 0.0) -> Array:
    """Over each node's step, on average over the times at which unloads may come.

    Args:
        task: The task.
        nodes: By default all of them.
        after: For each of those, the share of its step to leave out at the start.
    """
    model, faults = task.model, task.config.faults
    nodes = np.arange(len(model)) if nodes is None else nodes
    if not faults.momentum_unload_m_s:
        return np.zeros((len(nodes), 6, 6))
    regular, near = (table[nodes] for table in _tables(task))
    after, durations_s = np.reshape(after, (-1, 1)), model.durations_s[nodes, None]
    offsets_s = _perilune_offsets_s(faults.momentum_unload_perilune_hours * 3600)
    regular = regular * (_middles(regular.shape[1]) > after)[:, :, None, None]
    near = (
        near * (model.perilunes_s[nodes, None] + offsets_s > after * durations_s)[:, :, None, None]
    )
    expected = durations_s / (faults.momentum_unload_interval_days * DAY_S)
    return regular.mean(axis=1) * expected[:, :, None] + near.sum(axis=1) / _SAMPLES_A_PERILUNE


def _regular_kicks(
    durations_s: Array, moments: int, interval_s: float, random: np.random.Generator
) -> Array:
    """[step, moment]: how many unloads one episode has then. There is one in each interval."""
    steps = len(durations_s)
    clock_s = np.append(0, durations_s.cumsum())
    ends_s = np.interp(np.arange(steps * moments + 1) / moments, np.arange(steps + 1), clock_s)
    whole, part = np.divmod(ends_s / interval_s, 1)
    intervals, which = np.unique(whole, return_inverse=True)
    come_so_far = whole + (random.random(len(intervals))[which] < part)
    return np.diff(come_so_far).reshape(steps, moments)


def drawn_unload_noise(task: Task, nodes: Array, random: np.random.Generator) -> Noise | None:
    """For episodes that pass these `nodes`, each with its own draw of the times of its unloads."""
    faults, model = task.config.faults, task.model
    if not faults.momentum_unload_m_s:
        return None
    regular, near = _tables(task)
    moments, steps = regular.shape[1], nodes.shape[1]
    interval_s = faults.momentum_unload_interval_days * DAY_S
    durations_s = model.durations_s[nodes]
    kicks = np.array([_regular_kicks(own, moments, interval_s, random) for own in durations_s])
    # The steps around one perilune share the draw of the step that holds it.
    holders = (np.arange(steps) + model.perilune_steps[nodes]) % steps
    picks = np.take_along_axis(random.integers(_SAMPLES_A_PERILUNE, size=nodes.shape), holders, 1)

    def noise(step: int, node: Array) -> Array:
        added = np.einsum("km,kmij->kij", kicks[:, step], regular[node])
        return added + near[node, picks[:, step]] if near.size else added

    return noise
