"""The gain law, forward and backward, compiled. `gain_law.py` has its equations and its symbols.

In the backward kernels, `by_x` is the gradient of the cost by x.
"""

import math
from typing import NamedTuple

from cislunar_env._arrays import Array
from cislunar_env._compiled import fma_kernel, inlined, local_array

# The terms x: the six modes and the two components of SRP, which are signed, and a constant.
SIGNED = 8
TERMS = SIGNED + 1
# A step keeps x, then the burn b that cancels the first mode, then the base burn v0, and then
# the filter's factor on the dead zone.
_CANCELLING, _BASE, _ZONE, KEPT = TERMS, TERMS + 1, TERMS + 4, TERMS + 5
BY_SCALE = KEPT  # their gradients have one more entry, for the scale

# The network's inputs: products of signed terms, those terms, how much of the corridor is in use,
# and features of the node and of the fix's age.
NODE_FEATURES, AGE_FEATURES = 8, 4
_PRODUCTS = SIGNED * (SIGNED + 1) // 2
_USAGE = _PRODUCTS + SIGNED
INPUTS = _USAGE + 1 + NODE_FEATURES + AGE_FEATURES
# Behind a filter that adapts, the last inputs are the logarithms of that factor and its variances.
SIZE_INPUTS, VARIANCE_INPUT_SCALE = 4, 0.4
# Its outputs: the matrix W, then the logarithms of g, e / e0, tau and sigma.
_GAIN, _EDGE, _TILT, _SIDEWAYS = range(6 * TERMS, 6 * TERMS + 4)
OUTPUTS = _SIDEWAYS + 1

_BOUNDS = 8  # rows of the corridor's constraint matrix
ASYMMETRY = 0.3  # the weight of what is not odd in the state, which matters little
BURN_SQUASH = 3  # b spans more decades than the other modes, so its asinh is divided by this
GAIN_SCALE = 0.3  # g learns this much more slowly than the other factors
PARALLEL_SCALE = 2.0  # of the primer vector's part along the push direction
LOG_LIMIT = 5.0
USAGE_SCALE, MOST_USAGE = 2, 1.5
_PRICE_SMOOTHING = 0.1  # of the smallest burn: rounds the corner of |u| at zero
_MOST_WORTH = 15.0  # the most that a burn may seem to be worth, in multiples of its price


class GainTables(NamedTuple):
    """What the law needs of the model, by node. Controls are in the law's unit."""

    terms: Array  # x before its squashing, from (z, s); the first is b's linear part
    curvature: Array  # b's quadratic part, if the burn is computed
    base: Array  # v0, from (z, s)
    pushes: Array  # d, or zero if there is no single push direction
    influence: Array  # L: of a control on each mode
    constraints: Array  # the corridor's bounds, from z
    node_features: Array
    orbit_features: Array  # the network's last inputs; there may be none
    age_features: Array  # [fix age, node]
    edges: Array  # e0, as [fix age, node]
    state_matrices: Array
    control_matrices: Array
    prices_m_s: Array
    weakest: float
    strongest: float
    unit: float  # the law's unit of control, in the model's
    exact: bool  # the base burn is made in full
    # For `_gain_scaling.py`. The array is empty if the law is not scaled.
    scale_matrices: Array  # from z to shares of the corridor, by mode
    return_steps: int


class Estimated(NamedTuple):
    """The parts of an `Estimate` that the law reads, with an entry for each spacecraft."""

    nodes: Array
    fix_ages: Array
    deviations: Array
    srp: Array
    gate_open: Array
    error_scales: Array
    log_variances: Array  # it has no columns if the network does not see them


class Features(NamedTuple):
    """What the law has made of them."""

    nodes: Array
    ages: Array  # of the last fix, counted from when a lost one was due
    gate_open: Array
    states: Array  # (z, s), over the scale
    kept: Array  # x, b and v0
    inputs: Array  # the network's
    scales: Array


@inlined
def _positive(output: float) -> float:
    return math.exp(min(max(output, -LOG_LIMIT), LOG_LIMIT))


@inlined
def _dot(a: Array, b: Array) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def _asinh(x: float) -> float:
    """By one logarithm, which is several times quicker than the library's."""
    return math.copysign(math.log(abs(x) + math.sqrt(x * x + 1)), x)


@inlined
def _fill_terms(tables: GainTables, k: int, state: Array, scale: float, kept: Array) -> None:
    """x, b and v0, from the state (z, s) over its scale."""
    for i in range(SIGNED):
        term = 0.0
        for j in range(SIGNED):
            term += tables.terms[k, i, j] * state[j]
        kept[i] = term
    quadratic = 0.0
    for i in range(6):
        for j in range(6):
            quadratic += tables.curvature[k, i, j] * state[i] * state[j]
    quadratic *= scale
    for axis in range(3):
        burn = quadratic * tables.pushes[k, axis]
        for j in range(SIGNED):
            burn += tables.base[k, axis, j] * state[j]
        kept[_BASE + axis] = burn
    kept[_CANCELLING] = kept[0] + quadratic
    kept[0] = _asinh(kept[_CANCELLING]) / BURN_SQUASH
    for i in range(1, 6):
        kept[i] = _asinh(kept[i])
    kept[SIGNED] = ASYMMETRY


@inlined
def _bound_share(tables: GainTables, k: int, bound: int, state: Array) -> float:
    """One row of the corridor's constraint matrix, times z."""
    share = 0.0
    for j in range(6):
        share += tables.constraints[k, bound, j] * state[j]
    return share


@fma_kernel
def describe(tables: GainTables, estimate: Estimated, features: Features) -> None:
    """Fill in the `features`, but for their scales."""
    state, x = local_array((SIGNED,)), local_array((KEPT,))
    for e in range(len(features.nodes)):
        k, out = estimate.nodes[e], features.inputs[e]
        features.nodes[e] = k
        features.ages[e] = estimate.fix_ages[e] % len(tables.edges)
        features.gate_open[e] = estimate.gate_open[e]
        for i in range(SIGNED):
            state[i] = estimate.deviations[e, i] if i < 6 else estimate.srp[e, i - 6]
            features.states[e, i] = state[i]
        _fill_terms(tables, k, state, features.scales[e], x)
        x[_ZONE] = estimate.error_scales[e]
        for i in range(KEPT):
            features.kept[e, i] = x[i]
        place = 0
        for i in range(SIGNED):
            for j in range(i + 1):
                out[place] = x[i] * x[j]
                place += 1
            out[_PRODUCTS + i] = ASYMMETRY * x[i]
        usage = 0.0
        for bound in range(_BOUNDS):
            share = _bound_share(tables, k, bound, state)
            usage += share * share
        out[_USAGE] = USAGE_SCALE * min(usage, MOST_USAGE)
        for i in range(NODE_FEATURES):
            out[_USAGE + 1 + i] = tables.node_features[k, i]
        for i in range(AGE_FEATURES):
            out[INPUTS - AGE_FEATURES + i] = tables.age_features[features.ages[e], k, i]
        of_orbit, log_variances, end = tables.orbit_features[k], estimate.log_variances[e], len(out)
        if len(log_variances):
            end -= SIZE_INPUTS
            out[end] = math.log(x[_ZONE])
            for i in range(len(log_variances)):
                out[end + 1 + i] = VARIANCE_INPUT_SCALE * log_variances[i]
        for i in range(len(of_orbit)):
            out[end - len(of_orbit) + i] = of_orbit[i]


@inlined
def _law(
    tables: GainTables, k: int, age: int, x: Array, outputs: Array, work: Array
) -> tuple[float, ...]:
    """Leaves v, p_side and u in `work`. Returns g, e, |v|, a, tau, sigma and p_side's factor."""
    v, primer, u = work[0], work[1], work[2]
    push = tables.pushes[k]
    primer[0] = primer[1] = primer[2] = 0.0
    for i in range(6):
        costate = 0.0
        for j in range(TERMS):
            costate += outputs[i * TERMS + j] * x[j]
        for axis in range(3):
            primer[axis] -= costate * tables.influence[k, i, axis]
    parallel = _dot(primer, push)
    for axis in range(3):
        primer[axis] -= parallel * push[axis]

    if tables.exact:
        gain, edge, offset = 1.0, 0.0, 0.0
    else:
        gain = _positive(GAIN_SCALE * outputs[_GAIN])
        edge = tables.edges[age, k] * x[_ZONE] * _positive(outputs[_EDGE])
        offset = PARALLEL_SCALE * parallel
    for axis in range(3):
        v[axis] = gain * x[_BASE + axis] + offset * push[axis]
    size = max(math.sqrt(_dot(v, v)), 1e-100)
    along = max(size - edge, 0.0)

    tilt = _positive(outputs[_TILT])
    sideways = _positive(outputs[_SIDEWAYS])
    spread = tilt * along + sideways * _dot(primer, primer)
    for axis in range(3):
        u[axis] = v[axis] * along / size + spread * primer[axis]
    return gain, edge, size, along, tilt, sideways, spread


@fma_kernel
def decide(tables: GainTables, features: Features, outputs: Array, controls: Array) -> None:
    """Fill in the nondimensional `controls`, before any rounding to the actuator's range."""
    work = local_array((3, 3))
    for e in range(len(features.nodes)):
        _law(tables, features.nodes[e], features.ages[e], features.kept[e], outputs[e], work)
        for axis in range(3):
            controls[e, axis] = work[2, axis] * (
                tables.unit * features.scales[e] * features.gate_open[e]
            )


@inlined
def _control_gradient(
    tables: GainTables, k: int, u: Array, scale: float, costate: Array, by_u: Array
) -> None:
    """by_u = B' costate + price u / |u|. Beyond the thruster's limit, only u's direction counts.

    Rounding to the smallest burn is passed straight through: states on both sides of its threshold
    then sum to the trapezoid rule for the jump.
    """
    size = math.sqrt(_dot(u, u))
    weakest, strongest = tables.weakest / scale, tables.strongest / scale
    for axis in range(3):
        by_u[axis] = 0.0
        for i in range(6):
            by_u[axis] += tables.control_matrices[k, i, axis] * costate[i]
    if size > strongest:
        outward = _dot(by_u, u) / size**2
        for axis in range(3):
            by_u[axis] = (by_u[axis] - outward * u[axis]) * strongest / size
    else:
        smooth_size = math.sqrt(size**2 + (_PRICE_SMOOTHING * weakest) ** 2)
        for axis in range(3):
            by_u[axis] += tables.prices_m_s[k] * u[axis] / smooth_size
    for axis in range(3):
        by_u[axis] *= scale


@inlined
def _law_back(
    tables: GainTables,
    k: int,
    age: int,
    x: Array,
    outputs: Array,
    scale: float,
    costate: Array,
    by_outputs: Array,
    by_x: Array,
    work: Array,
) -> None:
    """`_law` in reverse, for one spacecraft."""
    gain, edge, size, along, tilt, sideways, spread = _law(tables, k, age, x, outputs, work)
    v, primer, u = work[0], work[1], work[2]
    by_u, by_v, by_primer = work[3], work[4], work[5]
    push = tables.pushes[k]
    _control_gradient(tables, k, u, scale, costate, by_u)
    by_x[BY_SCALE] = _dot(by_u, u) / scale

    by_spread = _dot(by_u, primer)
    outward = _dot(by_u, v) / size
    by_along = by_spread * tilt + outward if along > 0 else 0.0
    for axis in range(3):
        across = by_u[axis] - outward * v[axis] / size
        by_v[axis] = by_along * v[axis] / size + across * along / size
        by_primer[axis] = by_u[axis] * spread + 2 * sideways * by_spread * primer[axis]
        by_x[_BASE + axis] = gain * by_v[axis]
    by_outputs[_EDGE] = -by_along * edge
    by_outputs[_TILT] = by_spread * along * tilt
    by_outputs[_SIDEWAYS] = by_spread * _dot(primer, primer) * sideways
    by_outputs[_GAIN] = 0.0
    by_parallel = -_dot(by_primer, push)
    if not tables.exact:
        by_outputs[_GAIN] = GAIN_SCALE * gain * _dot(by_v, x[_BASE:])
        by_parallel += PARALLEL_SCALE * _dot(by_v, push)

    for i in range(6):
        influence = tables.influence[k, i]
        by_costate = -_dot(by_primer, influence) - by_parallel * _dot(push, influence)
        for j in range(TERMS):
            by_outputs[i * TERMS + j] = by_costate * x[j]
            by_x[j] += by_costate * outputs[i * TERMS + j]


@fma_kernel
def decide_back(
    tables: GainTables,
    features: Features,
    outputs: Array,
    finished: Array,
    costates: Array,
    by_outputs: Array,
    by_kept: Array,
) -> None:
    """From the gradient by the next deviation, to those by the outputs and by what is kept."""
    work = local_array((6, 3))
    for e in range(len(features.nodes)):
        by_kept[e, :] = 0.0
        if features.gate_open[e] and not finished[e]:
            k, age = features.nodes[e], features.ages[e]
            x, scale, costate = features.kept[e], features.scales[e], costates[e]
            _law_back(
                tables, k, age, x, outputs[e], scale, costate, by_outputs[e], by_kept[e], work
            )
        else:
            by_outputs[e, :] = 0.0


@inlined
def _terms_back(x: Array, by_inputs: Array, by_x: Array) -> None:
    """Add the path through the network's inputs to `by_x`, then go back through the squashing."""
    place = 0
    for i in range(SIGNED):
        for j in range(i + 1):
            by_x[i] += by_inputs[place] * x[j]
            by_x[j] += by_inputs[place] * x[i]
            place += 1
        by_x[i] += ASYMMETRY * by_inputs[_PRODUCTS + i]
    by_x[0] /= BURN_SQUASH * math.sqrt(1 + x[_CANCELLING] ** 2)
    for i in range(1, 6):
        growth = math.exp(x[i])
        by_x[i] *= 2 * growth / (growth * growth + 1)  # over cosh


@inlined
def _state_back(
    tables: GainTables, k: int, state: Array, by_usage: float, by_x: Array, by_state: Array
) -> None:
    """The gradient by (z, s), through the linear parts of x and v0, and the corridor's use."""
    by_state[:] = 0.0
    for i in range(SIGNED):  # there are as many bounds as signed terms
        share = _bound_share(tables, k, i, state)
        for j in range(SIGNED):
            by_state[j] += tables.terms[k, i, j] * by_x[i]
        for j in range(6):
            by_state[j] += 2 * USAGE_SCALE * by_usage * share * tables.constraints[k, i, j]
    for axis in range(3):
        for j in range(SIGNED):
            by_state[j] += tables.base[k, axis, j] * by_x[_BASE + axis]


@fma_kernel
def describe_back(
    tables: GainTables, features: Features, by_inputs: Array, by_kept: Array, by_states: Array
) -> None:
    """From the gradients by the network's inputs and by what is kept, to that by the state."""
    is_scaled = len(tables.scale_matrices) > 0
    for e in range(len(features.nodes)):
        k, state = features.nodes[e], features.states[e]
        by_x, by_state = by_kept[e], by_states[e]
        _terms_back(features.kept[e], by_inputs[e], by_x)
        is_capped = features.inputs[e, _USAGE] >= USAGE_SCALE * MOST_USAGE
        _state_back(tables, k, state, 0.0 if is_capped else by_inputs[e, _USAGE], by_x, by_state)
        if is_scaled:  # only far from the orbit does b's quadratic part count
            by_quadratic = by_x[0] + _dot(by_x[_BASE:], tables.pushes[k])
            for i in range(6):
                for j in range(6):
                    term = by_quadratic * tables.curvature[k, i, j]
                    by_state[i] += term * features.scales[e] * state[j]
                    by_state[j] += term * features.scales[e] * state[i]
                    by_x[BY_SCALE] += term * state[i] * state[j]


@fma_kernel
def step_back(tables: GainTables, nodes: Array, by_states: Array, costates: Array) -> None:
    """Move the `costates` from the next deviation back to this one: by the law, and by the motion.

    One that would make a burn seem worth many times its price is scaled down: it comes from an
    episode that is running away, and would drown all the others.
    """
    by_z, by_u = local_array((6,)), local_array((3,))
    for e in range(len(nodes)):
        k = nodes[e]
        by_u[:] = 0.0
        for j in range(6):
            by_z[j] = by_states[e, j]
            for i in range(6):
                by_z[j] += tables.state_matrices[k, i, j] * costates[e, i]
            for axis in range(3):
                by_u[axis] += tables.control_matrices[k, j, axis] * by_z[j]
        worth = math.sqrt(_dot(by_u, by_u)) / tables.prices_m_s[k]
        for j in range(6):
            costates[e, j] = by_z[j] * min(1.0, _MOST_WORTH / worth) if worth < 1e100 else 0.0
