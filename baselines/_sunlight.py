"""The linear model's response to solar pressure."""

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.dynamics._kepler import acceleration_scale
from cislunar_env.envs import Task
from cislunar_env.envs._records import SUN


def nominal_sunlight(task: Task, observations: Array) -> Array:
    """The in-plane acceleration that the observed Sun gives at the task's nominal pressure."""
    return observations[:, SUN : SUN + 2] * -task._rules["solar_pressure"]


def _rotations(angles: Array) -> Array:
    cos, sin = np.cos(angles), np.sin(angles)
    return np.array([[cos, -sin], [sin, cos]]).transpose(2, 0, 1)


def sunlight_matrices(task: Task) -> Array:
    """d z[k+1] / d sunlight at the step's start, with the Sun held at its mid-step direction."""
    table = task._table
    half_turn = _rotations(table.rows["sun_turn"] / 2)
    scale = acceleration_scale(table.rows["time"], task.system.eccentricity)[:, None, None]
    return table.control_matrices[:, :, :2] @ half_turn / scale


def forced_response(task: Task) -> Array:
    """X[k] such that z = X[k] s is the bounded motion under a turning sunlight acceleration s.

    That motion needs no fuel, so a policy does better to hold it than to fight it.
    """
    turns = np.exp(1j * task._table.rows["sun_turn"])
    forcing = sunlight_matrices(task) @ np.array([1, -1j])
    # Written as z = Re(w[k] (sx + i sy)), each step maps w to (A w + forcing) / turn.
    maps = [np.eye(6, 7, dtype=complex)]
    for matrix, push, turn in zip(task._table.state_matrices, forcing, turns, strict=True):
        maps.append((matrix @ maps[-1] + np.outer(push, np.eye(7)[6])) / turn)
    first = np.linalg.lstsq(np.eye(6) - maps[-1][:, :6], maps[-1][:, 6])[0]
    response = np.array(maps[:-1]) @ np.append(first, 1)
    return np.stack([response.real, -response.imag], axis=-1)


def estimated_forced_response(task: Task) -> Array:
    """X[age, k]: that motion as the navigation estimate shows it, `age` steps after a fix.

    The estimate is carried forward without sunlight, so it leaves the true motion until the next.
    """
    responses, back = [forced_response(task)], _rotations(-task._table.rows["sun_turn"])
    for _ in range(1, task._rules["fix_interval"][0]):
        responses.append(np.roll(task._table.state_matrices @ responses[-1] @ back, 1, axis=0))
    return np.array(responses)
