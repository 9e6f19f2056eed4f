"""The circular and elliptic restricted three-body problems (CR3BP and ER3BP).

States are (x, y, z, vx, vy, vz) in the barycentric rotating frame, nondimensional. In the ER3BP
the frame also pulsates, and `time` means the primaries' true anomaly.
"""

from cislunar_env.dynamics.equations import (
    jacobi_constant,
    jacobian,
    lagrange_points,
    state_derivative,
)
from cislunar_env.dynamics.kepler import time_from_true_anomaly, true_anomaly_from_time
from cislunar_env.dynamics.propagation import Transition, propagate, transition
from cislunar_env.dynamics.system import EARTH_MOON, System

__all__ = [
    "EARTH_MOON",
    "System",
    "Transition",
    "jacobi_constant",
    "jacobian",
    "lagrange_points",
    "propagate",
    "state_derivative",
    "time_from_true_anomaly",
    "transition",
    "true_anomaly_from_time",
]
