"""The Riccati equation, in continuous time and for held thrust.

Both are solved as backward maps S[k] = H + A' S[k+1] (I + G S[k+1])^-1 A. Two such maps compose
into one of the same form, so iterating backward over 2^n periods takes n compositions.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pydantic
from numpy.typing import ArrayLike
from scipy.linalg import expm
from scipy.linalg.lapack import dgesv  # a third of the time of NumPy's solve, on 6 x 6

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env._settings import NonNegative, Positive, Settings
from cislunar_env.dynamics import jacobian
from cislunar_env.dynamics.equations import primaries
from cislunar_env.envs import Model
from cislunar_env.envs.reference.model import orbit_by_orbit
from cislunar_env.orbits import FloquetModes
from cislunar_env.orbits.periodic import matrix_product

_THRUST_INPUT = np.diag([0.0, 0, 0, 1, 1, 1])  # B B'
_INTERVALS_PER_RADIAN = 40  # of the fastest local motion; the error falls as the fourth power
_PARTS_A_REVOLUTION = 256  # along a non-periodic reference; the error falls as the square
_MAX_DOUBLINGS = 40


class LQRWeights(Settings):
    """The weights of the cost z'Qz + alpha u'u. The defaults are those of Nunes and others.

    The state's weight is Q = diag(beta_r I, beta_v I) + P^-T diag(gamma) P^-1, where the columns of
    P are the Floquet modes. All is nondimensional.

    Attributes:
        beta_r: The weight of the position's deviation.
        beta_v: The weight of the velocity's deviation.
        alpha: The weight of the control.
        gamma: The weights of the six modes, with the unstable one first.

    Example:
        >>> textbook = LQRWeights(gamma=(0, 0, 0, 0, 0, 0))
    """

    beta_r: NonNegative = 2.0
    beta_v: NonNegative = 1.0
    alpha: Positive = 3.0
    gamma: tuple[NonNegative, ...] = (100.0, 0.0, 0.0, 0.0, 0.0, 0.0)

    @pydantic.field_validator("gamma")
    @classmethod
    def _six(cls, gamma: tuple[float, ...]) -> tuple[float, ...]:
        if len(gamma) != 6:
            raise InputError(f"it needs six weights, one for each mode, but got {len(gamma)}")
        return gamma


def state_weight(weights: LQRWeights, to_modes: Array) -> Array:
    """Q = Q0 + P^-T Qp P^-1. The paper prints P for the last factor, which is a misprint."""
    modal = to_modes.mT @ (np.array(weights.gamma)[:, None] * to_modes)
    return np.diag([weights.beta_r] * 3 + [weights.beta_v] * 3) + modal


class _Map(NamedTuple):
    """A, G and H of the backward map, for one step or for each of several."""

    a: Array
    g: Array
    h: Array


def _compose(first: _Map, then: _Map) -> _Map:
    damp = np.linalg.inv(np.eye(6) + first.g @ then.h)
    a = then.a @ damp @ first.a
    g = then.g + then.a @ damp @ first.g @ then.a.mT
    h = first.h + first.a.mT @ then.h @ damp @ first.a
    return _Map(a, (g + g.mT) / 2, (h + h.mT) / 2)


class _Sweep(NamedTuple):
    riccati: Array  # S at every node, the last included
    closed_loop: Array  # each step's transition matrix under the optimal control


def _sweep_back(maps: _Map, last: Array) -> _Sweep:
    solution, closed_loop = [last], []
    one = np.eye(6)
    for a, g, h in reversed(list(zip(*maps, strict=True))):
        closed_loop.append(dgesv(one + g.dot(solution[-1]), a)[2])
        earlier = h + a.T.dot(solution[-1]).dot(closed_loop[-1])
        solution.append((earlier + earlier.T) / 2)
    return _Sweep(np.array(solution[::-1]), np.array(closed_loop[::-1]))


def _periodic_solution(maps: _Map) -> _Sweep:
    """The solution whose last S equals its first."""
    span = functools.reduce(_compose, (_Map(*parts) for parts in zip(*maps, strict=True)))
    with np.errstate(all="ignore"):
        for _ in range(_MAX_DOUBLINGS):
            span = _compose(span, span)
            if not np.abs(span.a).max() > 1e-12:
                break
    if not np.abs(span.a).max() <= 1e-12:
        raise InputError(
            "these weights leave a mode unweighted, so no stabilising LQR exists: raise beta_r"
        )
    return _sweep_back(maps, span.h)


def _grid(modes: FloquetModes) -> Array:
    """Times over one period, closer together where a primary is near."""
    orbit = modes.orbit

    def radians(times: Array) -> Array:
        bodies = primaries(orbit.system, orbit.states(times)[:, :3])
        rate = 1 + np.sqrt(sum(mass / distance[:, 0] ** 3 for mass, _, distance in bodies))
        return np.append(0, np.cumsum(np.diff(times) * (rate[1:] + rate[:-1]) / 2))

    times = np.linspace(0, orbit.period, 201)
    for _ in range(3):  # each pass resolves a close approach better
        swept = radians(times)
        count = int(np.clip(swept[-1] * _INTERVALS_PER_RADIAN, 200, 4000))
        times = np.interp(np.linspace(0, swept[-1], count + 1), swept, times)
    return times


def _hamiltonian(modes: FloquetModes, weights: LQRWeights, times: Array) -> Array:
    """[[A, -B R^-1 B'], [-Q, -A']], whose flow solves the Riccati equation (10) of the paper."""
    a = jacobian(modes.orbit.system, modes.orbit.states(times), times)
    q = state_weight(weights, np.linalg.inv(modes.basis(times)))
    return np.block([[a, np.broadcast_to(-_THRUST_INPUT / weights.alpha, a.shape)], [-q, -a.mT]])


@dataclass(frozen=True, eq=False)
class LQRSolution:
    """The periodic LQR u = -K(t) z, which `solve_lqr` computes. All is nondimensional.

    Attributes:
        weights: The weights of its cost.
        closed_loop_multipliers: The factor by which each mode of the controlled motion changes in
            one period. All are below 1 in modulus.
    """

    weights: LQRWeights
    closed_loop_multipliers: Array
    _spline: Any

    def riccati(self, time: ArrayLike) -> Array:
        """The solution S(t) of the Riccati equation. The cost-to-go from z is z'Sz.

        Args:
            time: A nondimensional time, or an array of them.
        """
        return self._spline(time)

    def gain(self, time: ArrayLike) -> Array:
        """The 3 x 6 gain K(t) = B'S(t) / alpha.

        Args:
            time: A nondimensional time, or an array of them.
        """
        return self.riccati(time)[..., 3:, :] / self.weights.alpha


def solve_lqr(modes: FloquetModes, weights: LQRWeights) -> LQRSolution:
    """Compute the Floquet-mode LQR, from the periodic solution of the Riccati equation.

    Args:
        modes: The orbit's modes, from `floquet_modes` or `task.modes`.
        weights: The weights of the cost.

    Example:
        >>> solution = solve_lqr(load_task("halo").modes, LQRWeights())
        >>> bool(abs(solution.closed_loop_multipliers).max() < 1)
        True
    """
    from scipy.interpolate import CubicSpline  # slow to import

    times = _grid(modes)
    widths = np.diff(times)
    # A fourth-order Magnus step across each interval, from its two Gauss points.
    early, late = (
        _hamiltonian(modes, weights, times[:-1] + widths * (0.5 + side / 12**0.5))
        * widths[:, None, None]
        for side in (-1, 1)
    )
    exponent = (early + late) / 2 + (late @ early - early @ late) / 48**0.5
    # Heavy weights would overflow the exponential, so take a fraction of it and compose that.
    halvings = int(np.log2(max(1.0, np.abs(np.linalg.eigvals(exponent)).max())))
    flow = expm(exponent / 2**halvings)
    inverse = np.linalg.inv(flow[:, 6:, 6:])
    maps = _Map(inverse.mT, -flow[:, :6, 6:] @ inverse, -inverse @ flow[:, 6:, :6])
    for _ in range(halvings):
        maps = _compose(maps, maps)
    solution, closed_loop = _periodic_solution(maps)
    multipliers = np.linalg.eigvals(matrix_product(closed_loop))
    return LQRSolution(weights, multipliers, CubicSpline(times, solution, extrapolate="periodic"))


@functools.lru_cache(maxsize=2)
def _within_steps(model: Model) -> list[tuple[float, Array]]:
    """The transition matrices to the middles of equal parts of every node's step."""
    parts = math.ceil(_PARTS_A_REVOLUTION / model.steps_per_revolution)
    shares = (np.arange(parts) + 0.5) / parts
    return [(share, model.partway(np.arange(len(model)), share)[1]) for share in shares]


def _solution(model: Model, maps: _Map, last: Array) -> Array:
    """S at every node and after the last: periodic, or else swept back from S = `last`."""
    return (_periodic_solution(maps) if model.is_periodic else _sweep_back(maps, last)).riccati


def _continuous_gains(weights: LQRWeights, model: Model) -> Array:
    """Each step is solved in the coordinates of its start, where the free motion stands still.

    There each part of the step is half its state cost, then its thrust, then the other half.
    """
    a = model.state_matrices
    one, zero = np.broadcast_to(np.eye(6), a.shape), np.zeros_like(a)
    parts = _within_steps(model)
    width = model.durations[:, None, None] / len(parts)
    first_modes = model.to_modes
    last_modes = model.to_modes[model.next_nodes] @ a
    flipped = (first_modes * last_modes).sum(axis=2, keepdims=True) < 0
    last_modes = np.where(flipped, -last_modes, last_modes)
    maps = _Map(one, zero, zero)
    for share, matrices in parts:
        inverses = np.linalg.inv(matrices)
        to_modes = (first_modes + share * (last_modes - first_modes)) @ inverses
        half = _Map(one, zero, matrices.mT @ state_weight(weights, to_modes) @ matrices * width / 2)
        thrust = _Map(one, inverses @ _THRUST_INPUT @ inverses.mT * width / weights.alpha, zero)
        maps = functools.reduce(_compose, (maps, half, thrust, half))
    maps = _compose(maps, _Map(a, zero, zero))
    return _solution(model, maps, zero[0])[:-1, 3:] / weights.alpha


def finite_horizon_gains(model: Model, weights: LQRWeights) -> Array:
    """The gains of the continuous-time LQR whose cost runs to the end of the reference.

    The model's local directions stand for the Floquet modes. A periodic reference has no end, and
    gets the gains of `solve_lqr`.

    Args:
        model: A task's model.
        weights: The weights of the cost.

    Returns:
        The nondimensional gain at each node, of shape (nodes, 3, 6).

    Example:
        >>> finite_horizon_gains(load_task("halo").model, LQRWeights()).shape
        (64, 3, 6)
    """
    return orbit_by_orbit(functools.partial(_continuous_gains, weights), model)


def _stepwise_gains(model: Model, state_weights: Array, control_weights: Array) -> Array:
    a, b = model.state_matrices, model.control_matrices
    r = control_weights[:, None, None]
    riccati = _solution(model, _Map(a, b @ b.mT / r, state_weights), state_weights[-1])
    ahead = b.mT @ riccati[1:]
    return np.linalg.solve(r * np.eye(3) + ahead @ b, ahead @ a)


def stepwise_gains(model: Model, state_weights: Array, control_weights: Array) -> Array:
    """K[k] that minimises the sum of z'Q[k]z + r[k] u'u, for ever or to the reference's end:

    K[k] = (r[k] I + B' S[k+1] B)^-1 B' S[k+1] A
    """
    return orbit_by_orbit(_stepwise_gains, model, state_weights, control_weights)


def held_thrust_gains(model: Model, weights: LQRWeights) -> Array:
    """The gains of the discrete-time LQR, for a control that is held over each step.

    An impulse costs as much as the thrust that would give it over a step.

    Args:
        model: A task's model.
        weights: The weights of the cost, which is summed over the nodes.

    Returns:
        The nondimensional gain at each node, of shape (nodes, 3, 6).

    Example:
        >>> held_thrust_gains(load_task("halo").model, LQRWeights(alpha=1.0)).shape
        (64, 3, 6)
    """
    alpha = weights.alpha / (model.durations.mean() ** 2 if model.impulsive else 1)
    return stepwise_gains(model, state_weight(weights, model.to_modes), np.full(len(model), alpha))


def linear_feedback(gains: Array, nodes: Array, deviations: Array) -> Array:
    """The nondimensional controls u = -K[node] z of a batch of spacecraft.

    Args:
        gains: The gains K, of shape (nodes, 3, 6).
        nodes: The node of each spacecraft.
        deviations: Its nondimensional deviation z, of shape (count, 6).

    Example:
        >>> linear_feedback(np.ones((64, 3, 6)), np.array([0]), np.ones((1, 6))).tolist()
        [[-6.0, -6.0, -6.0]]
    """
    return -(gains.take(nodes, axis=0) @ deviations[:, :, None])[:, :, 0]
