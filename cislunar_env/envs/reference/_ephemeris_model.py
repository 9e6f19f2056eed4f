"""An ephemeris reference as the grid of nodes that the core and the controllers read."""

import math

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.dynamics import EARTH_MOON
from cislunar_env.dynamics.bodies import body_positions
from cislunar_env.dynamics.ephemeris import UNIT_S, fly
from cislunar_env.dynamics.frames import Frame, applied
from cislunar_env.envs.controller_input import SUN_GAP
from cislunar_env.envs.records import FRAME, NODE
from cislunar_env.envs.reference._periodic_model import fit_actuator, perilune_phase
from cislunar_env.envs.reference.model import Linearisation, Model
from cislunar_env.envs.reference.motion import EphemerisMotion
from cislunar_env.orbits import FloquetModes
from cislunar_env.orbits.local_modes import local_modes
from cislunar_env.orbits.reference import Reference


def _told_apart(angles: Array, steps: int) -> Array:
    """A policy knows its node by the phase and the Sun, so no two nodes may be alike in both."""
    for first in range(steps):
        nodes = np.arange(first, len(angles), steps)
        nodes, gaps = nodes[angles[nodes].argsort()], SUN_GAP * np.arange(len(nodes))
        angles[nodes] = np.maximum.accumulate(angles[nodes] - gaps) + gaps
    return angles


def _mark_perilunes(
    nodes: Array, frames: Array, path: Reference, inertial: Array, laps: Array
) -> None:
    """`laps` numbers the perilune that each node is nearest to."""
    arcs = fly(path.model, inertial, nodes["time"], nodes["duration"], pressure=path.pressure)
    laps = laps - laps[0]
    by_lap = np.lexsort((arcs.closest, laps))
    holders = by_lap[np.searchsorted(laps, laps)]
    frames["perilune_time"], frames["perilune_radius"] = (
        arcs.closest_time[holders],
        arcs.closest[holders],
    )
    frames["checks_perilune"][:-1] = np.diff(laps) > 0
    nodes["perilune_s"] = (frames["perilune_time"] - nodes["time"]) * UNIT_S
    nodes["perilune_steps"] = holders - np.arange(len(nodes))


def _at_rest(matrices: Array, last: Array | float) -> Array:
    """With those of the last node, which takes no time."""
    return np.concatenate([matrices, np.broadcast_to(last, (1, *matrices.shape[1:]))])


def even_phases(path: Reference, steps: int) -> Array:
    """`steps` a revolution, from phase zero to the reference's end."""
    return np.arange(math.floor(path.phases[-1] * steps + 1e-9) + 1) / steps


def ephemeris_model(
    modes: FloquetModes, path: Reference, phases: Array, steps: int, impulsive: bool
) -> Model:
    """With a node at each of the `phases`, of which each revolution has so many `steps`."""
    system, index = EARTH_MOON, np.arange(len(phases))
    times = path.time_at(phases)
    durations, bodies = np.diff(times, append=times[-1]), body_positions(path.model.kernel, times)
    motion = EphemerisMotion(system, path.model, path.pressure, (times[0], times[-1]))
    frame, inertial = Frame.at(bodies, times), path.states(times)
    sun = applied(frame.axes.mT, bodies.vector("sun", times))
    sun_angles = _told_apart(np.arctan2(sun[:, 1], sun[:, 0]), steps)
    towards = np.column_stack([np.cos(sun_angles), np.sin(sun_angles)])

    frames = np.zeros(len(index), FRAME)
    frames["moon_x"], frames["axes"], frames["spin"] = motion.moon[0], frame.axes, frame.spin
    frames["thrust_axes"] = Frame.at(bodies, times + durations * (0 if impulsive else 0.5)).axes
    frames["sun_cos"], frames["sun_sin"] = towards.T

    nodes = np.zeros(len(index), NODE)
    nodes["next"] = np.minimum(index + 1, index[-1])
    nodes["time"], nodes["duration"], nodes["duration_s"] = times, durations, durations * UNIT_S
    nodes["state"] = applied(frame.from_inertial, inertial) + motion.moon
    angle = 2 * np.pi * (index % steps) / steps
    nodes["phase_sin"], nodes["phase_cos"] = np.sin(angle), np.cos(angle)
    nodes["pressure"], nodes["sun_angle"] = path.pressure, sun_angles
    nodes["sun_turn"] = -(-np.diff(sun_angles, append=sun_angles[-1]) % (2 * np.pi))
    nodes["primary_distance"], nodes["impulse_m_s"] = 1.0, system.velocity_unit_m_s
    nodes["delta_v_m_s"] = durations * system.velocity_unit_m_s
    nodes["peak_thrust_m_s2"] = system.acceleration_unit_m_s2
    middles = (phases + np.append(phases[1:], phases[-steps] + 1)) / 2
    laps = np.floor(middles - perilune_phase(modes.orbit) + 0.5)
    _mark_perilunes(nodes, frames, path, inertial, laps)

    arcs = motion.coast(times[:-1], nodes["state"][:-1], durations[:-1])
    lap = modes.basis(phases[:steps] * modes.orbit.period)
    templates = lap[index % steps] * modes.signs ** (index // steps)[:, None, None]
    nodes["from_modes"] = local_modes(arcs.matrix, templates, modes.unstable_count)
    nodes["to_modes"] = np.linalg.inv(nodes["from_modes"])
    left, right = nodes["to_modes"][1:, 0], nodes["from_modes"][:-1, :, 0]
    nodes["growth"] = np.append(np.einsum("ki,kij,kj->k", left, arcs.matrix, right), 1.0)
    if modes.multipliers[0].imag or not modes.unstable_count:  # the first mode turns into others
        nodes["growth"][:-1] = np.abs(modes.multipliers[0]) ** (1 / steps)
    linear = fit_actuator(nodes[:-1], arcs, nodes["to_modes"][1:], impulsive)
    for name in ("impulsive", "delta_v_m_s", "peak_thrust_m_s2", "push", "cancel_m_s"):
        nodes[name][-1] = nodes[name][-2]

    linear = Linearisation(
        _at_rest(linear.state_matrices, np.eye(6)), _at_rest(linear.control_matrices, 0.0)
    )
    srp = _at_rest(-np.einsum("ki,kj->kij", np.asarray(arcs.pressure_column), towards[:-1]), 0.0)
    return Model(nodes, system, steps, modes.unstable_count, motion, linear, srp, frames)
