"""The equations of motion as the paper states them, for any leading batch shape.

Equation numbers are those of Nunes, Brás and Batista (ECC 2026).
"""

import numpy as np
from numpy.typing import ArrayLike

from cislunar_env._arrays import Array
from cislunar_env.dynamics.system import System

CORIOLIS = np.array([[0.0, 2.0, 0.0], [-2.0, 0.0, 0.0], [0.0, 0.0, 0.0]])
_Z_AXIS = np.array([0.0, 0.0, 1.0])


def primaries(system: System, position: Array) -> list[tuple[float, Array, Array]]:
    """Each primary's mass, the vector from it to `position`, and that vector's length."""
    mu = system.mass_ratio
    offsets = (position - (-mu, 0.0, 0.0), position - (1 - mu, 0.0, 0.0))
    return [
        (mass, offset, np.linalg.norm(offset, axis=-1, keepdims=True))
        for mass, offset in zip((1 - mu, mu), offsets, strict=True)
    ]


def _pulsation(system: System, time: ArrayLike) -> Array:
    """r / p = 1 / (1 + e cos nu), with a trailing axis."""
    return 1 / (1 + system.eccentricity * np.cos(np.asarray(time)[..., None]))


def potential_gradient(system: System, position: Array, time: ArrayLike = 0.0) -> Array:
    """grad U = (r - sum_i m_i r_i / |r_i|^3) / (1 + e cos nu) - (0, 0, z)."""
    gravity = sum(m * offset / r**3 for m, offset, r in primaries(system, position))
    return _pulsation(system, time) * (position - gravity) - position * _Z_AXIS


def state_derivative(
    system: System, state: ArrayLike, time: ArrayLike = 0.0, control: ArrayLike = 0.0
) -> Array:
    """The right-hand side of the equations of motion, r' = v and v' = Omega v + grad U + u.

    Args:
        system: The two bodies.
        state: A nondimensional state in the rotating frame, or a batch of them.
        time: The true anomaly in radians, which matters only in the ER3BP.
        control: The nondimensional acceleration u by thrust.

    Example:
        >>> at_l2 = [*lagrange_points(EARTH_MOON)[1], 0, 0, 0]
        >>> bool(abs(state_derivative(EARTH_MOON, at_l2)).max() < 1e-9)
        True
    """
    state = np.asarray(state, dtype=float)
    position, velocity = state[..., :3], state[..., 3:]
    acceleration = velocity @ CORIOLIS.T + potential_gradient(system, position, time)
    return np.concatenate([velocity, acceleration + np.asarray(control)], axis=-1)


def jacobian(system: System, state: ArrayLike, time: ArrayLike = 0.0) -> Array:
    """The 6 x 6 Jacobian of the equations of motion, A = [[0, I], [Hessian of U, Omega]].

    Args:
        system: The two bodies.
        state: A nondimensional state in the rotating frame, or a batch of them.
        time: The true anomaly in radians, which matters only in the ER3BP.

    Example:
        >>> jacobian(EARTH_MOON, [1.1437, 0, 0.1575, 0, -0.2219, 0]).shape
        (6, 6)
    """
    position = np.asarray(state, dtype=float)[..., :3]
    hessian = np.eye(3)
    for mass, offset, distance in primaries(system, position):
        outer, r = offset[..., :, None] * offset[..., None, :], distance[..., None]
        hessian = hessian + mass * (3 * outer / r**5 - np.eye(3) / r**3)
    matrix = np.zeros((*position.shape[:-1], 6, 6))
    matrix[..., :3, 3:] = np.eye(3)
    matrix[..., 3:, :3] = _pulsation(system, time)[..., None] * hessian - np.diag(_Z_AXIS)
    matrix[..., 3:, 3:] = CORIOLIS
    return matrix


def jacobi_constant(system: System, state: ArrayLike) -> Array:
    """The Jacobi constant C = 2U - v², which a coast conserves in the CR3BP alone.

    It has no term mu (1 - mu), as in the NASA/JPL catalog of periodic orbits.

    Args:
        system: The two bodies.
        state: A nondimensional state in the rotating frame, or a batch of them.

    Example:
        >>> round(float(jacobi_constant(EARTH_MOON, [1.1437, 0, 0.1575, 0, -0.2219, 0])), 2)
        3.06
    """
    state = np.asarray(state, dtype=float)
    gravity = sum(m / r[..., 0] for m, _, r in primaries(system, state[..., :3]))
    return (state[..., :2] ** 2).sum(-1) + 2 * gravity - (state[..., 3:] ** 2).sum(-1)


def jacobi_gradient(system: System, state: Array) -> Array:
    """The gradient of the Jacobi constant at one state."""
    return 2 * np.concatenate([potential_gradient(system, state[:3]), -state[3:]])


def lagrange_points(system: System) -> Array:
    """The nondimensional positions of the Lagrange points L1 to L5, with one in each row.

    Args:
        system: The two bodies.

    Example:
        >>> round(float(lagrange_points(EARTH_MOON)[1, 0]), 4)
        1.1557
    """
    from scipy.optimize import brentq  # slow to import, and environments never need it

    mu, gap = system.mass_ratio, 1e-9
    brackets = [(-mu + gap, 1 - mu - gap), (1 - mu + gap, 2.0), (-2.0, -mu - gap)]

    def pull(x: float) -> float:
        return potential_gradient(system, np.array([x, 0.0, 0.0]))[0]

    collinear = [(brentq(pull, *bracket, xtol=1e-15), 0.0, 0.0) for bracket in brackets]
    return np.array([*collinear, (0.5 - mu, 0.75**0.5, 0.0), (0.5 - mu, -(0.75**0.5), 0.0)])
