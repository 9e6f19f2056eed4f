"""One adaptive step of the ephemeris model, for a block of spacecraft.

It crosses the step by leapfrog in 1 to 5 strides, and extrapolates to strides of no length, which
has order 10 (Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, II.14). That
needs only values of the forces, where a Taylor method would need a recurrence for each.
"""

import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

from cislunar_env.dynamics import forces
from cislunar_env.dynamics._lanes import Block, Dual, vectorised
from cislunar_env.dynamics.bodies import COLUMNS, FIRST_COLUMN, TERMS, UNIT_DAYS
from cislunar_env.dynamics.forces import FORCES, Vector

TOLERANCE = 2e-12  # for the solution of order 8; the one that is kept is some 100 times closer
_LONGEST_STEP = 0.5 / UNIT_DAYS  # as far as a day's polynomials reach beyond it
_LONGEST_STEP_WITH_SHADOWS = 0.02 / UNIT_DAYS
_STRIDES = (1, 2, 3, 4, 5)

# The rows of a block.
STATE, CONTROL, PRESSURE = 0, 6, 9
VARIATION = 10  # ten rows: a variation of those above
REMAINING, STEP, DAYS = 20, 21, 22  # DAYS count from the middle of the polynomials' day
EARTH_CENTRED = 23
STRENGTHS = 24  # one row for each of the forces
BODIES = STRENGTHS + len(FORCES)  # that day's row of the bodies' table
ROWS = BODIES + COLUMNS + 1


def _weights(strides: tuple[int, ...]) -> dict[int, float]:
    """Lagrange's, for a polynomial in the stride's square."""
    return {n: math.prod(n * n / (n * n - m * m) for m in strides if m != n) for n in strides}


def _body_vector(block: Block, name: str, days: Any) -> Vector:
    def polynomial(first: int) -> Any:
        terms = [block[BODIES + first + k] for k in reversed(range(TERMS[name]))]
        return functools.reduce(lambda total, term: total * days + term, terms)

    return [polynomial(int(FIRST_COLUMN[name]) + axis * TERMS[name]) for axis in range(3)]


def _leapfrog(
    pull: Callable[[Fraction, Vector], Vector], state: Vector, first: Vector, step: Any, count: int
) -> Vector:
    """The change of the state. Working with changes keeps rounding small."""
    stride = step * (1 / count)
    gained, moved = [a * (stride * 0.5) for a in first], None
    for k in range(1, count + 1):
        drift = [(v + more) * stride for v, more in zip(state[3:], gained, strict=True)]
        moved = drift if moved is None else [a + b for a, b in zip(moved, drift, strict=True)]
        now = pull(Fraction(k, count), [r + more for r, more in zip(state, moved, strict=False)])
        weight = stride * 0.5 if k == count else stride
        gained = [more + a * weight for more, a in zip(gained, now, strict=True)]
    return [*(moved or []), *gained]


def _value(number: Any) -> Any:
    return number.value if isinstance(number, Dual) else number


def _step(block: Block, variational: bool, extras: tuple[str, ...], moon_degree: int) -> None:
    inputs: Vector = [block[STATE + i] for i in range(10)]
    if variational:
        inputs = [Dual(value, block[VARIATION + i]) for i, value in enumerate(inputs)]
    state, thrust, pressure = inputs[:6], inputs[6:9], inputs[9]
    acting: list[tuple[forces.Force, Any]] = [
        (force, block[STRENGTHS + i])
        for i, force in enumerate(FORCES)
        if force.default is not False or force.name in extras
    ]
    acting += [(force, force.strength) for force in forces.moon_harmonics(moon_degree)]
    remaining = block[REMAINING]
    longest = _LONGEST_STEP_WITH_SHADOWS if "eclipses" in extras else _LONGEST_STEP
    step = block[STEP].minimum(longest).minimum(abs(remaining)).copysign(remaining)

    @functools.cache
    def bodies_at(share: Fraction) -> forces.Bodies:
        days = block[DAYS] + step * (float(share) * UNIT_DAYS)
        vectors = [_body_vector(block, name, days) for name in TERMS]
        return forces.Bodies(block[EARTH_CENTRED], *vectors)

    def pull(share: Fraction, position: Vector) -> Vector:
        craft = forces.Spacecraft.at(bodies_at(share), position, pressure)
        terms = [term for force, strength in acting for term in force.acceleration(craft, strength)]
        return forces.total(craft, terms, thrust)

    first, fine, coarse = pull(Fraction(0), state[:3]), _weights(_STRIDES), _weights(_STRIDES[1:])
    changes = [_leapfrog(pull, state, first, step, count) for count in _STRIDES]
    gaps = [fine[n] - coarse.get(n, 0.0) for n in _STRIDES]
    by_component = [list(values) for values in zip(*changes, strict=True)]
    errors = [abs(forces.dot(list(map(_value, values)), gaps)) for values in by_component]
    error = functools.reduce(lambda a, b: a + b, errors)
    for i, values in enumerate(by_component):
        new = state[i] + forces.dot(values, list(fine.values()))
        block[STATE + i] = error.if_below(TOLERANCE, _value(new), block[STATE + i])
        if variational:
            block[VARIATION + i] = error.if_below(TOLERANCE, new.tangent, block[VARIATION + i])
    block[REMAINING] = error.if_below(TOLERANCE, remaining - step, remaining)
    block[DAYS] = error.if_below(TOLERANCE, block[DAYS] + step * UNIT_DAYS, block[DAYS])
    factor = (TOLERANCE / error).sqrt().sqrt().sqrt() * 0.8
    block[STEP] = abs(step) * factor.maximum(0.2).minimum(3.0)


def extrapolation_step(variational: bool, extras: tuple[str, ...], moon_degree: int) -> Any:
    """The step, with the usual forces, those named in `extras`, and the Moon's harmonics."""
    return vectorised(lambda block: _step(block, variational, extras, moon_degree))
