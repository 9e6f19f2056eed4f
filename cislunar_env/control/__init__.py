"""What controllers are made of. Every baseline is built from these parts and from `task.model`."""

from cislunar_env.control._cone import Plan, Stages, least_delta_v
from cislunar_env.control._kalman import Estimate, KalmanFilter
from cislunar_env.control._planner import Planner
from cislunar_env.control._policy import BatchPolicy, Memory, Policy
from cislunar_env.control._riccati import (
    LQRSolution,
    LQRWeights,
    held_thrust_gains,
    linear_feedback,
    solve_lqr,
)
from cislunar_env.control._sunlight import forced_response

__all__ = [
    "BatchPolicy",
    "Estimate",
    "KalmanFilter",
    "LQRSolution",
    "LQRWeights",
    "Memory",
    "Plan",
    "Planner",
    "Policy",
    "Stages",
    "forced_response",
    "held_thrust_gains",
    "least_delta_v",
    "linear_feedback",
    "solve_lqr",
]
