"""Estimators: the measurement itself, and the Kalman filter."""
