"""A Kalman filter's covariance, compiled: small matrices are slow in NumPy.

The state is the deviation, the solar pressure over the nominal one, and perhaps the thruster's
error of size and its three angles of misalignment.
"""

import math

from cislunar_env._arrays import Array
from cislunar_env._compiled import kernel, subkernel

PRESSURE, THRUST_SIZE, MISALIGNMENT, WITH_THRUSTER = 6, 7, 8, 11
_PRESSURE_WALK = 1e-4  # a step


@subkernel
def _transition(a: Array, b: Array, forcing: Array, sun: Array, u: Array, out: Array) -> None:
    """The six rows that move. The parameters stay as they are."""
    for i in range(6):
        for j in range(6):
            out[i, j] = a[i, j]
        out[i, PRESSURE] = forcing[i, 0] * sun[0] + forcing[i, 1] * sun[1]
        if out.shape[1] == WITH_THRUSTER:
            out[i, THRUST_SIZE] = b[i, 0] * u[0] + b[i, 1] * u[1] + b[i, 2] * u[2]
            for axis in range(3):
                p, q = (axis + 1) % 3, (axis + 2) % 3
                out[i, MISALIGNMENT + axis] = u[p] * b[i, q] - u[q] * b[i, p]


@subkernel
def _add_thrust_noise(b: Array, u: Array, variances: Array, covariance: Array) -> None:
    """`variances` are of the size, of the tilt, and of an error that any burn has."""
    square = u[0] ** 2 + u[1] ** 2 + u[2] ** 2
    for i in range(6 if square else 0):
        for j in range(6):
            along_i = b[i, 0] * u[0] + b[i, 1] * u[1] + b[i, 2] * u[2]
            along_j = b[j, 0] * u[0] + b[j, 1] * u[1] + b[j, 2] * u[2]
            any_way = b[i, 0] * b[j, 0] + b[i, 1] * b[j, 1] + b[i, 2] * b[j, 2]
            covariance[i, j] += (variances[0] - variances[1]) * along_i * along_j
            covariance[i, j] += (variances[1] * square + variances[2]) * any_way


@kernel
def predict(
    plant: tuple[Array, Array, Array, Array, Array],
    rows: Array,
    sunlight: Array,
    controls: Array,
    covariances: Array,
    scratch: Array,
) -> None:
    """One step on. `plant` is A, B, sunlight's matrix and the process noise by row, and the
    thrust's variances. `scratch` holds two matrices of six rows."""
    a, b, forcing, noise, variances = plant
    moving, product, size = scratch[0], scratch[1], covariances.shape[1]
    for e in range(len(rows)):
        k, covariance = rows[e], covariances[e]
        _transition(a[k], b[k], forcing[k], sunlight[e], controls[e], moving)
        for i in range(6):
            for j in range(size):
                total = 0.0
                for m in range(size):
                    total += moving[i, m] * covariance[j, m]
                product[i, j] = total
        for i in range(6):
            for j in range(i + 1):
                total = noise[k, i, j]
                for m in range(size):
                    total += product[i, m] * moving[j, m]
                covariance[i, j] = covariance[j, i] = total
            for j in range(6, size):
                covariance[i, j] = covariance[j, i] = product[i, j]
        covariance[PRESSURE, PRESSURE] += _PRESSURE_WALK**2
        _add_thrust_noise(b[k], controls[e], variances, covariance)


@kernel
def correct(
    fix_variances: Array, chosen: Array, fixes: Array, means: Array, covariances: Array, gain: Array
) -> None:
    """Take in a fix, one component at a time, since their errors are independent."""
    for n in range(len(chosen)):
        mean, covariance = means[chosen[n]], covariances[chosen[n]]
        for axis in range(6):
            spread = math.sqrt(max(covariance[axis, axis], 0.0) + fix_variances[axis])
            surprise = (fixes[n, axis] - mean[axis]) / spread
            for i in range(len(mean)):
                gain[i] = covariance[axis, i] / spread
            for i in range(len(mean)):
                mean[i] += gain[i] * surprise
                for j in range(len(mean)):
                    covariance[i, j] -= gain[i] * gain[j]
