"""What one network needs, to set the gain law on any halo. Each function takes a single orbit."""

import numpy as np
from scipy.linalg import expm

from cislunar_env._arrays import Array
from cislunar_env.envs import Model, Task

ORBIT_INPUTS = 12
# A halo's modes, in their order.
_UNSTABLE, _STABLE, _CENTRE, _CENTRE_PARTNER, _SHIFT, _DRIFT = range(6)
_USUAL_GROWTH_RATE = 1.6  # per unit of time


def apolune_node(model: Model) -> int:
    """The node of the first revolution that is farthest from the Moon."""
    from_moon = model.states[: model.steps_per_revolution, :3] - [1 - model.system.mass_ratio, 0, 0]
    return int(np.linalg.norm(from_moon, axis=1).argmax())


def carried_modes(task: Task) -> Array:
    """In the ephemeris, matrices like `to_modes` whose neutral rows are carried from each apolune.

    The model's own take those rows from the periodic orbit at the same phase. At a sharp perilune,
    a small shift in time can then make them all but parallel, and the modes huge.
    """
    model, steps = task.model, task.model.steps_per_revolution
    neutral = slice(2 * model.unstable_count, 6)
    turn = expm(task.modes.exponent_matrix[neutral, neutral] * task.orbit.period / steps)
    to_modes, apolune = np.array(model.to_modes), apolune_node(model)
    inverses = np.linalg.inv(model.state_matrices)
    for node in range(1, len(model)):
        if node % steps != apolune:
            to_modes[node, neutral] = turn @ to_modes[node - 1, neutral] @ inverses[node - 1]
    return to_modes


def _mode_rates(model: Model, to_modes: Array) -> Array:
    """How fast each mode feeds each other, per unit of time. The median skips each lap's end."""
    moving = np.flatnonzero(model.durations)
    later, now = to_modes[model.next_nodes[moving]], to_modes[moving]
    steps = later @ model.state_matrices[moving] @ np.linalg.inv(now)
    return np.median((steps - np.eye(6)) / model.durations[moving, None, None], axis=0)


def common_signs(model: Model) -> Array:
    """Signs for the modes, by node, with which they mean the same on every halo.

    At apolune the first two point along x, and the shift along the motion. The centre pair turns
    one way, and the drift feeds the shift.
    """
    node, rates = apolune_node(model), _mode_rates(model, model.to_modes)
    directions, signs = model.from_modes[node], np.ones(6)
    signs[[_UNSTABLE, _STABLE]] = directions[0, [_UNSTABLE, _STABLE]]
    signs[_CENTRE_PARTNER] = rates[_CENTRE, _CENTRE_PARTNER]
    signs[_SHIFT] = directions[:3, _SHIFT] @ model.states[node, 3:]
    signs[_DRIFT] = signs[_SHIFT] * rates[_SHIFT, _DRIFT]
    return np.tile(np.where(signs < 0, -1.0, 1.0), (len(model), 1))


def orbit_features(model: Model, modes: Array, pushes: Array) -> Array:
    """Further inputs of the network, by node, in numbers of about 1.

    They are the rates of growth, of the centre pair's turn and of the drift; how cheaply a burn
    changes each neutral mode; and how a burn along the push direction moves each of the others.

    Args:
        model: The orbit.
        modes: The law's matrices from z to its scaled modes.
        pushes: Its push directions.
    """
    rates = _mode_rates(model, modes)
    growth = rates[_UNSTABLE, _UNSTABLE] - _USUAL_GROWTH_RATE
    steady = [2 * growth, 2 * rates[_CENTRE, _CENTRE_PARTNER], 4 * rates[_SHIFT, _DRIFT]]
    influence = modes[:, :, 3:]
    strengths = np.linalg.norm(influence, axis=2)
    cheapness = np.log(strengths[:, _CENTRE:] / strengths[:, _UNSTABLE].mean())
    along_push = np.einsum("kij,kj->ki", influence, pushes) / strengths
    features = [np.tile(steady, (len(model), 1)), cheapness, along_push[:, _STABLE:]]
    return np.arcsinh(np.hstack(features))
