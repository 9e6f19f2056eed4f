"""The gain law far from the orbit, where deviations span three decades.

In linear motion, twice the deviation calls for twice the burns. So the law is given the state over
its scale r, and its control is multiplied by r:

    u = r U(z / r, s / r),        r = sqrt(1 + |S z|^2)

S z are the modes in shares of the corridor, so r is near 1 inside it. The network learns what is
not linear from further inputs: log r, a weight w that rises with r, w times each mode's term, and
the time left.
"""

import math

from cislunar_env._arrays import Array
from cislunar_env._compiled import fma_kernel, inlined, kernel, local_array
from cislunar_env.agents.gradient._gain_kernels import (
    BY_SCALE,
    INPUTS,
    SIGNED,
    Estimated,
    Features,
    GainTables,
)
from cislunar_env.envs.reference.node_arcs import Propagator

# The places of the further inputs, which follow the usual ones.
_LOG_SCALE, _WEIGHT, _WEIGHTED = INPUTS, INPUTS + 1, INPUTS + 2
_TIME = _WEIGHTED + 6
SCALE_INPUTS = _TIME + 3 - INPUTS
HALF_WEIGHT_SCALE = 30.0  # the r at which w = 2 r / (r + this) is 1
SOON, VERY_SOON = 0.2, 0.05  # shares of the time for the return
NUDGED, _NUDGE = 7, 1e-8  # for a step's Jacobian, by forward differences
_FAR_SCALE = 1.5


@inlined
def _shares(tables: GainTables, k: int, z: Array, out: Array) -> float:
    """Fill in S z, and return its square."""
    square = 0.0
    for i in range(6):
        out[i] = 0.0
        for j in range(6):
            out[i] += tables.scale_matrices[k, i, j] * z[j]
        square += out[i] ** 2
    return square


@fma_kernel
def shrink(
    tables: GainTables, given: Estimated, scales: Array, deviations: Array, srp: Array
) -> None:
    """Fill in r, z / r and s / r."""
    nodes, given_deviations, given_srp = given.nodes, given.deviations, given.srp
    shares = local_array((6,))
    for e in range(len(nodes)):
        scales[e] = math.sqrt(1 + _shares(tables, nodes[e], given_deviations[e], shares))
        for i in range(6):
            deviations[e, i] = given_deviations[e, i] / scales[e]
        for axis in range(2):
            srp[e, axis] = given_srp[e, axis] / scales[e]


@fma_kernel
def describe_scale(tables: GainTables, steps_left: Array, features: Features) -> None:
    """Fill in the network's further inputs."""
    for e in range(len(features.scales)):
        out, weight = (
            features.inputs[e],
            2 * features.scales[e] / (features.scales[e] + HALF_WEIGHT_SCALE),
        )
        out[_LOG_SCALE] = math.log(features.scales[e]) / 2 - 1
        out[_WEIGHT] = weight
        for i in range(6):
            out[_WEIGHTED + i] = weight * features.kept[e, i]
        left = steps_left[e] / max(tables.return_steps, 1)
        out[_TIME] = 2 * left - 1
        out[_TIME + 1] = math.exp(-left / SOON)
        out[_TIME + 2] = math.exp(-left / VERY_SOON)


@fma_kernel
def describe_scale_back(features: Features, by_inputs: Array, by_kept: Array) -> None:
    """Add the paths through the further inputs to the gradients by x and by r."""
    for e in range(len(features.scales)):
        by_weight = by_inputs[e, _WEIGHT]
        for i in range(6):
            by_kept[e, i] += by_inputs[e, _WEIGHTED + i] * features.inputs[e, _WEIGHT]
            by_weight += by_inputs[e, _WEIGHTED + i] * features.kept[e, i]
        by_kept[e, BY_SCALE] += by_inputs[e, _LOG_SCALE] / (2 * features.scales[e])
        by_kept[e, BY_SCALE] += (
            by_weight * 2 * HALF_WEIGHT_SCALE / (features.scales[e] + HALF_WEIGHT_SCALE) ** 2
        )


@fma_kernel
def shrink_back(tables: GainTables, features: Features, by_kept: Array, by_states: Array) -> None:
    """Turn the gradient by z / r into that by z."""
    shares = local_array((6,))
    for e in range(len(features.nodes)):
        k, shrunk, by_state = features.nodes[e], features.states[e], by_states[e]
        by_scale = by_kept[e, BY_SCALE]
        for i in range(SIGNED):
            by_state[i] /= features.scales[e]
            by_scale -= by_state[i] * shrunk[i]
        _shares(tables, k, shrunk, shares)
        for i in range(6):
            for j in range(6):
                by_state[j] += by_scale * shares[i] * tables.scale_matrices[k, i, j]


@kernel
def queue_nudged(propagator: Propagator, features: Features, nodes: Array, steps: Array) -> None:
    """Set up `NUDGED` coasting arcs for each spacecraft: one with each component of z nudged, and
    one without. Near the reference, whose own matrices are then good enough, they have no steps."""
    arcs = propagator.workspace.arcs
    for arc in range(len(nodes)):
        e, nudged = divmod(arc, NUDGED)
        nodes[arc], steps[arc] = features.nodes[e], features.scales[e] > _FAR_SCALE
        for i in range(6):
            arcs.start[arc, i] = features.scales[e] * features.states[e, i] + _NUDGE * (i == nudged)
        arcs.control[arc, :] = 0.0
        arcs.srp[arc, :] = 0.0


@fma_kernel
def add_nonlinearity(
    tables: GainTables,
    propagator: Propagator,
    nodes: Array,
    steps: Array,
    costates: Array,
    by_z: Array,
) -> None:
    """Add (A(z) - A)' costate: what the reference's matrix A misses of the step's own Jacobian."""
    ends = propagator.workspace.arcs.end
    for e in range(len(costates)):
        plain = NUDGED * e + 6
        for j in range(6 * steps[plain]):
            for i in range(6):
                entry = (ends[NUDGED * e + j, i] - ends[plain, i]) / _NUDGE
                by_z[e, j] += (entry - tables.state_matrices[nodes[plain], i, j]) * costates[e, i]
