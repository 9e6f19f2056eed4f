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


def _column(m: int, degree: int, first: Any, up: Any, square: Any) -> dict[int, Any]:
    """(R / r)^n A[n, m] for each n, from the one for n = m. `up` is u R / r, and `square` is
    (R / r)^2."""
    column = {m: first}
    for n in range(m + 1, degree + 1):
        column[n] = column[n - 1] * (up * ((2 * n - 1) / (n - m)))
        if n - 2 >= m:
            column[n] = column[n] + column[n - 2] * (square * ((1 - n - m) / (n - m)))
    return column


def field_gradient(degree: int, position: list[Any]) -> list[Any]:
    """The gradient of U / GM up to this degree and order, in the Moon's principal axes."""
    inverse_square = 1.0 / _sum(axis * axis for axis in position)
    inverse = inverse_square.sqrt()
    s, t, u = (axis * inverse for axis in position)
    ratio = inverse * FIELD_RADIUS
    up, square = u * ratio, ratio * ratio

    powers: list[tuple[Any, Any]] = [(1.0, 0.0), (s, t)]  # of s + i t
    column = _column(0, degree, 1.0, up, square)
    by_s, by_t, by_u, by_log_r = [], [], [], []
    for m in range(degree + 1):
        following = _column(m + 1, degree, column[m] * ratio * (2.0 * m + 1), up, square)
        degrees = range(max(m, 2), degree + 1)
        cs, ss = ({n: _coefficients()[n, m][part] for n in degrees} for part in (0, 1))
        real, imaginary = powers[m]

        cosine, sine = (_sum(column[n] * ((n + 1) * own[n]) for n in degrees) for own in (cs, ss))
        by_log_r.append(cosine * real + sine * imaginary)
        if m < degree:
            higher = [n for n in degrees if n > m]
            cosine, sine = (_sum(following[n] * own[n] for n in higher) for own in (cs, ss))
            by_u.append(cosine * real + sine * imaginary)
        if m > 0:
            cosine, sine = (_sum(column[n] * (m * own[n]) for n in degrees) for own in (cs, ss))
            lower_real, lower_imaginary = powers[m - 1]
            by_s.append(cosine * lower_real + sine * lower_imaginary)
            by_t.append(sine * lower_real - cosine * lower_imaginary)
            powers.append((real * s - imaginary * t, real * t + imaginary * s))
        column = following

    by_direction = [_sum(terms) for terms in (by_s, by_t, by_u)]
    inward = _sum(by_log_r) + _sum(map(operator.mul, by_direction, (s, t, u)))
    pairs = zip(by_direction, (s, t, u), strict=True)
    return [(part - inward * cosine) * inverse_square for part, cosine in pairs]
