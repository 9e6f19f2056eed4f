"""The primaries' Kepler motion: true anomaly, time, and the scales of the pulsating frame."""

import numpy as np
from numpy.typing import ArrayLike

from cislunar_env._arrays import Array


def _beta(eccentricity: float) -> float:
    return eccentricity / (1 + np.sqrt(1 - eccentricity**2))


def time_from_true_anomaly(true_anomaly: ArrayLike, eccentricity: float) -> Array:
    """The nondimensional time since periapsis, by Kepler's equation.

    Args:
        true_anomaly: The angle from periapsis, in radians. It may span many turns.
        eccentricity: The eccentricity of the two bodies' orbit.

    Example:
        >>> round(float(time_from_true_anomaly(1.0, 0.0549)), 2)
        0.91
    """
    nu, beta = np.asarray(true_anomaly, dtype=float), _beta(eccentricity)
    eccentric = nu - 2 * np.arctan2(beta * np.sin(nu), 1 + beta * np.cos(nu))
    return eccentric - eccentricity * np.sin(eccentric)


def true_anomaly_from_time(time: ArrayLike, eccentricity: float) -> Array:
    """The true anomaly in radians. This is the inverse of `time_from_true_anomaly`.

    Args:
        time: The nondimensional time since periapsis.
        eccentricity: The eccentricity of the two bodies' orbit.

    Example:
        >>> round(float(true_anomaly_from_time(0.91, 0.0549)), 2)
        1.0
    """
    from scipy.optimize import newton  # slow to import, and environments never need it

    mean, e, beta = np.asarray(time, dtype=float), eccentricity, _beta(eccentricity)
    turns = 2 * np.pi * np.round(mean / (2 * np.pi))
    eccentric = newton(
        lambda anomaly: anomaly - e * np.sin(anomaly) - (mean - turns),
        mean - turns + 0.85 * e * np.sign(np.sin(mean)),
        fprime=lambda anomaly: 1 - e * np.cos(anomaly),
        tol=1e-13,
    )
    centre = 2 * np.arctan2(beta * np.sin(eccentric), 1 - beta * np.cos(eccentric))
    return turns + eccentric + centre


def primary_distance(true_anomaly: ArrayLike, eccentricity: float) -> Array:
    """Physical length per unit of pulsating-frame length: (1 - e^2) / (1 + e cos nu)."""
    return (1 - eccentricity**2) / (1 + eccentricity * np.cos(true_anomaly))


def acceleration_scale(true_anomaly: ArrayLike, eccentricity: float) -> Array:
    """Physical acceleration per unit of control: (1 + e cos nu)^3 / (1 - e^2)^2."""
    return (1 + eccentricity * np.cos(true_anomaly)) ** 3 / (1 - eccentricity**2) ** 2


def delta_v_scale(start: Array, end: Array, eccentricity: float) -> Array:
    """Physical delta-v of a unit control held from one true anomaly to another.

    It is the integral of `acceleration_scale` times dt/dnu = (1 - e^2)^1.5 / (1 + e cos nu)^2.
    """
    swept = end - start + eccentricity * (np.sin(end) - np.sin(start))
    return swept / np.sqrt(1 - eccentricity**2)
