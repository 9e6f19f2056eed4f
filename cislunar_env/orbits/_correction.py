"""Differential correction by multiple shooting. It leans on no symmetry of the orbit."""

import contextlib
from collections.abc import Callable

import numpy as np
from scipy.linalg import lstsq

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.dynamics import System, jacobi_constant, propagate, state_derivative
from cislunar_env.dynamics.equations import jacobi_gradient
from cislunar_env.orbits.periodic import PeriodicOrbit, node_times, segments

# Odd, so that an orbit given at its far point has no node at its closest approach, where the
# state is most sensitive.
NODES = 15
_LONGEST_STEP = 0.3
# Most orbits end with defects near 1e-15. Rounding keeps those that graze a primary higher.
_ACCEPTABLE = 1e-9
_ON_PLANE = 1e-6
# A guess good to four digits moves by far less than this: in any component, and relative period.
_SAME_ORBIT = 5e-3

# Picks one member of a family. From (state, period) as 7 numbers, it gives a residual to be made
# zero, and that residual's gradient.
Condition = Callable[[Array], tuple[float, Array]]


class NotConvergedError(InputError):
    """The corrector found no periodic orbit."""


def summary(orbit: PeriodicOrbit) -> Array:
    """(state, period) as 7 numbers."""
    return np.append(orbit.nodes[0], orbit.period)


def on_plane(normal: Array, point: Array) -> Condition:
    return lambda x: (float(normal @ (x - point)), normal)


def with_period(period: float) -> Condition:
    return on_plane(np.eye(7)[6], np.full(7, period))


def with_jacobi(system: System, jacobi: float) -> Condition:
    return lambda x: (
        float(jacobi_constant(system, x[:6])) - jacobi,
        np.append(jacobi_gradient(system, x[:6]), 0.0),
    )


def _phase_condition(guess: PeriodicOrbit) -> list[Condition]:
    """Keep the start from sliding along the orbit: on the x-z plane, if it begins there."""
    state = guess.state
    if abs(state[1]) < _ON_PLANE < abs(state[4]):
        return [on_plane(np.eye(7)[1], np.zeros(7))]
    if guess.system.eccentricity:
        return []  # the primaries' own motion fixes the phase
    flow = state_derivative(guess.system, state)
    return [on_plane(np.append(flow / np.linalg.norm(flow), 0.0), summary(guess))]


def _linearise(system: System, unknowns: Array, conditions: list[Condition]) -> tuple[Array, Array]:
    """The residuals and their Jacobian. The unknowns are the nodes, then the period."""
    nodes, period, size = unknowns[:-1].reshape(-1, 6), unknowns[-1], len(unknowns) - 1
    arcs = segments(system, nodes, period)
    residual = np.append((arcs.state - np.roll(nodes, -1, axis=0)).ravel(), [0.0] * len(conditions))
    matrix = np.zeros((len(residual), size + 2))
    matrix[:size, :size] = -np.roll(np.eye(size), 6, axis=1)
    for i, block in enumerate(arcs.matrix):
        matrix[6 * i : 6 * i + 6, 6 * i : 6 * i + 6] += block
    columns = [*range(6), size]
    for row, condition in enumerate(conditions, size):
        residual[row], matrix[row, columns] = condition(unknowns[columns])
    if system.eccentricity:
        return residual, matrix[:, :size]  # the period is tied to the primaries'
    matrix[:size, size] = state_derivative(system, arcs.state).ravel() / len(nodes)
    # The Jacobi integral makes one equation redundant. A slack along its gradient, which is zero
    # at any solution, restores full rank.
    matrix[size - 6 : size, size + 1] = jacobi_gradient(system, nodes[0])
    return residual, matrix


def _newton_step(residual: Array, matrix: Array, drift: Array) -> Array:
    """The least-squares step for (nodes, period).

    Where no condition picks a member of the family, the step also slides along it, to undo as
    much as it can of the `drift` of (state, period) from the guess.
    """
    rows, columns = matrix.shape
    if columns % 6 == 0:
        return np.append(lstsq(matrix, -residual, lapack_driver="gelsy")[0], 0.0)
    if rows == columns:
        return np.linalg.solve(matrix, -residual)[:-1]
    left, values, right = np.linalg.svd(matrix)
    step, tangent = -(left.T @ residual / values) @ right[:-1], right[-1]
    if np.linalg.norm(residual) > _ACCEPTABLE:
        ends = [*range(6), -2]
        step -= tangent * (tangent[ends] @ (drift + step[ends])) / (tangent[ends] @ tangent[ends])
    return step[:-1]


def shoot(
    guess: PeriodicOrbit, condition: Condition | None = None, iterations: int = 40
) -> PeriodicOrbit:
    """Damped Newton iteration on all nodes at once, until rounding stops its progress.

    In the CR3BP, orbits come in families: `condition` picks the member, and without one the
    result is the member nearest the guess.
    """
    system, unknowns, error = guess.system, np.append(guess.nodes, guess.period), np.inf
    # A singular or non-finite iterate ends the iteration, and is reported below.
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError, ValueError):
        conditions = _phase_condition(guess) + ([condition] if condition else [])
        residual, matrix = _linearise(system, unknowns, conditions)
        error = float(np.linalg.norm(residual))
        for _ in range(iterations):
            step = _newton_step(residual, matrix, unknowns[[*range(6), -1]] - summary(guess))
            step *= min(1.0, _LONGEST_STEP / np.abs(step).max())
            for _ in range(1 if error < _ACCEPTABLE else 8):
                residual, matrix = _linearise(system, unknowns + step, conditions)
                if np.linalg.norm(residual) < error:
                    break
                step /= 2
            else:
                break
            unknowns, error = unknowns + step, float(np.linalg.norm(residual))
    if not (error < _ACCEPTABLE and unknowns[-1] > 0):
        raise NotConvergedError(
            f"the corrector did not converge (the arcs still miss by {error:.1e}): check the "
            "state, the period and the mass ratio, or give more digits"
        )
    nodes = unknowns[:-1].reshape(-1, 6)
    if np.abs(guess.nodes[:, 2::3]).max() < 1e-12:
        nodes[:, 2::3] = 0.0  # a planar orbit stays exactly planar
    return PeriodicOrbit(system, float(unknowns[-1]), nodes)


def seed_nodes(system: System, state: Array, period: float, count: int) -> PeriodicOrbit:
    """A guess flown half forward and half backward, so its errors grow for half a period only."""
    times = node_times(period, count)
    times[times > period / 2] -= period
    return PeriodicOrbit(system, period, propagate(system, state, times))


def _check_guess(system: System, state: Array, period: float) -> None:
    if np.abs(state[:3]).max() > 20 or np.abs(state[3:]).max() > 50:
        raise InputError(
            "the state seems to be in km or m/s, and must be nondimensional: divide positions by "
            f"{system.length_unit_km:.1f} km and velocities by "
            f"{system.velocity_unit_m_s / 1e3:.6f} km/s"
        )
    if not 1e-4 < period < 200:
        raise InputError(
            f"the period {period:g} is outside the limits of 1e-4 to 200: it must be "
            f"nondimensional, in units of {system.time_unit_days:.4f} days"
        )


def correct(system: System, state: Array, period: float) -> PeriodicOrbit:
    """The periodic orbit nearest a rough state and period. Any other orbit is refused."""
    _check_guess(system, state, period)
    count = NODES * (1 + 2 * int(min(period / 7, 3)))
    failures = []
    # Some guesses suit fewer, longer arcs: those given near a primary, say.
    for first_count in (count, 3, 1):
        try:
            orbit = shoot(seed_nodes(system, state, period, first_count))
            if first_count != count:
                nodes = orbit.states(node_times(orbit.period, count))
                orbit = shoot(PeriodicOrbit(system, orbit.period, nodes))
            _check_same_orbit(orbit, state, period)
            return orbit
        except InputError as error:
            failures.append(error)
    raise failures[0]


def _check_same_orbit(orbit: PeriodicOrbit, state: Array, period: float) -> None:
    moved = np.abs(orbit.state - state).max()
    if np.ptp(orbit.nodes, axis=0).max() < 1e-9:
        raise InputError("the corrector landed on an equilibrium point, which is not an orbit")
    if max(moved, abs(orbit.period / period - 1)) > _SAME_ORBIT:
        raise InputError(
            f"the corrector landed on a different orbit: the state moved by {moved:.2g} and the "
            f"period from {period:.5g} to {orbit.period:.5g}. Check both, or give more digits"
        )
