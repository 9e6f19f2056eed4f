"""What controllers are made of. Every baseline is built from these parts and from `task.model`."""

from cislunar_env.control._cone import Plan, SolverError, Stages, least_delta_v
from cislunar_env.control._kalman import Estimate, KalmanFilter
from cislunar_env.control._planner import Planner
from cislunar_env.control._policy import BatchPolicy, Memory, Policy
from cislunar_env.control._policy import task_for_policy as task_for_policy
from cislunar_env.control._riccati import (
    LQRSolution,
    LQRWeights,
    finite_horizon_gains,
    held_thrust_gains,
    linear_feedback,
    solve_lqr,
)
from cislunar_env.control._safe_set import SafeSet
from cislunar_env.control._sunlight import forced_response
from cislunar_env.control.perilune import perilune_gauges
from cislunar_env.control.unstable_mode import DeadZone, dead_zone

__all__ = [
    "BatchPolicy",
    "DeadZone",
    "Estimate",
    "KalmanFilter",
    "LQRSolution",
    "LQRWeights",
    "Memory",
    "Plan",
    "Planner",
    "Policy",
    "SafeSet",
    "SolverError",
    "Stages",
    "dead_zone",
    "finite_horizon_gains",
    "forced_response",
    "held_thrust_gains",
    "least_delta_v",
    "linear_feedback",
    "perilune_gauges",
    "solve_lqr",
]
