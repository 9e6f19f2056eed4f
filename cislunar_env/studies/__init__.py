"""Whole jobs that the commands run: comparing policies, describing an orbit, the paper."""
