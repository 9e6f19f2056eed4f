"""Readers and writers of files: tables of periodic orbits, and trajectories."""
