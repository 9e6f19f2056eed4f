"""Flying policies through the same seeded episodes, and the optimum to hold them against."""

from cislunar_env.control import Policy
from cislunar_env.evaluation.adapters._controller import Controller, Reading
from cislunar_env.evaluation.adapters.policies import Wrapped, as_policy
from cislunar_env.evaluation.bounds.optimum import optimum_m_s
from cislunar_env.evaluation.score import Episodes, evaluate
from cislunar_env.evaluation.seeds import SEED_RANGES, training_seeds

__all__ = [
    "SEED_RANGES",
    "Controller",
    "Episodes",
    "Policy",
    "Reading",
    "Wrapped",
    "as_policy",
    "evaluate",
    "optimum_m_s",
    "training_seeds",
]
