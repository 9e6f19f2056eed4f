"""The help that the shipped agents get, as wrappers for any library."""

from cislunar_env.wrappers._single import History, KalmanObservation, MirrorSymmetry, corridor_cost

__all__ = ["History", "KalmanObservation", "MirrorSymmetry", "corridor_cost"]
