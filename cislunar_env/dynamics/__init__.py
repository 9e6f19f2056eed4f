"""The circular and elliptic restricted three-body problems (CR3BP and ER3BP), and the ephemeris.

States are (x, y, z, vx, vy, vz) in the barycentric rotating frame, nondimensional. In the ER3BP
the frame also pulsates, and `time` means the primaries' true anomaly. `Ephemeris` alone works
in km and seconds.
"""

from cislunar_env.dynamics.ephemeris import Ephemeris
from cislunar_env.dynamics.equations import (
    jacobi_constant,
    jacobian,
    lagrange_points,
    state_derivative,
)
from cislunar_env.dynamics.kepler import time_from_true_anomaly, true_anomaly_from_time
from cislunar_env.dynamics.propagation import Transition, propagate, transition
from cislunar_env.dynamics.system import EARTH_MOON, System
from cislunar_env.dynamics.times import iso_date, tdb_seconds
from cislunar_env.legacy import names as _legacy

propagate = _legacy.keeps_old_keywords(propagate)

__all__ = [
    "EARTH_MOON",
    "Ephemeris",
    "System",
    "Transition",
    "iso_date",
    "jacobi_constant",
    "jacobian",
    "lagrange_points",
    "propagate",
    "state_derivative",
    "tdb_seconds",
    "time_from_true_anomaly",
    "transition",
    "true_anomaly_from_time",
]
