"""A learned motion: at each place, the next deviation is a polynomial in this one and the control.

It has the form of the package's integrators, so the Kalman filter and the planners fly it as they
fly the true equations. Its time counts the places, and its reference state is zero.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cislunar_env._arrays import Array
from cislunar_env._compiled import fma_kernel, local_array
from cislunar_env.dynamics.arcs import Arcs, Engine, aligned_block
from cislunar_env.envs.reference.motion import LinearisedArcs

VARIABLES = 9  # six of the deviation, and three of the control
_NUDGE = 1e-6  # of a variable's unit


def _products(first: range, degree: int) -> list[tuple[int, ...]]:
    return list(itertools.combinations_with_replacement(first, degree))


_IN_DEVIATION = _products(range(6), 2)
# The terms, in groups. A polynomial has the first few groups.
_GROUPS = [
    _products(range(VARIABLES), 1),
    _IN_DEVIATION,
    [term for term in _products(range(VARIABLES), 2) if term not in _IN_DEVIATION],
    _products(range(6), 3),
    _products(range(6), 4),
]
_TERMS = [term for group in _GROUPS for term in group]
TERM_COUNTS = np.cumsum([len(group) for group in _GROUPS]).tolist()
TERM_GROUPS = np.repeat(np.arange(len(_GROUPS)), [len(group) for group in _GROUPS])
_MOST_TERMS = len(_TERMS)
# Each term beyond the linear ones is an earlier term times a variable.
_FACTORS = np.array(
    [(0, 0)] * VARIABLES + [(_TERMS.index(t[:-1]), t[-1]) for t in _TERMS[VARIABLES:]]
)

# The columns of a place's row. Its coefficients follow, with six for each term.
_NEXT, _REACH, _SUN_TURN, _DEVIATION_UNIT, _CONTROL_UNIT, _BY_SRP, _COEFFICIENTS = (
    0,
    1,
    2,
    3,
    4,
    5,
    17,
)


def terms(variables: Array, count: int) -> Array:
    """The first `count` terms, for each row of the nine variables."""
    values = np.empty((count, len(variables)))
    values[:VARIABLES] = variables.T
    for term in range(VARIABLES, count):
        values[term] = values[_FACTORS[term, 0]] * values[_FACTORS[term, 1]]
    return values.T


@fma_kernel
def _integrate(block: Array, table: Array, arcs: Arcs, count: int) -> None:
    """Beyond the reach of the data, the terms that are not linear stop growing."""
    values, later = local_array((_MOST_TERMS,)), local_array((6,))
    size = (table.shape[1] - _COEFFICIENTS) // 6
    for arc in range(count):
        place, z = round(arcs.time[arc, 0]), arcs.end[arc]
        srp_x, srp_y = arcs.srp[arc, 0], arcs.srp[arc, 1]
        for i in range(6):
            z[i] = arcs.start[arc, i]
        for _ in range(round(arcs.duration[arc, 0])):
            row, square = table[place], 0.0
            for i in range(6):
                values[i] = z[i] / row[_DEVIATION_UNIT]
                square += values[i] ** 2
                later[i] = 0.0
            for axis in range(3):
                values[6 + axis] = arcs.control[arc, axis] / row[_CONTROL_UNIT]
            for term in range(VARIABLES):
                for i in range(6):
                    later[i] += row[_COEFFICIENTS + 6 * term + i] * values[term]
            if square > row[_REACH] ** 2:
                for i in range(6):
                    values[i] *= row[_REACH] / math.sqrt(square)
            for term in range(VARIABLES, size):
                value = values[term] = values[_FACTORS[term, 0]] * values[_FACTORS[term, 1]]
                for i in range(6):
                    later[i] += row[_COEFFICIENTS + 6 * term + i] * value
            for i in range(6):
                pushed = row[_BY_SRP + 2 * i] * srp_x + row[_BY_SRP + 2 * i + 1] * srp_y
                z[i] = later[i] * row[_DEVIATION_UNIT] + pushed
            if srp_x or srp_y:
                cos, sin = math.cos(row[_SUN_TURN]), math.sin(row[_SUN_TURN])
                srp_x, srp_y = cos * srp_x - sin * srp_y, sin * srp_x + cos * srp_y
            place = round(row[_NEXT])


@dataclass(frozen=True, eq=False)
class PolynomialMotion:
    """It stands where a model has the three-body problem or the ephemeris."""

    table: Array

    @classmethod
    def of(
        cls,
        coefficients: Array,
        reaches: Array,
        next_places: ArrayLike = 0,
        sun_turns: ArrayLike = 0.0,
        srp_matrices: ArrayLike = 0.0,
        units: tuple[float, float] = (1.0, 1.0),
    ) -> "PolynomialMotion":
        """The arrays have an entry for each place.

        Args:
            coefficients: Of shape (places, terms, 6).
            reaches: The largest deviation that each polynomial was fitted to.
            next_places: Where each step ends.
            sun_turns: The angle by which the Sun turns in it.
            srp_matrices: Its 6 x 2 response to solar radiation pressure.
            units: The deviation and the control that the polynomials take as 1.
        """
        count = len(coefficients)
        table = np.empty((count, _COEFFICIENTS + coefficients[0].size))
        table[:, _NEXT], table[:, _REACH], table[:, _SUN_TURN] = next_places, reaches, sun_turns
        table[:, _DEVIATION_UNIT], table[:, _CONTROL_UNIT] = units
        table[:, _BY_SRP:_COEFFICIENTS] = np.broadcast_to(srp_matrices, (count, 6, 2)).reshape(
            -1, 12
        )
        table[:, _COEFFICIENTS:] = coefficients.reshape(count, -1)
        return cls(table)

    def engine(self, with_srp: bool) -> Engine:
        return Engine(_integrate, lambda: aligned_block(0), self.table)

    def fly(
        self, places: Any, deviations: Array, controls: ArrayLike, steps: ArrayLike = 1
    ) -> Array:
        """The deviations after so many steps from these places, with the controls held."""
        arcs = Arcs.empty(len(deviations))
        arcs.time[:, 0], arcs.duration[:, 0] = places, steps
        arcs.start[:], arcs.control[:] = deviations, controls
        _integrate(aligned_block(0), self.table, arcs, len(deviations))
        return arcs.end

    def coast(
        self,
        times: Array,
        states: Array,
        durations: Array,
        thrust: ArrayLike = 0.0,
        rough: bool = False,
    ) -> LinearisedArcs:
        """The derivatives are forward differences."""
        count, units = len(states), self.table[0, [_DEVIATION_UNIT, _CONTROL_UNIT]]
        sizes = _NUDGE * np.repeat(units, [6, 3])
        nudges = np.vstack([np.zeros(VARIABLES), np.diag(sizes)])
        variables = np.hstack([states, np.broadcast_to(thrust, (count, 3))])
        nudged = (variables[:, None] + nudges).reshape(-1, VARIABLES)
        places, steps = np.repeat(times, len(nudges)), np.repeat(durations, len(nudges))
        ends = self.fly(places, nudged[:, :6], nudged[:, 6:], steps).reshape(count, -1, 6)
        jacobians = (ends[:, 1:] - ends[:, :1]).mT / sizes
        return LinearisedArcs(ends[:, 0], jacobians[..., :6], jacobians[..., 6:])
