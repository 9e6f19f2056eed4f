"""Trained agents, and the one way to load any policy. Training is `cislunar train`."""

from cislunar_env.agents.loading import load_policy

__all__ = ["load_policy"]
