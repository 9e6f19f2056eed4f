"""Differential correction by multiple shooting. It leans on no symmetry of the orbit."""

import contextlib
from collections.abc import Callable

import numpy as np
from scipy.linalg import lstsq, solve_triangular

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.dynamics import System, jacobi_constant, propagate, state_derivative
from cislunar_env.dynamics.equations import jacobi_gradient
from cislunar_env.orbits.periodic import PeriodicOrbit, local_scale, node_times, segments

# Odd, so that an orbit given at its far point has no node at its closest approach, where the
# state is most sensitive.
NODES = 15
_LONGEST_STEP = 0.3
# Most orbits end with defects near 1e-15. Rounding keeps those that graze a primary higher.
_ACCEPTABLE = 1e-9
_ON_PLANE = 1e-6
# Integration steps for one correction: several times what the hardest catalog orbit takes.
_WORK, _WORK_A_NODE = 30_000, 400
_ROUNDING = 1e-12
_STALL_ITERATIONS = 5  # it gives up when so many do not even halve the error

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
    if abs(state[1]) < _ON_PLANE * local_scale(guess.system, state) < abs(state[4]):
        return [on_plane(np.eye(7)[1], np.zeros(7))]
    if guess.system.eccentricity:
        return []  # the primaries' own motion fixes the phase
    flow = state_derivative(guess.system, state)
    return [on_plane(np.append(flow / np.linalg.norm(flow), 0.0), summary(guess))]


def _linearise(
    system: System, unknowns: Array, conditions: list[Condition], work: list[int]
) -> tuple[Array, Array]:
    """The residuals and their Jacobian. The unknowns are the nodes, then the period.

    `work` is the tally of each call's integration steps.
    """
    nodes, period, size = unknowns[:-1].reshape(-1, 6), unknowns[-1], len(unknowns) - 1
    arcs = segments(system, nodes, period, _WORK + _WORK_A_NODE * len(nodes) - sum(work))
    work.append(arcs.work)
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


def _least_norm(matrix: Array, side: Array) -> tuple[Array, Array]:
    """The shortest solution of one equation too few, and the direction that is left free."""
    if len(matrix) <= 6 * NODES + 1:
        left, values, right = np.linalg.svd(matrix)
        return (left.T @ side / values) @ right[:-1], right[-1]
    basis, triangle = np.linalg.qr(matrix.T, "complete")  # ten times faster on a long orbit
    return basis[:, :-1] @ solve_triangular(triangle[:-1], side, "T"), basis[:, -1]


def _newton_step(residual: Array, matrix: Array, drift: Array, weights: Array | None) -> Array:
    """The least-squares step for (nodes, period).

    Where no condition picks a member of the family, the step also slides along it, to undo as
    much as it can of the `drift` of (state, period) from the guess, with these `weights`.
    """
    rows, columns = matrix.shape
    if columns % 6 == 0:
        return np.append(lstsq(matrix, -residual, lapack_driver="gelsy")[0], 0.0)
    if rows == columns:
        return np.linalg.solve(matrix, -residual)[:-1]
    step, tangent = _least_norm(matrix, -residual)
    if weights is not None:
        ends = [*range(6), -2]
        along = weights * tangent[ends]
        if not weights[-1]:  # hold the one component that tells the members apart best
            along = np.eye(7)[np.abs(along).argmax()]
        step -= tangent * (along @ (drift + step[ends])) / (along @ tangent[ends])
    return step[:-1]


def _stalled(errors: list[float]) -> bool:
    return len(errors) > _STALL_ITERATIONS and errors[-1] > errors[-1 - _STALL_ITERATIONS] / 2


def shoot(
    guess: PeriodicOrbit,
    condition: Condition | None = None,
    iterations: int = 40,
    trust_period: bool = True,
) -> PeriodicOrbit:
    """Damped Newton iteration on all nodes at once, until rounding stops its progress.

    In the CR3BP, orbits come in families: `condition` picks the member, and without one the
    result is the member nearest the guess: in state and period, or in state alone.
    """
    system, unknowns, errors = guess.system, np.append(guess.nodes, guess.period), [np.inf]
    scale, work = local_scale(system, guess.state), [0]
    acceptable = max(_ACCEPTABLE * scale, _ROUNDING)
    weights = np.append(np.ones(6), trust_period * scale**2)
    longest = _LONGEST_STEP * np.append(np.full(guess.nodes.size, scale), 1.0)
    # A singular or non-finite iterate ends the iteration, and is reported below.
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError, ValueError):
        conditions = _phase_condition(guess) + ([condition] if condition else [])
        residual, matrix = _linearise(system, unknowns, conditions, work)
        errors = [float(np.linalg.norm(residual))]
        while len(errors) <= iterations and not _stalled(errors):
            drift, far = unknowns[[*range(6), -1]] - summary(guess), errors[-1] > acceptable
            step = _newton_step(residual, matrix, drift, weights if far else None)
            step *= min(1.0, (longest / np.abs(step)).min())
            for _ in range(8 if far else 1):
                residual, matrix = _linearise(system, unknowns + step, conditions, work)
                if np.linalg.norm(residual) < errors[-1]:
                    break
                step /= 2
            else:
                break
            unknowns = unknowns + step
            errors.append(float(np.linalg.norm(residual)))
    if not (errors[-1] < acceptable and unknowns[-1] > 0):
        miss = f" (the arcs still miss by {errors[-1]:.1e})" * bool(np.isfinite(errors[-1]))
        raise NotConvergedError(
            f"the corrector did not converge{miss}: check the state, the period and the mass "
            "ratio, or give more digits"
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
