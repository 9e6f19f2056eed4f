"""The Moon's gravity field in spherical harmonics, beyond its point mass, J2 and C22.

The coefficients are those of GRGM1200L, from NASA's GRAIL mission. The formulation is that of Pines
(AIAA Journal 11, 1973), which has no singularity at the poles. With the direction cosines (s, t, u)
and the derivatives A[n, m] of the Legendre polynomials, the potential is

    U = GM / r  sum over n, m of  (R / r)^n A[n, m](u) (C[n, m] Re + S[n, m] Im) (s + i t)^m
"""

import functools
import math
import operator
from pathlib import Path
from typing import Any

import numpy as np

from cislunar_env.dynamics.system import EARTH_MOON

HIGHEST_DEGREE = 20
FIELD_RADIUS = 1738.0 / EARTH_MOON.length_unit_km  # that the coefficients refer to
COEFFICIENTS_FILE = Path(__file__).parent.parent / "data" / "moon-gravity.npy"


@functools.cache
def _coefficients() -> dict[tuple[int, int], tuple[float, float]]:
    """Unnormalised C and S by degree and order. J2 and C22 are zero, being forces of their own."""
    normalised, found = np.load(COEFFICIENTS_FILE), {}
    normalised[2, [0, 2], 0] = 0.0
    for n in range(2, HIGHEST_DEGREE + 1):
        for m in range(n + 1):
            factor = (2 if m else 1) * (2 * n + 1) * math.factorial(n - m) / math.factorial(n + m)
            c, s = (math.sqrt(factor) * normalised[n, m]).tolist()
            found[n, m] = c, s
    return found


def _sum(terms: Any) -> Any:
    return functools.reduce(operator.add, terms)


def _leading(n: int, m: int) -> float:
    """The coefficient of the highest power of u in A[n, m]."""
    return math.prod(range(1, 2 * n, 2)) / math.factorial(n - m)


def _column(m: int, degree: int, up: Any, square: Any) -> dict[int, Any]:
    """(R / r)^(n - m) A[n, m] over its leading coefficient, for each n.

    `up` is u R / r, and `square` is (R / r)^2. This form of the recursion saves products.
    """
    column = {m: 1.0, m + 1: up}
    for n in range(m + 2, degree + 1):
        factor = -(n + m - 1) * (n - m - 1) / ((2 * n - 1) * (2 * n - 3))
        column[n] = column[n - 1] * up + column[n - 2] * factor * square
    return column


def _series(column: dict[int, Any], order: int, m: int, weights: dict[int, int]) -> list[Any]:
    """The sums over n of a weight, A[n, order] from its column, and C[n, m]; then with S[n, m]."""
    sums = []
    for part in (0, 1):
        total: Any = 0.0
        for n, weight in weights.items():
            if coefficient := _coefficients()[n, m][part]:
                total = column[n] * (weight * _leading(n, order) * coefficient) + total
        sums.append(total)
    return sums


def field_gradient(degree: int, position: list[Any]) -> list[Any]:
    """The gradient of U / GM up to this degree and order, in the Moon's principal axes."""
    inverse_square = 1.0 / _sum(axis * axis for axis in position)
    inverse = inverse_square.sqrt()
    direction = [axis * inverse for axis in position]
    ratio = inverse * FIELD_RADIUS
    along, across, up = (cosine * ratio for cosine in direction)
    square = ratio * ratio

    powers: list[tuple[Any, Any]] = [(1.0, 0.0), (along, across)]  # of (s + i t) R / r
    column = _column(0, degree, up, square)
    by_s, by_t, by_u, by_log_r = [], [], [], []
    for m in range(degree + 1):
        following = _column(m + 1, degree, up, square)
        degrees = range(max(m, 2), degree + 1)
        real, imaginary = powers[m]

        cosine, sine = _series(column, m, m, {n: n + 1 for n in degrees})
        by_log_r.append(cosine * real + sine * imaginary)
        if m < degree:
            cosine, sine = _series(following, m + 1, m, {n: 1 for n in degrees if n > m})
            by_u.append(cosine * real + sine * imaginary)
        if m > 0:
            cosine, sine = _series(column, m, m, dict.fromkeys(degrees, m))
            lower_real, lower_imaginary = powers[m - 1]
            by_s.append(cosine * lower_real + sine * lower_imaginary)
            by_t.append(sine * lower_real - cosine * lower_imaginary)
            powers.append((real * along - imaginary * across, real * across + imaginary * along))
        column = following

    by_direction = [_sum(terms) * ratio for terms in (by_s, by_t, by_u)]
    inward = _sum(by_log_r) + _sum(map(operator.mul, by_direction, direction))
    pairs = zip(by_direction, direction, strict=True)
    return [(part - inward * cosine) * inverse_square for part, cosine in pairs]
