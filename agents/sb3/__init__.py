"""The agents that Stable-Baselines3 trains."""
