"""Comparing learning algorithms under one protocol. The command is `cislunar suite`."""

from cislunar_env.suite._training_run import TrainingRun
from cislunar_env.suite.references import published_leaderboard, published_results

__all__ = ["TrainingRun", "published_leaderboard", "published_results"]
