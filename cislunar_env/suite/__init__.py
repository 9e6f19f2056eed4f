"""Comparing learning algorithms under one protocol. The command is `cislunar suite`."""

from cislunar_env.suite._training_run import TrainingRun

__all__ = ["TrainingRun"]
