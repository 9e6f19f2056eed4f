"""The help that the shipped agents get, as wrappers for any library."""

from cislunar_env.wrappers._single import (
    FixHistory,
    KalmanObservation,
    MirrorSymmetry,
    corridor_cost,
)

__all__ = ["FixHistory", "KalmanObservation", "MirrorSymmetry", "corridor_cost"]
