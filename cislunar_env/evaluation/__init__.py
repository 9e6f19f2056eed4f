"""Flying policies through the same seeded episodes, and the optimum to hold them against."""

from cislunar_env.control import Policy
from cislunar_env.evaluation.adapters._controller import Controller, Reading
from cislunar_env.evaluation.adapters.policies import Wrapped, as_policy
from cislunar_env.evaluation.bounds.optimum import optimum_m_s
from cislunar_env.evaluation.score import Episodes, evaluate

__all__ = [
    "Controller",
    "Episodes",
    "Policy",
    "Reading",
    "Wrapped",
    "as_policy",
    "evaluate",
    "optimum_m_s",
]
