"""What controllers are made of. Every baseline is built from these parts and from `task.model`."""

from cislunar_env.control._actuator_rules import ActuatorRules
from cislunar_env.control._pipeline import Law, LinearLaw, Pipeline
from cislunar_env.control._pipeline import memory_part as memory_part
from cislunar_env.control._pipeline import runs_users_code as runs_users_code
from cislunar_env.control._policy import TRACKS as TRACKS
from cislunar_env.control._policy import BatchPolicy, Memory, Policy, task_for_policy
from cislunar_env.control._policy import track_of as track_of
from cislunar_env.control.estimation._choice import filter_if_needed
from cislunar_env.control.estimation._estimator import Estimate, Estimator
from cislunar_env.control.estimation._kalman import KalmanFilter
from cislunar_env.control.linear._forced_response import forced_response
from cislunar_env.control.linear._riccati import (
    LQRSolution,
    LQRWeights,
    finite_horizon_gains,
    held_thrust_gains,
    linear_feedback,
    solve_lqr,
)
from cislunar_env.control.linear._riccati import stepwise_gains as stepwise_gains
from cislunar_env.control.linear.perilune import perilune_sensitivities
from cislunar_env.control.planning._cone_program import Plan, SolverError, Stages, least_delta_v
from cislunar_env.control.planning._planner import Forecast, Planner
from cislunar_env.control.planning._return_planner import ReturnPlanner
from cislunar_env.control.safety._safe_set import SafeSet
from cislunar_env.control.unstable_mode.problem import DeadZone, dead_zone
from cislunar_env.envs.controller_input import ControllerInput
from cislunar_env.legacy import names as _legacy

_legacy.add_old_names(Estimate, Planner, Stages)
linear_feedback = _legacy.keeps_old_keywords(linear_feedback)
perilune_gauges = perilune_sensitivities  # its name in earlier releases

__all__ = [
    "ActuatorRules",
    "BatchPolicy",
    "ControllerInput",
    "DeadZone",
    "Estimate",
    "Estimator",
    "Forecast",
    "KalmanFilter",
    "LQRSolution",
    "LQRWeights",
    "Law",
    "LinearLaw",
    "Memory",
    "Pipeline",
    "Plan",
    "Planner",
    "Policy",
    "ReturnPlanner",
    "SafeSet",
    "SolverError",
    "Stages",
    "dead_zone",
    "filter_if_needed",
    "finite_horizon_gains",
    "forced_response",
    "held_thrust_gains",
    "least_delta_v",
    "linear_feedback",
    "perilune_gauges",
    "perilune_sensitivities",
    "solve_lqr",
    "task_for_policy",
]
