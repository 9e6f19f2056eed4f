"""Arcs into and out of the ephemeris integrator's lanes."""

import functools
import math
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._compiled import inlined, subkernel
from cislunar_env.dynamics import _extrapolation as rows
from cislunar_env.dynamics._extrapolation import BODIES, DAYS, REMAINING, STATE, STEP, VARIATION
from cislunar_env.dynamics.arcs import Arcs, aligned_block, integrator
from cislunar_env.dynamics.bodies import COLUMNS, UNIT_DAYS
from cislunar_env.dynamics.forces import GM_MOON

DERIVATIVES = 10  # by the state, the thrust and the solar pressure
_FIRST_STEP = 0.15  # in radians of a circular orbit about the Moon
# More rows of a block: the arc's last time; the least r^2 so far, and its time; and r^2, its rate
# and the time remaining before the last step.
_END_TIME, _CLOSEST, _CLOSEST_TIME, _SQUARE, _RATE, _BEFORE = range(rows.ROWS, rows.ROWS + 6)


def new_block(strengths: tuple[float, ...], earth_centred: bool) -> Array:
    block = aligned_block(_BEFORE + 1)
    block[rows.EARTH_CENTRED] = earth_centred
    block[rows.STRENGTHS : BODIES] = np.array(strengths)[:, None]
    block[STATE], block[BODIES : BODIES + COLUMNS] = 0.5, 0.1  # idle lanes stay clear of NaN
    return block


@subkernel
def _load_day(block: Array, lane: int, bodies: Array, days: float) -> None:
    row = min(max(math.floor(days - bodies[0, COLUMNS]), 0), len(bodies) - 1)
    for column in range(COLUMNS + 1):
        block[BODIES + column, lane] = bodies[row, column]
    block[DAYS, lane] = days - bodies[row, COLUMNS] - 0.5


@inlined
def _radial(block: Array, lane: int) -> tuple[float, float]:
    """r^2 and its rate."""
    square = rate = 0.0
    for axis in range(3):
        square += block[STATE + axis, lane] ** 2
        rate += 2 * block[STATE + axis, lane] * block[STATE + 3 + axis, lane]
    return square, rate


@inlined
def _load(block: Array, lane: int, bodies: Array, arcs: Arcs, i: int) -> None:
    for k in range(6):
        block[STATE + k, lane] = arcs.start[i, k]
    for k in range(3):
        block[rows.CONTROL + k, lane] = arcs.control[i, k]
    block[rows.PRESSURE, lane] = arcs.srp[i, 0]
    block[REMAINING, lane] = block[_BEFORE, lane] = arcs.duration[i, 0]
    block[_END_TIME, lane] = arcs.time[i, 0] + arcs.duration[i, 0]
    _load_day(block, lane, bodies, arcs.time[i, 0] * UNIT_DAYS)
    square, rate = _radial(block, lane)
    block[_SQUARE, lane], block[_RATE, lane] = square, rate
    block[STEP, lane] = _FIRST_STEP * math.sqrt(square * math.sqrt(square) / GM_MOON)
    block[_CLOSEST, lane], block[_CLOSEST_TIME, lane] = arcs.closest[i, 0], arcs.closest[i, 1]
    if square < arcs.closest[i, 0]:
        block[_CLOSEST, lane], block[_CLOSEST_TIME, lane] = square, arcs.time[i, 0]


@inlined
def _follow_distance(block: Array, lane: int) -> None:
    """A closest approach inside the last step lies at the bottom of the cubic through its r^2."""
    square, rate = _radial(block, lane)
    step, least, share = block[_BEFORE, lane] - block[REMAINING, lane], square, 1.0
    first, falling, rising = block[_SQUARE, lane], block[_RATE, lane] * step, rate * step
    if falling < 0 < rising:
        cubic = falling + rising - 2 * (square - first)
        quadratic = square - first - falling - cubic
        share = -falling / (quadratic + math.sqrt(abs(quadratic**2 - 3 * cubic * falling)))
        least = first + share * (falling + share * (quadratic + share * cubic))
    if least < block[_CLOSEST, lane]:
        block[_CLOSEST, lane] = least
        block[_CLOSEST_TIME, lane] = block[_END_TIME, lane] - block[_BEFORE, lane] + share * step
    block[_SQUARE, lane], block[_RATE, lane] = square, rate
    block[_BEFORE, lane] = block[REMAINING, lane]


@inlined
def _going(block: Array, lane: int, bodies: Array) -> bool:
    _follow_distance(block, lane)
    going = abs(block[REMAINING, lane]) > 0 and block[STEP, lane] > 1e-13
    if going and abs(block[DAYS, lane]) > 0.5:
        _load_day(
            block, lane, bodies, (block[_END_TIME, lane] - block[REMAINING, lane]) * UNIT_DAYS
        )
    return going


@inlined
def _unload_rows(block: Array, lane: int, first: int, out: Array) -> None:
    lost = 0.0 if block[REMAINING, lane] == 0 else np.nan
    for k in range(6):
        out[k] = block[first + k, lane] + lost
    block[REMAINING, lane] = 0.0


@inlined
def _unload(block: Array, lane: int, arcs: Arcs, i: int) -> None:
    _unload_rows(block, lane, STATE, arcs.end[i])
    arcs.closest[i, 0], arcs.closest[i, 1] = block[_CLOSEST, lane], block[_CLOSEST_TIME, lane]


@inlined
def _load_column(block: Array, lane: int, bodies: Array, arcs: Arcs, job: int) -> None:
    _load(block, lane, bodies, arcs, job // DERIVATIVES)
    for k in range(DERIVATIVES):
        block[VARIATION + k, lane] = k == job % DERIVATIVES


@inlined
def _unload_column(block: Array, lane: int, arcs: Arcs, job: int) -> None:
    _unload_rows(block, lane, VARIATION, arcs.end[job])


@functools.cache
def ephemeris_integrator(variational: bool, extras: tuple[str, ...], moon_degree: int) -> Any:
    """A `variational` one fills `DERIVATIVES` rows of `end` for each arc, in place of its state."""
    name = "_".join(
        ["ephemeris_variations" if variational else "ephemeris", *extras, f"degree{moon_degree}"]
    )
    step = rows.extrapolation_step(variational, extras, moon_degree)
    if variational:
        return integrator(name, _load_column, step, _going, _unload_column, DERIVATIVES)
    return integrator(name, _load, step, _going, _unload)
