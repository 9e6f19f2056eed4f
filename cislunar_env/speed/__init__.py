"""Timing the simulator against its peers."""

from cislunar_env.speed._hardware import hardware
from cislunar_env.speed._measures import MEASURES, Measured

__all__ = ["MEASURES", "Measured", "hardware"]
