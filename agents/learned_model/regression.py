"""Ridge regression that chooses its own ridges, from the evidence (MacKay, 1992)."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky, lapack

from cislunar_env._arrays import Array

_LEAST_RIDGE, _FIRST_RIDGE, _MOST_RIDGE = 1e-11, 1e-7, 1e6  # as shares of the Gram diagonal
_UPDATES = 2


class Sums(NamedTuple):
    """All that least squares needs of some data, with inputs X and targets Y."""

    gram: Array  # X'X
    cross: Array  # X'Y
    square: float  # the trace of Y'Y
    rows: int

    @classmethod
    def of(cls, inputs: Array, targets: Array) -> "Sums":
        square = float(np.vdot(targets, targets))
        return cls(inputs.T @ inputs, inputs.T @ targets, square, len(inputs))


def _solved(sums: Sums, ridges: Array) -> tuple[Array, Array]:
    """The coefficients, and the Cholesky factor of the equations."""
    equations = sums.gram.copy().T  # it is symmetric, and LAPACK works in place on this order
    equations[np.diag_indices(len(ridges))] += ridges
    root = cholesky(equations, lower=True, overwrite_a=True, check_finite=False)
    return cho_solve((root, True), sums.cross, check_finite=False), root


def _solved_with_variances(sums: Sums, ridges: Array) -> tuple[Array, Array]:
    """The coefficients, and the diagonal of the equations' inverse, which is too large to keep."""
    solution, root = _solved(sums, ridges)
    inverse_root = lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
    return solution, np.einsum("ij,ij->j", inverse_root, inverse_root)


def most_probable(sums: Sums, groups: Array) -> Array:
    """The coefficients. The inputs of one group share a ridge.

    With g the number of a group's coefficients that the data determine,

        ridge = g (residual sum of squares / (rows - all g)) / (its coefficients' sum of squares)
    """
    scales = np.bincount(groups, np.diagonal(sums.gram)) / np.bincount(groups) + 1e-30
    ridges = _FIRST_RIDGE * scales
    for _ in range(_UPDATES):
        solution, variances = _solved_with_variances(sums, ridges[groups])
        determined = np.bincount(groups, 1 - ridges[groups] * variances)
        residual = sums.square - np.vdot(solution, 2 * sums.cross - sums.gram @ solution)
        noise = max(residual, 0.0) / max(sums.rows - determined.sum(), 1.0)
        sizes = np.bincount(groups, np.square(solution).sum(axis=1)) + 1e-300
        ridges = np.clip(determined * noise / sizes, _LEAST_RIDGE * scales, _MOST_RIDGE * scales)
    return _solved(sums, ridges[groups])[0]
