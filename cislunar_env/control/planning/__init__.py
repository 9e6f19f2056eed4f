"""Least-fuel plans: their horizon, their cone program and its solvers, and the MPC's planners."""
