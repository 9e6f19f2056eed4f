"""A gain network's inputs and its law, forward and backward, compiled. See `gain_law.py`."""

import math
from typing import NamedTuple

from cislunar_env._arrays import Array
from cislunar_env._compiled import kernel, subkernel

SIGNED = 8  # the six modes and the two components of sunlight
TERMS = SIGNED + 1  # and a constant
ROW_FEATURES, AGE_FEATURES = 8, 4
_PAIRS = SIGNED * (SIGNED + 1) // 2
_USAGE = _PAIRS + SIGNED
INPUTS = _USAGE + 1 + ROW_FEATURES + AGE_FEATURES
_GAIN, _EDGE, _TILT, _PUSH = range(6 * TERMS, 6 * TERMS + 4)
OUTPUTS = _PUSH + 1
# What a step keeps of each episode: the terms, the first mode's burn, and the base burn.
_OWED, _BASE, KEPT = TERMS, TERMS + 1, TERMS + 4
_ASYMMETRY = 0.3  # the weight of what is not odd in the state, which matters little
_GAIN_SCALE, _OFFSET_SCALE, _LOG_LIMIT = 0.3, 2.0, 5.0
_MOST_USAGE = 1.5
_STEEPEST = 15.0  # the most that a burn may seem to be worth, in multiples of its price


class Tables(NamedTuple):
    """By row. Controls are in the law's unit, and "state" means (z, s)."""

    terms: Array  # from the state; the first is the burn that cancels the first mode
    curvature: Array  # that burn's part of second order, if it is computed
    base: Array  # the base burn, from the state
    pushes: Array  # its direction, or zero if it has no single one
    leverage: Array  # of a control on each mode
    gauges: Array
    row_features: Array
    age_features: Array  # [age, row]
    edges: Array  # [age, row]
    state_matrices: Array
    control_matrices: Array
    prices_m_s: Array
    weakest: float
    strongest: float
    exact: bool  # the base burn is made in full


@kernel
def describe(
    tables: Tables, rows: Array, ages: Array, states: Array, kept: Array, inputs: Array
) -> None:
    for e in range(len(rows)):
        k, state, x, out = rows[e], states[e], kept[e], inputs[e]
        bend = usage = 0.0
        for i in range(SIGNED):
            term = gauge = 0.0
            for j in range(SIGNED):
                term += tables.terms[k, i, j] * state[j]
            for j in range(6):
                gauge += tables.gauges[k, i, j] * state[j]
            x[i], usage = term, usage + gauge * gauge
        for i in range(6):
            for j in range(6):
                bend += tables.curvature[k, i, j] * state[i] * state[j]
        for axis in range(3):
            term = bend * tables.pushes[k, axis]
            for j in range(SIGNED):
                term += tables.base[k, axis, j] * state[j]
            x[_BASE + axis] = term
        x[_OWED], x[SIGNED] = x[0] + bend, _ASYMMETRY
        x[0] = math.asinh(x[_OWED]) / 3
        for i in range(1, 6):
            x[i] = math.asinh(x[i])
        n = 0
        for i in range(SIGNED):
            for j in range(i + 1):
                out[n], n = x[i] * x[j], n + 1
            out[_PAIRS + i] = _ASYMMETRY * x[i]
        out[_USAGE] = 2 * min(usage, _MOST_USAGE)
        for i in range(ROW_FEATURES):
            out[_USAGE + 1 + i] = tables.row_features[k, i]
        for i in range(AGE_FEATURES):
            out[INPUTS - AGE_FEATURES + i] = tables.age_features[ages[e], k, i]


@subkernel
def _positive(output: float) -> float:
    return math.exp(min(max(output, -_LOG_LIMIT), _LOG_LIMIT))


@subkernel
def _dot(a: Array, b: Array) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@subkernel
def _law(tables: Tables, k: int, age: int, x: Array, out: Array, work: Array) -> tuple[float, ...]:
    """Leaves the burn before shrinking, the sideways primer and the control in `work`."""
    v, side, u, push = work[0], work[1], work[2], tables.pushes[k]
    side[0] = side[1] = side[2] = 0.0
    for i in range(6):
        costate = 0.0
        for j in range(TERMS):
            costate += out[i * TERMS + j] * x[j]
        for axis in range(3):
            side[axis] -= costate * tables.leverage[k, i, axis]
    parallel, free = _dot(side, push), not tables.exact
    gain = _positive(_GAIN_SCALE * out[_GAIN]) if free else 1.0
    edge = tables.edges[age, k] * _positive(out[_EDGE]) if free else 0.0
    for axis in range(3):
        side[axis] -= parallel * push[axis]
        v[axis] = gain * x[_BASE + axis] + free * _OFFSET_SCALE * parallel * push[axis]
    size = max(math.sqrt(_dot(v, v)), 1e-100)
    along = max(size - edge, 0.0)
    tilt, shove = _positive(out[_TILT]), _positive(out[_PUSH])
    spread = tilt * along + shove * _dot(side, side)
    for axis in range(3):
        u[axis] = v[axis] * along / size + spread * side[axis]
    return gain, edge, size, along, tilt, shove, spread


@kernel
def decide(
    tables: Tables,
    rows: Array,
    ages: Array,
    kept: Array,
    outputs: Array,
    controls: Array,
    work: Array,
) -> None:
    """The controls, before any rounding to the actuator's range."""
    for e in range(len(rows)):
        _law(tables, rows[e], ages[e], kept[e], outputs[e], work)
        for axis in range(3):
            controls[e, axis] = work[2, axis]


@subkernel
def _control_slope(tables: Tables, k: int, u: Array, costate: Array, slope: Array) -> None:
    """Of the cost by the control. Rounding to the smallest burn is passed straight through: states
    on both sides of its threshold then sum to the trapezoid rule for the jump."""
    size, price = math.sqrt(_dot(u, u)), tables.prices_m_s[k]
    for axis in range(3):
        slope[axis] = 0.0
        for i in range(6):
            slope[axis] += tables.control_matrices[k, i, axis] * costate[i]
    if size > tables.strongest:
        outward = _dot(slope, u) / size**2
        for axis in range(3):
            slope[axis] = (slope[axis] - outward * u[axis]) * tables.strongest / size
    else:
        for axis in range(3):
            slope[axis] += price * u[axis] / math.sqrt(size**2 + (0.1 * tables.weakest) ** 2)


@kernel
def decide_back(
    tables: Tables,
    rows: Array,
    ages: Array,
    acting: Array,
    kept: Array,
    outputs: Array,
    costates: Array,
    by_outputs: Array,
    by_kept: Array,
    work: Array,
) -> None:
    """From the cost's slope by the next deviation, to those by the outputs and by what is kept."""
    v, side, u, by_u, by_v, by_side = work[0], work[1], work[2], work[3], work[4], work[5]
    for e in range(len(rows)):
        k, x, out, by_out, by_x = rows[e], kept[e], outputs[e], by_outputs[e], by_kept[e]
        by_x[:] = 0.0
        if not acting[e]:
            by_out[:] = 0.0
            continue
        gain, edge, size, along, tilt, shove, spread = _law(tables, k, ages[e], x, out, work)
        _control_slope(tables, k, u, costates[e], by_u)
        push, by_spread, outward = tables.pushes[k], _dot(by_u, side), _dot(by_u, v) / size
        by_along = (by_spread * tilt + outward) * (along > 0)
        for axis in range(3):
            across = by_u[axis] - outward * v[axis] / size
            by_v[axis] = by_along * v[axis] / size + across * along / size
            by_side[axis] = by_u[axis] * spread + 2 * shove * by_spread * side[axis]
            by_x[_BASE + axis] = gain * by_v[axis]
        free = not tables.exact
        by_out[_GAIN] = free * _GAIN_SCALE * gain * _dot(by_v, x[_BASE:])
        by_out[_EDGE], by_out[_TILT] = -by_along * edge, by_spread * along * tilt
        by_out[_PUSH] = by_spread * _dot(side, side) * shove
        by_parallel = free * _OFFSET_SCALE * _dot(by_v, push) - _dot(by_side, push)
        for i in range(6):
            lever = tables.leverage[k, i]
            by_costate = -_dot(by_side, lever) - by_parallel * _dot(push, lever)
            for j in range(TERMS):
                by_out[i * TERMS + j] = by_costate * x[j]
                by_x[j] += by_costate * out[i * TERMS + j]


@kernel
def describe_back(
    tables: Tables,
    rows: Array,
    states: Array,
    kept: Array,
    by_inputs: Array,
    by_kept: Array,
    costates: Array,
    work: Array,
) -> None:
    """Carry the cost's slope from the next deviation back to this one, by every path."""
    earlier, by_u = work[0], work[1]
    for e in range(len(rows)):
        k, x, by_x, by_in, n = rows[e], kept[e], by_kept[e], by_inputs[e], 0
        for i in range(SIGNED):
            for j in range(i + 1):
                by_x[i] += by_in[n] * x[j]
                by_x[j] += by_in[n] * x[i]
                n += 1
            by_x[i] += _ASYMMETRY * by_in[_PAIRS + i]
        by_x[0] /= 3 * math.sqrt(1 + x[_OWED] ** 2)
        for i in range(1, 6):
            by_x[i] /= math.cosh(x[i])
        earlier[:] = 0.0
        for i in range(SIGNED):
            gauge = 0.0
            for j in range(6):
                gauge += tables.gauges[k, i, j] * states[e, j]
            for j in range(6):
                earlier[j] += tables.terms[k, i, j] * by_x[i]
                earlier[j] += 4 * by_in[_USAGE] * gauge * tables.gauges[k, i, j]
        by_u[:] = 0.0
        for j in range(6):
            for i in range(6):
                earlier[j] += tables.state_matrices[k, i, j] * costates[e, i]
            for axis in range(3):
                earlier[j] += tables.base[k, axis, j] * by_x[_BASE + axis]
                by_u[axis] += tables.control_matrices[k, j, axis] * earlier[j]
        worth = math.sqrt(_dot(by_u, by_u)) / tables.prices_m_s[k]
        for j in range(6):
            costates[e, j] = earlier[j] * min(1.0, _STEEPEST / worth) if worth < 1e100 else 0.0
