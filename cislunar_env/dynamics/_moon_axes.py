"""The Moon's principal axes in the ICRF.

The series is that of the IAU's 2009 report (Archinal and others, Celestial Mechanics and Dynamical
Astronomy 109, 2011), for the mean-Earth axes. The fixed turn from those to the principal axes is
DE440's (Park and others, Astronomical Journal 161, 2021).
"""

import numpy as np

from cislunar_env._arrays import Array

# In degrees: an argument at J2000 and its daily rate; then its amplitudes in the pole's right
# ascension, in the pole's declination and in the prime meridian.
_TERMS = np.array(
    [
        (125.045, -0.0529921, -3.8787, 1.5419, 3.5610),
        (250.089, -0.1059842, -0.1204, 0.0239, 0.1208),
        (260.008, 13.0120009, 0.0700, -0.0278, -0.0642),
        (176.625, 13.3407154, -0.0172, 0.0068, 0.0158),
        (357.529, 0.9856003, 0.0, 0.0, 0.0252),
        (311.589, 26.4057084, 0.0072, -0.0029, -0.0066),
        (134.963, 13.0649930, 0.0, 0.0009, -0.0047),
        (276.617, 0.3287146, 0.0, 0.0, -0.0046),
        (34.226, 1.7484877, 0.0, 0.0, 0.0028),
        (15.134, -0.1589763, -0.0052, 0.0008, 0.0052),
        (119.743, 0.0036096, 0.0, 0.0, 0.0040),
        (239.961, 0.1643573, 0.0, 0.0, 0.0019),
        (25.053, 12.9590088, 0.0043, -0.0009, -0.0044),
    ]
)
_TO_PRINCIPAL_DEG = np.array([0.2785, 78.6944, 67.8526]) / 3600  # about x, then y, then z


def _turn(axis: int, degrees: Array) -> Array:
    """The matrices that give coordinates in axes turned by these angles."""
    i, j, angle = (axis + 1) % 3, (axis + 2) % 3, np.radians(degrees)
    matrix = np.zeros((*angle.shape, 3, 3))
    matrix[..., axis, axis] = 1
    matrix[..., i, i] = matrix[..., j, j] = np.cos(angle)
    matrix[..., i, j], matrix[..., j, i] = np.sin(angle), -np.sin(angle)
    return matrix


def principal_axes(days: Array) -> Array:
    """The x, y and z axes as rows, so many days after J2000."""
    arguments = np.radians(_TERMS[:, 0] + _TERMS[:, 1] * days[..., None])
    sines, cosines, centuries = np.sin(arguments), np.cos(arguments), days / 36525
    ascension = 269.9949 + 0.0031 * centuries + (sines * _TERMS[:, 2]).sum(-1)
    declination = 66.5392 + 0.0130 * centuries + (cosines * _TERMS[:, 3]).sum(-1)
    meridian = 38.3213 + 13.17635815 * days - 1.4e-12 * days**2 + (sines * _TERMS[:, 4]).sum(-1)
    x, y, z = (_turn(axis, angle) for axis, angle in enumerate(_TO_PRINCIPAL_DEG))
    return z @ y @ x @ _turn(2, meridian) @ _turn(0, 90 - declination) @ _turn(2, 90 + ascension)
