"""The Kalman filter's two steps, compiled: small matrices are slow in NumPy.

The state is the deviation, the solar radiation pressure over the nominal one, and perhaps the
thruster's error of size and its three angles of misalignment. The filter that flies and the one
behind the floor both use these kernels.
"""

import math
from typing import NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._compiled import kernel, subkernel
from cislunar_env.envs import Model

# Places in the state, and its size when it has the thruster's errors.
PRESSURE, THRUST_SIZE, MISALIGNMENT, WITH_THRUSTER = 6, 7, 8, 11


class Plant(NamedTuple):
    """What the prediction needs. The first four are indexed by node."""

    state_matrices: Array
    control_matrices: Array
    srp_matrices: Array
    process_noise: Array  # what a step adds to the deviation's covariance
    thrust_variances: Array  # of a thrust's size and tilt, and of an error that any burn has
    pressure_variance: float  # what a step adds to that of the pressure

    @classmethod
    def of(
        cls, model: Model, process_noise: Array, thrust_errors: Array, pressure_walk: float
    ) -> "Plant":
        """From standard deviations."""
        matrices = model.state_matrices, model.control_matrices, model.srp_matrices
        a, b, by_srp = map(np.array, matrices)  # kernels are compiled for writable arrays
        return cls(a, b, by_srp, process_noise, np.square(thrust_errors), pressure_walk**2)


@subkernel
def _transition(a: Array, b: Array, by_srp: Array, srp: Array, u: Array, out: Array) -> None:
    """The first six rows of the state's transition matrix F. The parameters stay as they are."""
    for i in range(6):
        for j in range(6):
            out[i, j] = a[i, j]
        out[i, PRESSURE] = by_srp[i, 0] * srp[0] + by_srp[i, 1] * srp[1]
        if out.shape[1] == WITH_THRUSTER:
            out[i, THRUST_SIZE] = b[i, 0] * u[0] + b[i, 1] * u[1] + b[i, 2] * u[2]
            for axis in range(3):  # B (e_axis x u)
                p, q = (axis + 1) % 3, (axis + 2) % 3
                out[i, MISALIGNMENT + axis] = u[p] * b[i, q] - u[q] * b[i, p]


@subkernel
def _add_thrust_noise(b: Array, u: Array, variances: Array, covariance: Array) -> None:
    """Add B ((size - tilt) u u' + (tilt |u|^2 + fixed) I) B', if there is a burn."""
    size, tilt, fixed = variances[0], variances[1], variances[2]
    square = u[0] ** 2 + u[1] ** 2 + u[2] ** 2
    if not square:
        return
    for i in range(6):
        for j in range(6):
            along_i = b[i, 0] * u[0] + b[i, 1] * u[1] + b[i, 2] * u[2]
            along_j = b[j, 0] * u[0] + b[j, 1] * u[1] + b[j, 2] * u[2]
            any_way = b[i, 0] * b[j, 0] + b[i, 1] * b[j, 1] + b[i, 2] * b[j, 2]
            covariance[i, j] += (size - tilt) * along_i * along_j
            covariance[i, j] += (tilt * square + fixed) * any_way


@kernel
def _predict(
    plant: tuple[Array, Array, Array, Array, Array, float],
    nodes: Array,
    srp: Array,
    controls: Array,
    covariances: Array,
    scratch: Array,
) -> None:
    a, b, by_srp, process_noise, thrust_variances, pressure_variance = plant
    transition, product = scratch[0], scratch[1]
    size = covariances.shape[1]
    for e in range(len(nodes)):
        k, covariance = nodes[e], covariances[e]
        _transition(a[k], b[k], by_srp[k], srp[e], controls[e], transition)
        for i in range(6):
            for j in range(size):
                total = 0.0
                for m in range(size):
                    total += transition[i, m] * covariance[j, m]
                product[i, j] = total
        for i in range(6):
            for j in range(i + 1):
                total = process_noise[k, i, j]
                for m in range(size):
                    total += product[i, m] * transition[j, m]
                covariance[i, j] = covariance[j, i] = total
            for j in range(6, size):
                covariance[i, j] = covariance[j, i] = product[i, j]
        covariance[PRESSURE, PRESSURE] += pressure_variance
        _add_thrust_noise(b[k], controls[e], thrust_variances, covariance)


def predict(plant: Plant, nodes: Array, srp: Array, controls: Array, covariances: Array) -> None:
    """Move a batch of covariances one step on, in place: P <- F P F' + Q.

    `srp` is the whole acceleration at the nominal pressure, and `controls` are those commanded.
    """
    scratch = np.empty((2, 6, covariances.shape[1]))
    _predict(tuple(plant), nodes, srp, controls, covariances, scratch)  # type: ignore[arg-type]


@kernel
def _correct(
    fix_variances: Array, chosen: Array, fixes: Array, means: Array, covariances: Array, gain: Array
) -> None:
    for n in range(len(chosen)):
        mean, covariance = means[chosen[n]], covariances[chosen[n]]
        for axis in range(6):
            spread = math.sqrt(max(covariance[axis, axis], 0.0) + fix_variances[axis])
            innovation = (fixes[n, axis] - mean[axis]) / spread
            for i in range(len(mean)):
                gain[i] = covariance[axis, i] / spread
            for i in range(len(mean)):
                mean[i] += gain[i] * innovation
                for j in range(len(mean)):
                    covariance[i, j] -= gain[i] * gain[j]


def correct(
    fix_variances: Array, chosen: Array, fixes: Array, means: Array, covariances: Array
) -> None:
    """Let the `chosen` spacecraft take in their `fixes` y, in place.

    The errors of a fix are independent, so each component i is taken by itself:

        S = P[i, i] + R[i],    x <- x + P[:, i] (y[i] - x[i]) / S,    P <- P - P[:, i] P[i, :] / S
    """
    _correct(fix_variances, chosen, fixes, means, covariances, np.empty(means.shape[1]))


def correct_covariances(fix_variances: Array, covariances: Array) -> None:
    """What a fix does to every covariance of a batch, which does not depend on its value."""
    count, size, _ = covariances.shape
    fixes, means = np.zeros((count, 6)), np.zeros((count, size))
    correct(fix_variances, np.arange(count), fixes, means, covariances)
