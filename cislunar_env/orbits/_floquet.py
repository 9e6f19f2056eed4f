"""Floquet modes: Phi(t) = P(t) exp(tJ) P(0)^-1 with P and J real, equation (5) of the paper."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag, expm, null_space

from cislunar_env._arrays import Array
from cislunar_env.dynamics import state_derivative
from cislunar_env.dynamics.equations import jacobi_gradient
from cislunar_env.orbits.periodic import PeriodicOrbit, matrix_product

# A multiplier is unstable when its modulus exceeds 1 by more than this.
_NEUTRAL = 1e-4


@dataclass(frozen=True, eq=False)
class FloquetModes:
    """The six Floquet modes of a periodic orbit. `floquet_modes` computes them.

    The unstable modes come first, then the stable ones, and then the neutral ones. In the CR3BP the
    last two are a shift along the orbit and the drift that feeds that shift.

    Attributes:
        orbit: The orbit.
        multipliers: The complex factor by which each mode grows in one period.
        exponent_matrix: The real matrix J in Phi(t) = P(t) exp(tJ) P(0)^-1.
        signs: The signs in P(t + T) = P(t) diag(signs). A negative multiplier has no real
            logarithm, so its column of P changes sign every period.
    """

    orbit: PeriodicOrbit
    multipliers: Array
    exponent_matrix: Array  # J
    signs: Array
    _node_bases: Array

    @property
    def exponents(self) -> Array:
        """The Poincaré exponents, log(multiplier) / T."""
        return np.log(self.multipliers) / self.orbit.period

    @property
    def unstable_count(self) -> int:
        """How many of the modes grow."""
        return int((np.abs(self.multipliers) > 1 + _NEUTRAL).sum())

    @property
    def stability_index(self) -> float:
        """(L + 1 / L) / 2, where L is the largest modulus of a multiplier. It is 1 if stable."""
        largest = np.abs(self.multipliers).max()
        return float(largest + 1 / largest) / 2

    @property
    def magnifications(self) -> Array:
        """For each mode, the least over the orbit of its largest value in a unit deviation.

        They are near 1 when the modes are far apart, and huge when they are almost parallel.
        """
        return np.linalg.norm(np.linalg.inv(self._node_bases), axis=2).min(axis=0)

    def basis(self, time: ArrayLike) -> Array:
        """The matrix P(t), whose columns are the modes. They have unit length at time zero.

        Args:
            time: A nondimensional time, or an array of them.
        """
        index, since, arc = self.orbit._from_nearest_node(time)
        turns, node = np.divmod(index, len(self._node_bases))
        bases = arc.matrix @ self._node_bases[node]
        bases = bases @ expm(-since[..., None, None] * self.exponent_matrix)
        return bases * self.signs ** turns[..., None, None]


def _eigenpairs(monodromy: Array, inverse: Array) -> list[tuple[complex, Array]]:
    """Multipliers and eigenvectors in mode order, one of each conjugate pair.

    Rounding in M swamps its small eigenvalues, so the stable ones are taken from its inverse.
    """

    def by_modulus(matrix: Array) -> list[tuple[complex, Array]]:
        values, vectors = np.linalg.eig(matrix)
        return [(complex(values[i]), vectors[:, i]) for i in np.argsort(-np.abs(values))]

    forward, backward = by_modulus(monodromy), by_modulus(inverse)
    count = sum(abs(value) > 1 + _NEUTRAL for value, _ in forward)
    stable = [(1 / value, vector) for value, vector in backward[:count]]
    # Neutral moduli differ by rounding alone, so those modes go by how far they turn.
    neutral = sorted(forward[count : len(forward) - count], key=lambda p: -abs(np.angle(p[0])))
    pairs = forward[:count] + stable + neutral
    return [(value, vector) for value, vector in pairs if value.imag >= 0]


def _circular_eigenpairs(
    orbit: PeriodicOrbit, monodromy: Array, inverse: Array
) -> tuple[list[tuple[complex, Array]], Array, float]:
    """The four ordinary modes, the two columns of the unit pair, and the shear between those.

    The unit pair is a Jordan block, which an eigensolver splits into a false unstable mode. It is
    taken out by hand: M is block triangular in the basis (flow, rest, Jacobi gradient).
    """
    flow = state_derivative(orbit.system, orbit.state)
    gradient = jacobi_gradient(orbit.system, orbit.state)
    flow, gradient = flow / np.linalg.norm(flow), gradient / np.linalg.norm(gradient)
    rest = null_space(np.stack([flow, gradient]))
    reduced = rest.T @ monodromy @ rest
    pairs = []
    for value, reduced_vector in _eigenpairs(reduced, rest.T @ inverse @ rest):
        vector = rest @ reduced_vector
        matrix, factor = (inverse, 1 / value) if _is_stable(value) else (monodromy, value)
        pairs.append((value, vector + flow * (flow @ matrix @ vector) / (factor - 1)))
    drift = gradient + rest @ np.linalg.solve(np.eye(4) - reduced, rest.T @ monodromy @ gradient)
    return pairs, np.column_stack([flow, drift]), flow @ monodromy @ drift


def _is_stable(multiplier: complex) -> bool:
    return abs(multiplier) < 1 / (1 + _NEUTRAL)


def _real_form(value: complex, vector: Array) -> tuple[Array, Array, list[complex]]:
    """A mode's real columns of P(0), its block of T J, and its multipliers."""
    growth = np.log(abs(value))
    if value.imag == 0:
        return vector.real[:, None], np.array([[growth]]), [complex(value.real)]
    vector = vector * np.exp(-0.5j * np.angle(vector @ vector))  # makes the two parts orthogonal
    turn = np.angle(value)
    block = np.array([[growth, turn], [-turn, growth]])
    return np.column_stack([vector.real, vector.imag]), block, [value, value.conjugate()]


def _carry(first: Array, last: Array, arcs: Array, undo: Array, stable: Array) -> Array:
    """P at every node. Each column is carried in the direction of time in which it does not
    shrink, since the others would overtake it."""
    forward, backward = [first], [last]
    for ahead, behind in zip(arcs[:-1], arcs[:0:-1], strict=True):
        forward.append(ahead @ forward[-1] @ undo)
        backward.append(np.linalg.solve(behind, backward[-1]) @ np.linalg.inv(undo))
    return np.where(stable, [first, *backward[:0:-1]], forward)


def floquet_modes(orbit: PeriodicOrbit) -> FloquetModes:
    """Compute the real Floquet modes of a periodic orbit.

    Args:
        orbit: An orbit from `find_orbit`.

    Example:
        >>> round(float(abs(floquet_modes(find_orbit("C1")).multipliers[0])))
        155
    """
    arcs = orbit._segments.matrix
    monodromy, inverse = matrix_product(arcs), matrix_product(np.linalg.inv(arcs[::-1]))
    if orbit.system.eccentricity:
        parts = [_real_form(*pair) for pair in _eigenpairs(monodromy, inverse)]
    else:
        pairs, columns, shear = _circular_eigenpairs(orbit, monodromy, inverse)
        parts = [_real_form(*pair) for pair in pairs]
        parts.append((columns, np.array([[0.0, shear], [0.0, 0.0]]), [1 + 0j, 1 + 0j]))
    basis = np.hstack([part[0] for part in parts])
    multipliers = np.concatenate([part[2] for part in parts])
    # Unit columns, each with its first sizeable component positive: x, for a halo's unstable mode.
    lengths = np.linalg.norm(basis, axis=0)
    leading = (np.abs(basis) > 1e-3 * lengths).argmax(axis=0)
    scale = np.sign(basis[leading, range(6)]) / lengths
    basis = basis * scale
    exponent_matrix = block_diag(*(part[1] for part in parts)) * scale / scale[:, None]
    exponent_matrix /= orbit.period
    signs = np.where((multipliers.imag == 0) & (multipliers.real < 0), -1.0, 1.0)
    undo = expm(-exponent_matrix * orbit.period / len(arcs))
    stable = np.array([_is_stable(value) for value in multipliers])
    bases = _carry(basis, basis * signs, arcs, undo, stable)
    return FloquetModes(orbit, multipliers, exponent_matrix, signs, bases)
