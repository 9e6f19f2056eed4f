"""How a deviation moves the closest approach to the Moon, to first order."""

import functools

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.envs import Model, Task

_NUDGE = 1e-5  # in time, for the acceleration at perilune


def _at_perilune(model: Model, rows: Array) -> Array:
    """The gauges of the perilunes within these rows, by the deviation at each row's start."""
    shares, nudges = (
        model.perilunes_s[rows] / model.durations_s[rows],
        _NUDGE / model.durations[rows],
    )
    states, matrices = model.partway(rows, shares)
    after, before = (model.partway(rows, shares + side * nudges)[0] for side in (1, -1))
    acceleration = (after - before)[:, 3:] / (2 * _NUDGE)
    position, velocity = states[:, :3] - [1 - model.system.mass_ratio, 0, 0], states[:, 3:]
    rise = (velocity**2 + position * acceleration).sum(axis=1, keepdims=True)
    time = -np.hstack([velocity, position]) / rise
    radius = np.hstack([position, 0 * position]) / np.linalg.norm(position, axis=1, keepdims=True)
    crossing = np.eye(6)[3] + acceleration[:, :1] * time
    return np.stack([time, radius, crossing], axis=1) @ matrices


@functools.lru_cache(maxsize=8)
def perilune_gauges(model: Model) -> Array:
    """G[k] such that G[k] z is the change in the time, the radius and the rotating frame's vx of
    the last perilune before row k, for a spacecraft that has coasted since."""
    holders = np.flatnonzero((model.perilune_steps == 0) & (model.durations > 0))
    at_start = dict(zip(holders.tolist(), _at_perilune(model, holders), strict=True))
    gauges, inverses = np.zeros((len(model), 3, 6)), np.linalg.inv(model.state_matrices)
    for k in [*range(len(model))] * 2 if model.is_ring else range(len(model) - 1):
        gauges[model.next_rows[k]] = at_start.get(k, gauges[k]) @ inverses[k]
    return gauges


def perilune_bounds(task: Task, model: Model, rows: Array, lengths: Array) -> Array | None:
    """For stages of these lengths from these rows: two gauges by the deviation at the stage's end,
    which the corridor holds within its own radius. They are zero if the stage has no perilune."""
    if not task.config.bounds_perilune:
        return None
    scaled, ends = task.scaled, model.ahead(rows, lengths)
    passed = np.append(0, np.cumsum(model.perilune_steps == 0))
    scales = scaled.corridor / np.array([scaled.perilune_time, scaled.perilune_radius])
    return (
        perilune_gauges(model)[ends, :2]
        * scales[:, None]
        * (passed[ends] > passed[rows])[:, None, None]
    )


def corridor_gauges(task: Task) -> Array:
    """By the deviation at each row, as shares of their bounds: six rows whose norm is bounded, and
    two for the time and radius of a perilune in the step before."""
    model, gauges = task.model, np.zeros((len(task.model), 8, 6))
    gauges[:, : task.scaled.norm_size] = np.eye(task.scaled.norm_size, 6)
    rows = np.flatnonzero(model.durations)
    if (bounds := perilune_bounds(task, model, rows, np.ones(len(rows), int))) is not None:
        gauges[model.next_rows[rows], 6:] = bounds
    return gauges / task.scaled.corridor
