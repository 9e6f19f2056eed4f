"""A periodic orbit as the ring of rows that the core and the controllers read."""

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.dynamics import state_derivative, time_from_true_anomaly
from cislunar_env.dynamics.kepler import acceleration_scale, delta_v_scale, primary_distance
from cislunar_env.envs._motion import Coast, ThreeBodyMotion
from cislunar_env.envs.model import Linearisation, Model, rotations
from cislunar_env.envs.records import ROW
from cislunar_env.orbits import FloquetModes, PeriodicOrbit


def perilune_phase(orbit: PeriodicOrbit) -> float:
    """Where the orbit is nearest the secondary: the best of some samples, and Newton's method."""
    moon, times = np.eye(6)[0] * (1 - orbit.system.mass_ratio), np.arange(96) * orbit.period / 96
    time = times[np.linalg.norm((orbit.states(times) - moon)[:, :3], axis=1).argmin()]
    for _ in range(6):
        state = orbit.states(time)
        (r, v), a = (state - moon).reshape(2, 3), state_derivative(orbit.system, state, time)[3:]
        time -= np.clip(r @ v / max(v @ v + r @ a, 1e-12), -times[1] / 2, times[1] / 2)
    return float(time / orbit.period % 1)


def fit_actuator(rows: Array, arcs: Coast, later_modes: Array, impulsive: bool) -> Linearisation:
    """Fill in what depends on the actuator. The rows come with the prices of a held thrust."""
    linear = Linearisation(arcs.matrix, arcs.matrix[..., 3:] if impulsive else arcs.thrust_matrix)
    if impulsive:
        rows["impulsive"], rows["delta_v_m_s"] = True, rows["impulse_m_s"]
        rows["peak_thrust_m_s2"] = rows["impulse_m_s"] / rows["duration_s"]
    leverage = np.einsum("ki,kij->kj", later_modes[:, 0], linear.control_matrices)
    strength = np.linalg.norm(leverage, axis=1)
    rows["push"] = -leverage / strength[:, None]
    rows["cancel_m_s"] = np.abs(rows["growth"]) / strength * rows["delta_v_m_s"]
    return linear


def periodic_model(
    modes: FloquetModes, steps: int, sun_rate: float, impulsive: bool, offset: float = 0.0
) -> Model:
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
    rows["sun_angle"], rows["sun_turn"] = np.nan, (1 + sun_rate) * elapsed - duration
    rows["primary_distance"] = primary_distance(start + duration / 2, e)
    rows["delta_v_m_s"] = delta_v_scale(start, end, e) * system.velocity_unit_m_s
    rows["impulse_m_s"] = (1 + e * np.cos(start)) / np.sqrt(1 - e**2) * system.velocity_unit_m_s
    nearest_periapsis = np.clip(2 * np.pi * np.round((start + end) / (4 * np.pi)), start, end)
    rows["peak_thrust_m_s2"] = (
        acceleration_scale(nearest_periapsis, e) * system.acceleration_unit_m_s2
    )
    rows["from_modes"], rows["to_modes"] = bases[:-1], to_modes[:-1]
    rows["growth"] = np.exp(modes.exponent_matrix[0, 0] * duration)
    rows["growth"][-1] *= modes.signs[0]
    ahead = perilune_phase(orbit) * steps - offset - np.arange(steps)
    ahead = np.round(ahead - steps * np.round((ahead - 0.5) / steps), 9)
    rows["perilune_s"], rows["perilune_steps"] = ahead * rows["duration_s"], np.floor(ahead)

    motion = ThreeBodyMotion(system, sun_rate)
    arcs = motion.coast(start, rows["state"], np.asarray(duration))
    linear = fit_actuator(rows, arcs, to_modes[1:], impulsive)
    # By sunlight at the step's start, with the Sun held at its mid-step direction.
    sunlight = arcs.thrust_matrix[:, :, :2] @ rotations(rows["sun_turn"] / 2)
    sunlight /= acceleration_scale(start, e)[:, None, None]
    return Model(system, steps, modes.unstable_count, motion, rows, linear, sunlight)
