"""A periodic orbit as the ring of rows that the core and the controllers read."""

import numpy as np

from cislunar_env.dynamics import time_from_true_anomaly, transition
from cislunar_env.dynamics.kepler import acceleration_scale, delta_v_scale, primary_distance
from cislunar_env.envs.model import Linearisation, Model
from cislunar_env.envs.records import ROW
from cislunar_env.orbits import FloquetModes


def periodic_model(modes: FloquetModes, steps: int, sun_rate: float, offset: float = 0.0) -> Model:
    """A ring of `steps` rows, the first at `offset` steps past phase zero."""
    orbit, system, e = modes.orbit, modes.orbit.system, modes.orbit.system.eccentricity
    duration = orbit.period / steps
    edges = (np.arange(steps + 1) + offset) * duration
    start, end = edges[:-1], edges[1:]
    bases = modes.basis(edges)
    to_modes = np.linalg.inv(bases)
    elapsed = np.diff(time_from_true_anomaly(edges, e))

    rows = np.zeros(steps, ROW)
    rows["next"] = (np.arange(steps) + 1) % steps
    rows["time"], rows["duration"] = start, duration
    rows["duration_s"] = elapsed * system.time_unit_s
    rows["state"] = orbit.states(start)
    angle = 2 * np.pi * start / orbit.period
    rows["phase_sin"], rows["phase_cos"] = np.sin(angle), np.cos(angle)
    rows["sun_turn"] = (1 + sun_rate) * elapsed - duration
    rows["primary_distance"] = primary_distance(start + duration / 2, e)
    rows["delta_v_m_s"] = delta_v_scale(start, end, e) * system.velocity_unit_m_s
    nearest_periapsis = np.clip(2 * np.pi * np.round((start + end) / (4 * np.pi)), start, end)
    rows["peak_thrust_m_s2"] = (
        acceleration_scale(nearest_periapsis, e) * system.acceleration_unit_m_s2
    )
    rows["from_modes"], rows["to_modes"] = bases[:-1], to_modes[:-1]

    arcs = transition(system, rows["state"], duration, time=start)
    leverage = np.einsum("ki,kij->kj", to_modes[1:, 0], arcs.control_matrix)
    strength = np.linalg.norm(leverage, axis=1)
    rows["push"] = -leverage / strength[:, None]
    growth = np.exp(modes.exponent_matrix[0, 0] * duration)
    rows["cancel_m_s"] = growth / strength * rows["delta_v_m_s"]
    rows["growth"] = growth
    rows["growth"][-1] *= modes.signs[0]
    linear = Linearisation(arcs.matrix, arcs.control_matrix)
    return Model(system, sun_rate, steps, modes.unstable_count, rows, linear)
