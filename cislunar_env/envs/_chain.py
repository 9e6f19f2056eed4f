"""An ephemeris reference as the chain of rows that the core and the controllers read."""

import math

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.dynamics import EARTH_MOON
from cislunar_env.dynamics.ephemeris import UNIT_S, fly
from cislunar_env.dynamics.frames import Frame, applied
from cislunar_env.dynamics.sky import sky_for
from cislunar_env.envs._motion import EphemerisMotion
from cislunar_env.envs._table import fit_actuator, perilune_phase
from cislunar_env.envs.model import Linearisation, Model
from cislunar_env.envs.records import FRAME, ROW
from cislunar_env.orbits import FloquetModes
from cislunar_env.orbits.local_modes import local_modes
from cislunar_env.orbits.reference import Reference

_SUN_GAP = 2e-6  # radians: well above what an observation resolves


def _told_apart(angles: Array, steps: int) -> Array:
    """A policy knows its row by the phase and the Sun, so no two rows may be alike in both."""
    for first in range(steps):
        rows = np.arange(first, len(angles), steps)
        rows, gaps = rows[angles[rows].argsort()], _SUN_GAP * np.arange(len(rows))
        angles[rows] = np.maximum.accumulate(angles[rows] - gaps) + gaps
    return angles


def _mark_perilunes(
    rows: Array, frames: Array, path: Reference, inertial: Array, laps: Array
) -> None:
    """`laps` numbers the perilune that each row is nearest to."""
    arcs = fly(path.model, inertial, rows["time"], rows["duration"], pressure=path.pressure)
    laps = laps - laps[0]
    by_lap = np.lexsort((arcs.closest, laps))
    holders = by_lap[np.searchsorted(laps, laps)]
    frames["perilune_time"], frames["perilune_radius"] = (
        arcs.closest_time[holders],
        arcs.closest[holders],
    )
    frames["checks_perilune"][:-1] = np.diff(laps) > 0
    rows["perilune_s"] = (frames["perilune_time"] - rows["time"]) * UNIT_S
    rows["perilune_steps"] = holders - np.arange(len(rows))


def _at_rest(matrices: Array, last: Array | float) -> Array:
    """With those of the last row, which takes no time."""
    return np.concatenate([matrices, np.broadcast_to(last, (1, *matrices.shape[1:]))])


def chain_model(modes: FloquetModes, path: Reference, steps: int, impulsive: bool) -> Model:
    """`steps` rows a revolution, from phase zero to the reference's end."""
    system, index = EARTH_MOON, np.arange(math.floor(path.phases[-1] * steps + 1e-9) + 1)
    times = path.time_at(index / steps)
    durations, sky = np.diff(times, append=times[-1]), sky_for(path.model.kernel, times)
    motion = EphemerisMotion(system, path.model, path.pressure, (times[0], times[-1]))
    frame, inertial = Frame.at(sky, times), path.states(times)
    sun = applied(frame.axes.mT, sky.vector("sun", times))
    sun_angles = _told_apart(np.arctan2(sun[:, 1], sun[:, 0]), steps)
    towards = np.column_stack([np.cos(sun_angles), np.sin(sun_angles)])

    frames = np.zeros(len(index), FRAME)
    frames["moon_x"], frames["axes"], frames["spin"] = motion.moon[0], frame.axes, frame.spin
    frames["thrust_axes"] = Frame.at(sky, times + durations * (0 if impulsive else 0.5)).axes
    frames["sun_cos"], frames["sun_sin"] = towards.T

    rows = np.zeros(len(index), ROW)
    rows["next"] = np.minimum(index + 1, index[-1])
    rows["time"], rows["duration"], rows["duration_s"] = times, durations, durations * UNIT_S
    rows["state"] = applied(frame.from_inertial, inertial) + motion.moon
    angle = 2 * np.pi * (index % steps) / steps
    rows["phase_sin"], rows["phase_cos"] = np.sin(angle), np.cos(angle)
    rows["pressure"], rows["sun_angle"] = path.pressure, sun_angles
    rows["sun_turn"] = -(-np.diff(sun_angles, append=sun_angles[-1]) % (2 * np.pi))
    rows["primary_distance"], rows["impulse_m_s"] = 1.0, system.velocity_unit_m_s
    rows["delta_v_m_s"] = durations * system.velocity_unit_m_s
    rows["peak_thrust_m_s2"] = system.acceleration_unit_m_s2
    laps = np.floor((index + 1) / steps - 0.5 / steps - perilune_phase(modes.orbit) + 0.5)
    _mark_perilunes(rows, frames, path, inertial, laps)

    arcs = motion.coast(times[:-1], rows["state"][:-1], durations[:-1])
    lap = modes.basis(np.arange(steps) * modes.orbit.period / steps)
    templates = lap[index % steps] * modes.signs ** (index // steps)[:, None, None]
    rows["from_modes"] = local_modes(arcs.matrix, templates, modes.unstable_count)
    rows["to_modes"] = np.linalg.inv(rows["from_modes"])
    left, right = rows["to_modes"][1:, 0], rows["from_modes"][:-1, :, 0]
    rows["growth"] = np.append(np.einsum("ki,kij,kj->k", left, arcs.matrix, right), 1.0)
    if modes.multipliers[0].imag or not modes.unstable_count:  # the first mode turns into others
        rows["growth"][:-1] = np.abs(modes.multipliers[0]) ** (1 / steps)
    linear = fit_actuator(rows[:-1], arcs, rows["to_modes"][1:], impulsive)
    for name in ("impulsive", "delta_v_m_s", "peak_thrust_m_s2", "push", "cancel_m_s"):
        rows[name][-1] = rows[name][-2]

    linear = Linearisation(
        _at_rest(linear.state_matrices, np.eye(6)), _at_rest(linear.control_matrices, 0.0)
    )
    sunlight = _at_rest(
        -np.einsum("ki,kj->kij", np.asarray(arcs.pressure_column), towards[:-1]), 0.0
    )
    return Model(system, steps, modes.unstable_count, motion, rows, linear, sunlight, frames)
