"""A periodic orbit as the grid of nodes that the core and the controllers read."""

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.dynamics import System, state_derivative, time_from_true_anomaly
from cislunar_env.dynamics.kepler import acceleration_scale, delta_v_scale, primary_distance
from cislunar_env.envs.records import NODE
from cislunar_env.envs.reference.model import Linearisation, Model, fill_pushes, rotations
from cislunar_env.envs.reference.motion import LinearisedArcs, ThreeBodyMotion
from cislunar_env.orbits import FloquetModes, PeriodicOrbit

_PERILUNE_SAMPLES = 96
_NEWTON_STEPS = 6


def perilune_phase(orbit: PeriodicOrbit) -> float:
    """Where the orbit is nearest the secondary: the best of some samples, and Newton's method."""
    moon = np.eye(6)[0] * (1 - orbit.system.mass_ratio)
    times = np.arange(_PERILUNE_SAMPLES) * orbit.period / _PERILUNE_SAMPLES
    time = times[np.linalg.norm((orbit.states(times) - moon)[:, :3], axis=1).argmin()]
    longest_step = times[1] / 2
    for _ in range(_NEWTON_STEPS):  # towards r . v = 0
        state = orbit.states(time)
        r, v = (state - moon).reshape(2, 3)
        a = state_derivative(orbit.system, state, time)[3:]
        time -= np.clip(r @ v / max(v @ v + r @ a, 1e-12), -longest_step, longest_step)
    return float(time / orbit.period % 1)


def fit_actuator(
    nodes: Array, arcs: LinearisedArcs, later_modes: Array, impulsive: bool
) -> Linearisation:
    """Fill in what depends on the actuator. The nodes come with the prices of a held thrust."""
    linear = Linearisation(arcs.matrix, arcs.matrix[..., 3:] if impulsive else arcs.thrust_matrix)
    if impulsive:
        nodes["impulsive"] = True
        nodes["delta_v_m_s"] = nodes["impulse_m_s"]
        nodes["peak_thrust_m_s2"] = nodes["impulse_m_s"] / nodes["duration_s"]
    fill_pushes(nodes, linear.control_matrices, later_modes)
    return linear


def _fill_prices(nodes: Array, system: System, edges: Array) -> None:
    """What a control costs in physical units, which in the ER3BP changes with the true anomaly."""
    e, start, end = system.eccentricity, edges[:-1], edges[1:]
    nodes["primary_distance"] = primary_distance(start + nodes["duration"] / 2, e)
    nodes["delta_v_m_s"] = delta_v_scale(start, end, e) * system.velocity_unit_m_s
    nodes["impulse_m_s"] = (1 + e * np.cos(start)) / np.sqrt(1 - e**2) * system.velocity_unit_m_s
    nearest_periapsis = np.clip(2 * np.pi * np.round((start + end) / (4 * np.pi)), start, end)
    peak_thrust = acceleration_scale(nearest_periapsis, e)
    nodes["peak_thrust_m_s2"] = peak_thrust * system.acceleration_unit_m_s2


def _fill_perilunes(nodes: Array, orbit: PeriodicOrbit, places: Array) -> None:
    """For each node, the perilune nearest the middle of its step. `places` has the last end too."""
    steps, widths = len(nodes), np.diff(places)
    ahead = perilune_phase(orbit) * steps - places[:-1]
    ahead = np.round(ahead - steps * np.round((ahead - widths / 2) / steps), 9)
    nodes["perilune_s"] = ahead * (nodes["duration_s"] / widths)
    three_laps = np.concatenate([places[:-1] + lap * steps for lap in (-1, 0, 1)])
    holders = np.searchsorted(three_laps, places[:-1] + ahead + 1e-10) - 1 - steps
    nodes["perilune_steps"] = holders - np.arange(steps)


def periodic_model(modes: FloquetModes, places: Array, sun_rate: float, impulsive: bool) -> Model:
    """The model of a periodic orbit.

    Args:
        modes: The orbit, with its Floquet modes.
        places: Where the n nodes lie, in rising order and in units of the period over n. So
            0, 1, ..., n - 1 gives even steps from phase zero.
        sun_rate: The Sun's angular rate in the rotating frame, in radians per time unit.
        impulsive: Whether the control is an impulse, and not a held thrust.
    """
    orbit, system, steps = modes.orbit, modes.orbit.system, len(places)
    mean_duration = orbit.period / steps
    places = np.append(places, places[0] + steps)
    edges = places * mean_duration
    times = edges[:-1]
    widths = np.diff(places)
    durations = np.where(np.abs(widths - 1) < 1e-10, 1, widths) * mean_duration  # even is exact
    elapsed = np.diff(time_from_true_anomaly(edges, system.eccentricity))

    nodes = np.zeros(steps, NODE)
    nodes["next"] = (np.arange(steps) + 1) % steps
    nodes["time"], nodes["duration"] = times, durations
    nodes["duration_s"] = elapsed * system.time_unit_s
    nodes["state"] = orbit.states(times)
    angles = 2 * np.pi * times / orbit.period
    nodes["phase_sin"], nodes["phase_cos"] = np.sin(angles), np.cos(angles)
    nodes["sun_angle"] = np.nan
    nodes["sun_turn"] = (1 + sun_rate) * elapsed - durations
    _fill_prices(nodes, system, edges)
    _fill_perilunes(nodes, orbit, places)

    bases = modes.basis(edges)
    to_modes = np.linalg.inv(bases)
    nodes["from_modes"], nodes["to_modes"] = bases[:-1], to_modes[:-1]
    nodes["growth"] = np.exp(modes.exponent_matrix[0, 0] * durations)
    nodes["growth"][-1] *= modes.signs[0]

    motion = ThreeBodyMotion(system, sun_rate)
    arcs = motion.coast(times, nodes["state"], durations)
    linear = fit_actuator(nodes, arcs, to_modes[1:], impulsive)
    # By SRP at the step's start, with the Sun held at its mid-step direction.
    by_srp = arcs.thrust_matrix[:, :, :2] @ rotations(nodes["sun_turn"] / 2)
    by_srp /= acceleration_scale(times, system.eccentricity)[:, None, None]
    return Model(nodes, system, steps, modes.unstable_count, motion, linear, by_srp)
