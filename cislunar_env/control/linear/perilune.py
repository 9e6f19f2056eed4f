"""How a deviation moves the closest approach to the Moon, to first order."""

import functools

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.envs import Model, Task
from cislunar_env.envs.reference.model import orbit_by_orbit

_NUDGE = 1e-5  # in time, for the acceleration at perilune


def _at_perilune(model: Model, nodes: Array) -> Array:
    """The sensitivities of the perilunes within these nodes' steps, by z at each step's start.

    Perilune is where r . v = 0, for the position r from the Moon. So a change (dr, dv) there gives

        dt = -(v . dr + r . dv) / (v . v + r . a),    d|r| = r . dr / |r|,    dvx = dv_x + a_x dt
    """
    shares = model.perilunes_s[nodes] / model.durations_s[nodes]
    nudges = _NUDGE / model.durations[nodes]
    states, matrices = model.partway(nodes, shares)
    after, _ = model.partway(nodes, shares + nudges)
    before, _ = model.partway(nodes, shares - nudges)
    r = states[:, :3] - [1 - model.system.mass_ratio, 0, 0]
    v = states[:, 3:]
    a = (after - before)[:, 3:] / (2 * _NUDGE)
    time = -np.hstack([v, r]) / (v**2 + r * a).sum(axis=1, keepdims=True)
    radius = np.hstack([r, np.zeros_like(v)]) / np.linalg.norm(r, axis=1, keepdims=True)
    vx = np.eye(6)[3] + a[:, :1] * time
    return np.stack([time, radius, vx], axis=1) @ matrices


def _sensitivities(model: Model) -> Array:
    holders = np.flatnonzero((model.perilune_steps == 0) & (model.durations > 0))
    within_step = dict(zip(holders.tolist(), _at_perilune(model, holders), strict=True))
    sensitivities = np.zeros((len(model), 3, 6))
    inverses = np.linalg.inv(model.state_matrices)
    # A second lap brings a periodic orbit's perilune round to the nodes before it.
    order = [*range(len(model))] * 2 if model.is_periodic else range(len(model) - 1)
    for k in order:
        sensitivities[model.next_nodes[k]] = within_step.get(k, sensitivities[k]) @ inverses[k]
    return sensitivities


@functools.lru_cache(maxsize=8)
def perilune_sensitivities(model: Model) -> Array:
    """How a deviation at each node relates to the last closest approach to the Moon.

    Args:
        model: A task's model.

    Returns:
        The matrices G, of shape (nodes, 3, 6). For a spacecraft that has coasted since that
        perilune, G[k] z is the change in its time, in its radius and in its vx along the rotating
        frame. All are nondimensional.

    Example:
        >>> perilune_sensitivities(load_task("nrho-ops").model).shape
        (15, 3, 6)
    """
    return orbit_by_orbit(_sensitivities, model)


def perilune_constraints(task: Task, model: Model, nodes: Array, lengths: Array) -> Array | None:
    """The constraint matrices on perilune, for stages of these lengths from these nodes.

    Each has two rows g, for the time and the radius, with the bound |g z| <= corridor on z at the
    stage's end. They are zero if the stage has no perilune, and None if the task has no such bound.
    """
    if not task.config.bounds_perilune:
        return None
    scaled = task.scaled
    ends = model.ahead(nodes, lengths)
    perilunes_before = np.append(0, np.cumsum(model.perilune_steps == 0))
    passes_one = perilunes_before[ends] > perilunes_before[nodes]
    scales = scaled.corridor / np.array([scaled.perilune_time, scaled.perilune_radius])
    return perilune_sensitivities(model)[ends, :2] * scales[:, None] * passes_one[:, None, None]


def corridor_constraints(task: Task) -> Array:
    """The matrices from z at each node to shares of the corridor's bounds.

    The norm of the first six rows is bounded by 1. So is each of the last two, which are the time
    and the radius of a perilune in the step before.
    """
    model, norm_size = task.model, task.scaled.norm_size
    constraints = np.zeros((len(model), 8, 6))
    constraints[:, :norm_size] = np.eye(norm_size, 6)
    nodes = np.flatnonzero(model.durations)
    on_perilune = perilune_constraints(task, model, nodes, np.ones(len(nodes), int))
    if on_perilune is not None:
        constraints[model.next_nodes[nodes], 6:] = on_perilune
    return constraints / task.scaled.corridor
