"""When an orbit passes given true anomalies: those of its osculating orbit about the Moon."""

from collections.abc import Callable, Sequence

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.dynamics.forces import GM_MOON
from cislunar_env.orbits.periodic import PeriodicOrbit
from cislunar_env.orbits.reference import Reference

_SAMPLES_A_REVOLUTION = 256
_HALVINGS = 32


def true_anomaly(states: Array, gm: float) -> Array:
    """In radians, for states in inertial axes that are centred on a body of this GM."""
    position, velocity = states[..., :3], states[..., 3:]
    radius = np.linalg.norm(position, axis=-1)
    momentum = np.linalg.norm(np.cross(position, velocity), axis=-1)
    rising = (position * velocity).sum(axis=-1) / radius
    return np.arctan2(momentum * rising, momentum**2 / radius - gm)


def _passes(
    anomaly_at: Callable[[Array], Array], times: Array, wanted_deg: Sequence[float]
) -> Array:
    """Every time, between these samples, at which the anomaly rises through a wanted one."""

    def past(anomalies: Array, wanted: Array) -> Array:
        return (anomalies - wanted + np.pi) % (2 * np.pi) - np.pi

    wanted = np.radians(sorted(wanted_deg))
    ahead = past(anomaly_at(times)[:, None], wanted)
    before, which = np.nonzero(
        (ahead[:-1] < 0) & (ahead[1:] >= 0) & (np.diff(ahead, axis=0) < np.pi)
    )
    early, late = times[before], times[before + 1]
    for _ in range(_HALVINGS if len(before) else 0):
        middle = (early + late) / 2
        is_early = past(anomaly_at(middle), wanted[which]) < 0
        early, late = np.where(is_early, middle, early), np.where(is_early, late, middle)
    order = late.argsort()
    revolutions = (len(times) - 1) / _SAMPLES_A_REVOLUTION
    in_turn = (np.diff(which[order]) % len(wanted) == 1 % len(wanted)).all()
    if not (in_turn and abs(len(order) / len(wanted) - revolutions) < 1):
        raise InputError(
            "this orbit does not pass each of burn_true_anomalies_deg once a revolution, as one "
            "that stays near the Moon would: use steps_per_revolution"
        )
    return late[order]


def periodic_phases(orbit: PeriodicOrbit, anomalies_deg: Sequence[float]) -> Array:
    """The shares of a CR3BP orbit's period at which it passes these anomalies, in rising order."""
    mass_ratio = orbit.system.mass_ratio

    def anomaly_at(phases: Array) -> Array:
        states = orbit.states(phases * orbit.period) - np.eye(6)[0] * (1 - mass_ratio)
        states[:, 3:] += np.cross([0, 0, 1], states[:, :3])  # the frame's own turn
        return true_anomaly(states, mass_ratio)

    samples = (np.arange(_SAMPLES_A_REVOLUTION + 1) - 0.5) / _SAMPLES_A_REVOLUTION
    return np.sort(_passes(anomaly_at, samples, anomalies_deg).round(9) % 1)


def reference_phases(path: Reference, anomalies_deg: Sequence[float]) -> Array:
    """The same along a reference in the ephemeris, from its phase zero to its end."""

    def anomaly_at(phases: Array) -> Array:
        return true_anomaly(path.states(path.time_at(phases)), GM_MOON)

    samples = np.arange(int(path.phases[-1] * _SAMPLES_A_REVOLUTION) + 1) / _SAMPLES_A_REVOLUTION
    return _passes(anomaly_at, samples, anomalies_deg)
