"""The Kalman filter's two steps, compiled: small matrices are slow in NumPy.

The state is the deviation, the solar radiation pressure over the nominal one, and perhaps the
thruster's error of size and its three angles of misalignment. The filter that flies and the one
behind the floor both use these kernels.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._compiled import Call, fma_kernel, inlined, kernel, local_array, run, subkernel
from cislunar_env.control.estimation._fix_model import FixModel
from cislunar_env.control.matrix_product import add_rows
from cislunar_env.envs import Model

# Places in the state, and its size when it has the thruster's errors.
PRESSURE, THRUST_SIZE, MISALIGNMENT, WITH_THRUSTER = 6, 7, 8, 11
PADDED = 8  # six numbers, as a whole vector


class Plant(NamedTuple):
    """What the prediction needs. The first four are indexed by node."""

    state_matrices: Array
    control_matrices: Array
    srp_matrices: Array
    process_noise: Array  # what a step adds to the deviation's covariance
    thrust_variances: Array  # of a thrust's size and tilt, and of an error that any burn has
    # What a step adds to the variance of each parameter. The kernels are compiled for their count.
    walk_variances: tuple[float, ...]

    @classmethod
    def of(
        cls, model: Model, process_noise: Array, thrust_errors: Array, walks: Sequence[float]
    ) -> "Plant":
        """From standard deviations."""
        matrices = model.state_matrices, model.control_matrices, model.srp_matrices
        a, b, by_srp = map(np.array, matrices)  # kernels are compiled for writable arrays
        walk_variances = tuple(float(walk) ** 2 for walk in walks)
        return cls(a, b, by_srp, process_noise, np.square(thrust_errors), walk_variances)


def _transition(
    a: Array, b: Array, by_srp: Array, srp: Array, u: Array, size: int, out: Array
) -> None:
    """The transition matrix F's first six rows, transposed. The parameters stay as they are."""
    for i in range(6):
        for j in range(6):
            out[j, i] = a[i, j]
        out[PRESSURE, i] = by_srp[i, 0] * srp[0] + by_srp[i, 1] * srp[1]
        if size == WITH_THRUSTER:
            out[THRUST_SIZE, i] = b[i, 0] * u[0] + b[i, 1] * u[1] + b[i, 2] * u[2]
            for axis in range(3):  # B (e_axis x u)
                p, q = (axis + 1) % 3, (axis + 2) % 3
                out[MISALIGNMENT + axis, i] = u[p] * b[i, q] - u[q] * b[i, p]


# One for plain kernels, and one for those that fuse their products and sums.
transition, _fused_transition = inlined(_transition), inlined(_transition)


@subkernel
def _add_thrust_noise(b: Array, u: Array, variances: Array, covariance: Array) -> None:
    """Add B ((size - tilt) u u' + (tilt |u|^2 + fixed) I) B'."""
    size, tilt, fixed = variances[0], variances[1], variances[2]
    square = u[0] ** 2 + u[1] ** 2 + u[2] ** 2
    for i in range(6):
        along_i = b[i, 0] * u[0] + b[i, 1] * u[1] + b[i, 2] * u[2]
        for j in range(i + 1):
            along_j = b[j, 0] * u[0] + b[j, 1] * u[1] + b[j, 2] * u[2]
            any_way = b[i, 0] * b[j, 0] + b[i, 1] * b[j, 1] + b[i, 2] * b[j, 2]
            added = (size - tilt) * (along_i * along_j) + (tilt * square + fixed) * any_way
            covariance[i, j] = covariance[j, i] = covariance[i, j] + added


@fma_kernel
def _predict(plant: Plant, nodes: Array, srp: Array, controls: Array, covariances: Array) -> None:
    size = 6 + len(plant.walk_variances)
    transposed = local_array((WITH_THRUSTER, PADDED))
    product = local_array((WITH_THRUSTER, PADDED))  # P F'
    moved = local_array((PADDED,))
    transposed[:] = 0.0
    each = len(covariances) // max(len(nodes), 1)
    for place in range(len(covariances)):
        e = place // each
        k, covariance, u = nodes[e], covariances[place], controls[e]
        a, b, by_srp = plant.state_matrices[k], plant.control_matrices[k], plant.srp_matrices[k]
        _fused_transition(a, b, by_srp, srp[e], u, size, transposed)
        for j in range(size):
            product[j, :] = 0.0
            for m in range(size):
                add_rows(product[j], covariance[j, m], transposed[m], PADDED)
        for i in range(6):
            moved[:] = 0.0
            for m in range(size):
                add_rows(moved, transposed[m, i], product[m], PADDED)
            for j in range(i + 1):
                covariance[i, j] = covariance[j, i] = moved[j] + plant.process_noise[k, i, j]
            for j in range(6, size):
                covariance[i, j] = covariance[j, i] = product[j, i]
        for j in range(6, size):
            covariance[j, j] += plant.walk_variances[j - 6]
        if u[0] or u[1] or u[2]:
            _add_thrust_noise(b, u, plant.thrust_variances, covariance)


def predicting(plant: Plant, nodes: Array, srp: Array, controls: Array, covariances: Array) -> Call:
    """Move a batch of covariances one step on, in place: P <- F P F' + Q.

    `srp` is the whole acceleration at the nominal pressure, and `controls` are those commanded.
    A further axis of the `covariances` gives each spacecraft several.
    """
    if covariances.ndim > 3:
        covariances = covariances.reshape(-1, *covariances.shape[-2:])
    return Call(_predict, (plant, nodes, srp, controls, covariances))


def predict(plant: Plant, nodes: Array, srp: Array, controls: Array, covariances: Array) -> None:
    run([predicting(plant, nodes, srp, controls, covariances)])


@inlined
def _add_missed_noise(sign: float, missed: Array, covariance: Array) -> None:
    for i in range(6):
        for j in range(6):
            covariance[i, j] += sign * missed[i, j]


@subkernel
def correct(
    fixes: FixModel,
    node: int,
    srp: Array,
    fix: Array,
    mean: Array,
    covariance: Array,
    factors: tuple[float, float],
    innovations: Array,
) -> None:
    """Take in a fix, in place. Each row h of its `FixModel` has its own error, so goes by itself:

        S = h P h' + R,    x <- x + P h' (y - h x) / S,    P <- P - P h' h P / S

    `srp` is the whole acceleration at the nominal pressure, and `fix` has been corrected for the
    part of it that the reference flies with. The `factors` multiply R, for the position and for the
    velocity. Each row of `innovations` gets y - h x and the root of S.
    """
    k = min(node, len(fixes.rows) - 1)
    rows, missed_srp, missed_noise = fixes.rows[k], fixes.missed_srp[k], fixes.missed_noise[k]
    h, gain = local_array((PADDED,)), local_array((WITH_THRUSTER,))
    _add_missed_noise(-1.0, missed_noise, covariance)
    for axis in range(6):
        h[PRESSURE], measured, expected, variance = 0.0, 0.0, 0.0, 0.0
        for j in range(6):
            h[j] = rows[axis, j]
            h[PRESSURE] -= h[j] * (missed_srp[j, 0] * srp[0] + missed_srp[j, 1] * srp[1])
            measured += h[j] * fix[j]
        gain[:] = 0.0
        for j in range(PRESSURE + 1):
            for i in range(len(mean) if h[j] else 0):
                gain[i] += h[j] * covariance[j, i]
        for j in range(PRESSURE + 1):
            expected += h[j] * mean[j]
            variance += h[j] * gain[j]
        spread = math.sqrt(max(variance, 0.0) + factors[axis // 3] * fixes.variances[k, axis])
        innovations[axis, 0], innovations[axis, 1] = measured - expected, spread
        innovation = (measured - expected) / spread
        for i in range(len(mean)):
            gain[i] /= spread
        for i in range(len(mean)):
            mean[i] += gain[i] * innovation
            for j in range(len(mean)):
                covariance[i, j] -= gain[i] * gain[j]
    _add_missed_noise(1.0, missed_noise, covariance)


@kernel
def correct_covariances(fixes: FixModel, nodes: Array, srp: Array, covariances: Array) -> None:
    """What a fix does to every covariance of a batch, which does not depend on its value."""
    zero = local_array((WITH_THRUSTER,))[: covariances.shape[1]]
    unused = local_array((6, 2))
    for e in range(len(covariances)):
        zero[:] = 0.0
        correct(fixes, nodes[e], srp[e], zero, zero, covariances[e], (1.0, 1.0), unused)
