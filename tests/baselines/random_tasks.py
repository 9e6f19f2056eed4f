"""Seeded tasks of the kinds that users write: any orbit, step, actuator and size of errors."""

import warnings

import numpy as np

from cislunar_env.envs import load_task

ORBITS = [
    {"name": "C1"},
    {"name": "NRHO"},
    {"family": "L2-halo-south", "jacobi": 3.1473},
    {"family": "L1-halo-north", "jacobi": 3.1},
    {"family": "L1-lyapunov", "jacobi": 3.15},
]


def random_task(seed):
    draw = np.random.default_rng(seed)

    def one_of(*choices):
        return choices[draw.integers(len(choices))]

    impulsive, corridor_km = one_of(True, False), one_of(300.0, 1000.0, 2000.0)
    navigation_km = one_of(0.0, 0.3, 1.0)
    settings = {
        "orbit": one_of(*ORBITS),
        "revolutions": 12,
        "steps_per_revolution": one_of(2, 3, 4, 8, 16) if impulsive else one_of(4, 8, 16, 32),
        "corridor_km": corridor_km,
        "deviation_norm": one_of("state", "position"),
        "z_th_km": one_of(0.0, 0.0, corridor_km / 10),
        "start_deviation": 0.0,
        "insertion_position_km": one_of(1.0, 10.0),
        "insertion_velocity_m_s": 0.01,
        "navigation_position_km": navigation_km,
        "navigation_velocity_m_s": navigation_km / 100,
        "thrust_magnitude_error": one_of(0.0, 0.02),
        "solar_pressure_m_s2": one_of(0.0, 6e-8),
    }
    if impulsive:
        settings |= {"actuator": "impulse", "burn_max_m_s": one_of(1.0, 2.2, 5.0)}
    else:
        settings |= {"u_max_m_s2": one_of(1e-5, 1e-4)}
    with warnings.catch_warnings(action="ignore"):  # the tracking interval is rounded
        return load_task(settings)
