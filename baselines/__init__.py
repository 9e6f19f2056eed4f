"""Classical policies. `cislunar_env.agents.load_policy` builds any of them by name."""

from cislunar_env.baselines._mpc import MPC
from cislunar_env.baselines.floquet_lqr import FloquetLQR
from cislunar_env.baselines.safety_filter import SafetyFilter, SafetyWrapper
from cislunar_env.control import LQRSolution, LQRWeights, solve_lqr

__all__ = [
    "MPC",
    "FloquetLQR",
    "LQRSolution",
    "LQRWeights",
    "SafetyFilter",
    "SafetyWrapper",
    "solve_lqr",
]
