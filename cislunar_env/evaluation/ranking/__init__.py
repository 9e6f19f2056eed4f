"""Comparing policies on the same episodes, and what their scores support."""
