"""Searching for a policy's settings, on the tuning seeds."""
