"""One adaptive Taylor step of the equations of motion, for a block of spacecraft.

A series is the list of its Taylor coefficients. The recurrences for products and powers are the
standard ones of automatic differentiation (Jorba and Zou, Experimental Mathematics 14, 2005).
Positions are measured from the secondary, which keeps their rounding small near it.
"""

import functools
import itertools
import operator
from collections.abc import Iterable
from typing import Any

from cislunar_env.dynamics._lanes import Block, Dual, vectorised

ORDER = 16  # a power of two, so that the step size is a shift of bits and a square root

# The rows of a block. Those from TRUE_ANOMALY on are read only by the variants that need them.
STATE = 0  # six rows; x is measured from the secondary
CONTROL = 6  # three rows, held over the step
REMAINING = 9  # time still to go, of either sign
CLOSEST = 10  # least squared distance to the secondary so far
MASS_RATIO = 11
TOLERANCE = 12  # allowed size of the last Taylor term
ECCENTRICITY = 13
SUN_RATE = 14  # the Sun's mean turning rate in the rotating frame
TRUE_ANOMALY = 15  # two rows: e cos nu and e sin nu
SRP = 17  # two rows: the physical acceleration by SRP, in the plane
VARIATION = 19  # nine rows: a variation of the state and of the control
ROWS = 28

Series = list[Any]


def _total(terms: Iterable[Any]) -> Any:
    return functools.reduce(operator.add, terms)


def _oldest_first(indices: Iterable[int], k: int) -> list[int]:
    """Order a sum so that the terms with the newest coefficients, ready last, are added last."""
    return sorted(indices, key=lambda j: max(j, k - j))


def _product(a: Series, b: Series, k: int) -> Any:
    """Coefficient k of a b."""
    return _total(a[j] * b[k - j] for j in _oldest_first(range(k + 1), k))


def _totals(rows: Iterable[Iterable[Any]]) -> list[Any]:
    """Several sums, a term of each in turn: they overlap, and share what is in the registers."""
    rows = iter(rows)
    totals = list(next(rows))
    for row in rows:
        totals = [total + term for total, term in zip(totals, row, strict=True)]
    return totals


def _squared_length(vector: list[Series], k: int) -> Any:
    """Coefficient k of the sum of squares."""
    terms = []
    if k:
        pairs = _oldest_first(range((k + 1) // 2), k)
        terms.append(2.0 * _total(_totals((a[j] * a[k - j] for a in vector) for j in pairs)))
    if k % 2 == 0:
        terms.append(_total(a[k // 2] * a[k // 2] for a in vector))
    return _total(terms)


class _InverseCube:
    """The series of mass / r^3, extended one coefficient at a time from that of r^2."""

    def __init__(self, mass: Any, square: Any) -> None:
        self._inverse = 1.0 / square
        self._square = [square]
        self.series = [self._inverse * self._inverse.sqrt() * mass]

    def extend(self, square: Any) -> None:
        """Term j has the weight j / 2k - 3/2. Summing running sums saves a product in each."""
        squares, series, k = self._square, self.series, len(self.series)
        squares.append(square)
        terms = []
        if sums := list(itertools.accumulate(squares[k - j] * series[j] for j in range(1, k - 1))):
            terms += [sums[-1] * (-1.0 - 0.5 / k), _total(sums) * (-0.5 / k)]
        terms += [
            squares[k - j] * (0.5 * j / k - 1.5) * series[j] for j in sorted({0, k - 1})[::-1]
        ]
        self.series.append(_total(terms) * self._inverse)


def _motion(
    start: list[Any], control: list[Any], mu: Any, pulsation: Series | None, srp: list[Series]
) -> tuple[list[Series], Series]:
    """The series of the state, and of the squared distance to the secondary.

    v' = Omega v + (r - gravity) / (1 + e cos nu) - (0, 0, z) + control + SRP.
    """
    state = [[value] for value in start]
    x, y, z, vx, vy, _ = state
    square: Series = [_squared_length([x, y, z], 0)]
    near, far = _InverseCube(mu, square[0]), _InverseCube(1.0 - mu, square[0] + 2.0 * x[0] + 1.0)
    pull: Series = []
    force: list[Series] = [[], [], []]
    for k in range(ORDER):
        if k:
            square.append(_squared_length([x, y, z], k))
            near.extend(square[k])
            far.extend(square[k] + 2.0 * x[k])
        pull.append(near.series[k] + far.series[k])
        order = _oldest_first(range(k + 1), k)
        pulled = _totals((pull[j] * a[k - j] for a in (x, y, z)) for j in order)
        for axis in range(3):
            force[axis].append(state[axis][k] - pulled[axis])
        force[0][k] = force[0][k] - far.series[k]
        if k == 0:
            force[0][0] = force[0][0] + (1.0 - mu)
        scaled = [f[k] if pulsation is None else _product(f, pulsation, k) for f in force]
        acceleration = [scaled[0] + 2.0 * vy[k], scaled[1] - 2.0 * vx[k], scaled[2] - z[k]]
        for axis, push in enumerate(srp):
            acceleration[axis] = acceleration[axis] + push[k]
        for axis in range(3):
            total = acceleration[axis] if k else acceleration[axis] + control[axis]
            state[axis].append(state[axis + 3][k] * (1 / (k + 1)))
            state[axis + 3].append(total * (1 / (k + 1)))
    return state, square


def _primaries(block: Block) -> tuple[list[Series], Series]:
    """The series of (e cos nu, e sin nu), and of 1 / (1 + e cos nu)."""
    cos, sin = [block[TRUE_ANOMALY]], [block[TRUE_ANOMALY + 1]]
    pulsation = [1.0 / (1.0 + cos[0])]
    for k in range(1, ORDER + 1):
        cos.append(sin[k - 1] * (-1 / k))
        sin.append(cos[k - 1] * (1 / k))
        pulsation.append(_product(cos[1:], pulsation, k - 1) * pulsation[0] * -1.0)
    return [cos, sin], pulsation


def _srp(block: Block, pulsation: Series) -> tuple[list[Series], list[Series]]:
    """The series of SRP's physical acceleration, and of the same in the pulsating frame.

    The Sun moves uniformly in time and inertial space, so in the rotating frame its angle obeys
    d(angle)/dnu = (1 + sun_rate) dt/dnu - 1.
    """
    p = 1.0 - block[ECCENTRICITY] * block[ECCENTRICITY]
    squared = [_squared_length([pulsation], k) for k in range(ORDER)]
    scale = [_product(squared, pulsation, k) * (p * p) for k in range(ORDER)]
    inertial_rate = (1.0 + block[SUN_RATE]) * p * p.sqrt()
    rate = [term * inertial_rate for term in squared]
    rate[0] = rate[0] - 1.0
    x, y = [block[SRP]], [block[SRP + 1]]
    for k in range(ORDER):
        x.append(_product(rate, y, k) * (-1 / (k + 1)))
        y.append(_product(rate, x, k) * (1 / (k + 1)))
    return [x, y], [[_product(scale, part, k) for k in range(ORDER)] for part in (x, y)]


def _evaluate(series: Series, step: Any) -> Any:
    return functools.reduce(lambda total, term: total * step + term, reversed(series))


def _take_step(block: Block, series: dict[int, Series], square: Series) -> None:
    """Advance each row's series by the step that makes the last term about the tolerance."""
    last = [abs(series[row][ORDER]) for row in series]
    largest = functools.reduce(lambda a, b: a.maximum(b), last)
    step = block[TOLERANCE].approximate_root_of_ratio(largest, ORDER.bit_length() - 2).sqrt()
    step = step * 0.98 + largest * 0.0  # which centres the approximate root, and passes a NaN on
    remaining = block[REMAINING]
    step = step.minimum(abs(remaining)).copysign(remaining)
    block[REMAINING] = remaining - step
    for row, terms in series.items():
        block[row] = _evaluate(terms, step)
    # The closest approach within the step lies near the vertex of the parabola through r^2.
    vertex = square[1] * (-0.5 / square[2].maximum(1e-300))
    vertex = vertex.maximum(step.minimum(0.0)).minimum(step.maximum(0.0))
    block[CLOSEST] = _evaluate(square[:7], vertex).minimum(block[CLOSEST])


def _rows(block: Block, first: int, count: int) -> list[Any]:
    return [block[row] for row in range(first, first + count)]


@vectorised
def circular_step(block: Block) -> None:
    """The CR3BP with no SRP."""
    start = _rows(block, STATE, 9)
    state, square = _motion(start[:6], start[6:], block[MASS_RATIO], None, [])
    _take_step(block, dict(enumerate(state, STATE)), square)


@vectorised
def circular_srp_step(block: Block) -> None:
    """The CR3BP with SRP, which turns uniformly."""
    x, y = srp = [[block[SRP]], [block[SRP + 1]]]
    for k in range(ORDER):
        rate = block[SUN_RATE] * (1 / (k + 1))
        x.append(y[k] * rate * -1.0)
        y.append(x[k] * rate)
    start = _rows(block, STATE, 9)
    state, square = _motion(start[:6], start[6:], block[MASS_RATIO], None, srp)
    _take_step(block, dict(enumerate(state, STATE)) | dict(enumerate(srp, SRP)), square)


@vectorised
def elliptic_step(block: Block) -> None:
    """The ER3BP, with or without SRP."""
    anomaly, pulsation = _primaries(block)
    srp, push = _srp(block, pulsation)
    start = _rows(block, STATE, 9)
    state, square = _motion(start[:6], start[6:], block[MASS_RATIO], pulsation, push)
    series = dict(enumerate(state, STATE)) | dict(enumerate(anomaly + srp, TRUE_ANOMALY))
    _take_step(block, series, square)


@vectorised
def variational_step(block: Block) -> None:
    """Any eccentricity, carrying a variation of state and control along."""
    anomaly, pulsation = _primaries(block)
    start = [Dual(block[STATE + i], block[VARIATION + i]) for i in range(9)]
    state, square = _motion(start[:6], start[6:], block[MASS_RATIO], pulsation, [])
    series = dict(enumerate(anomaly, TRUE_ANOMALY))
    for i, terms in enumerate(state):
        series[STATE + i] = [term.value for term in terms]
        series[VARIATION + i] = [term.tangent for term in terms]
    _take_step(block, series, [term.value for term in square])
