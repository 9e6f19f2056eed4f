"""Transitioning a periodic Earth-Moon orbit into the ephemeris model."""

import functools
import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.dynamics import EARTH_MOON, Ephemeris, state_derivative
from cislunar_env.dynamics.bodies import UNIT_DAYS, load_kernel
from cislunar_env.dynamics.ephemeris import UNIT_S, frame_at
from cislunar_env.dynamics.equations import primaries
from cislunar_env.dynamics.frames import applied
from cislunar_env.orbits._free_times import nearly_continuous
from cislunar_env.orbits.periodic import PeriodicOrbit
from cislunar_env.orbits.reference import Reference, made_continuous

# The catalog's units are not the real Moon's mean ones. These are the real ones, in the catalog's.
MEAN_DISTANCE = 384_400.0 / EARTH_MOON.length_unit_km
MEAN_TIME_UNIT = MEAN_DISTANCE**1.5
_SYNODIC_MONTH = 29.530589 / UNIT_DAYS
SMOOTH_NODES = 8  # a revolution
# Peak acceleration over mean speed. Above this, a harmless timing error shows as a huge velocity
# deviation at the closest approach.
_SHARP_TURN = 15.0
_FARTHEST = 0.15  # from the periodic orbit, as a share of its size
_SAMPLES = 4000
# For shooting with free times: the radians of local motion between nodes, and the times' stiffness.
# It can stop in a local minimum, so there are several attempts.
_FREE_TIME_ATTEMPTS = ((0.9, 0.03), (0.55, 0.3), (1.2, 0.01))
_PULL_SHARE = 0.3  # of the rate of a circular orbit about each body, in that local motion


def _speeds(orbit: PeriodicOrbit) -> tuple[Array, Array]:
    times = np.arange(_SAMPLES) * orbit.period / _SAMPLES
    rates = state_derivative(orbit.system, orbit.states(times), times)
    speed, acceleration = np.linalg.norm(rates.reshape(-1, 2, 3), axis=2).T
    return speed, acceleration


def sharp_passes(orbit: PeriodicOrbit) -> Array:
    """The phases of the close approaches, if they are as sharp as an NRHO's."""
    speed, acceleration = _speeds(orbit)
    peaks = (
        (speed > np.roll(speed, 1)) & (speed >= np.roll(speed, -1)) & (speed > 0.8 * speed.max())
    )
    return np.flatnonzero(peaks & (acceleration.max() > _SHARP_TURN * speed.mean())) / _SAMPLES


def from_moon(orbit: PeriodicOrbit, states: Array) -> Array:
    return states - np.eye(6)[0] * (1 - orbit.system.mass_ratio)


def node_phases(each: Array, revolutions: float) -> Array:
    """These phases of every revolution, from the last one before 0 to the first beyond the end."""
    phases = np.add.outer(np.arange(-1, math.ceil(revolutions) + 1), np.sort(each)).ravel()
    return phases[
        np.searchsorted(phases, 1e-9) - 1 : np.searchsorted(phases, revolutions - 1e-9) + 1
    ]


def on_a_uniform_clock(
    orbit: PeriodicOrbit, model: Ephemeris, start: float, phases: Array
) -> tuple[Array, Array]:
    """At the Moon's mean distance and rate. An orbit near a resonance with the Sun is put on it."""
    period = orbit.period * MEAN_TIME_UNIT
    resonant = float(Fraction(period / _SYNODIC_MONTH).limit_denominator(12)) * _SYNODIC_MONTH
    period = resonant if abs(resonant / period - 1) < 1e-3 else period
    times, scales = (
        start + phases * period,
        np.repeat([1, orbit.period / period], 3) * MEAN_DISTANCE,
    )
    states = from_moon(orbit, orbit.states(phases * orbit.period)) * scales
    return times, applied(frame_at(model, times).to_inertial, states)


def _on_the_local_clock(
    orbit: PeriodicOrbit, model: Ephemeris, start: float, phases: Array
) -> tuple[Array, Array]:
    """Lengths follow the Moon's distance L, and the orbit's own time runs as L^-1.5."""
    kernel, reach = load_kernel(model.kernel), phases[[0, -1]] * orbit.period * MEAN_TIME_UNIT
    kernel.check(*(start + reach) * UNIT_S)
    first, last = np.clip(
        start + reach * 1.01 + [-0.3, 0.3], kernel.first_s / UNIT_S, kernel.last_s / UNIT_S
    )
    grid = np.linspace(first, last, math.ceil((last - first) / 0.02))
    pace = frame_at(model, grid).distance ** -1.5
    clock = np.append(0, np.cumsum(np.diff(grid) * (pace[1:] + pace[:-1]) / 2))
    times = np.interp(phases * orbit.period, clock - np.interp(start, grid, clock), grid)
    frame, states = frame_at(model, times), from_moon(orbit, orbit.states(phases * orbit.period))
    return times, applied(frame.to_inertial @ frame.pulsating, states)


def calm_phases(orbit: PeriodicOrbit) -> Array:
    """Where nodes belong. A node at a sharp close approach stops the shooting from converging."""
    if not len(passes := sharp_passes(orbit)):
        return np.arange(SMOOTH_NODES) / SMOOTH_NODES
    return (passes + np.diff(passes, append=passes[0] + 1) / 2) % 1


def _guesses(
    orbit: PeriodicOrbit, model: Ephemeris, pressure: float, start: float, revolutions: float
) -> Iterator[Reference]:
    calm, sharp = calm_phases(orbit), bool(len(sharp_passes(orbit)))
    even = np.arange(SMOOTH_NODES - sharp) / (SMOOTH_NODES - sharp)
    ways = [(calm, on_a_uniform_clock), (even, _on_the_local_clock)]
    for each, clock in ways if sharp else ways[::-1]:
        phases = node_phases(each, revolutions)
        yield Reference(model, pressure, phases, *clock(orbit, model, start, phases))


def _phases_by_pace(orbit: PeriodicOrbit, radians: float) -> Array:
    """Nodes that lie closer together where the Moon or the Earth is near."""
    phases = np.arange(_SAMPLES + 1) / _SAMPLES
    bodies = primaries(orbit.system, orbit.states(phases[:-1] * orbit.period)[:, :3])
    rates = 1 + _PULL_SHARE * sum(np.sqrt(mass / distance**3) for mass, _, distance in bodies)
    swept = np.append(0, np.cumsum(rates)) * orbit.period / _SAMPLES
    count = max(int(swept[-1] / radians), 3)
    return np.interp(np.arange(count) / count * swept[-1], swept, phases)


def _attempts(
    orbit: PeriodicOrbit, model: Ephemeris, pressure: float, start: float, revolutions: float
) -> Iterator[Callable[[], Reference]]:
    """Ways to a continuous path, the quickest first: at fixed times, and then with free ones."""
    for guess in _guesses(orbit, model, pressure, start, revolutions):
        yield functools.partial(made_continuous, guess)
    for radians, stiffness in _FREE_TIME_ATTEMPTS:
        phases = node_phases(_phases_by_pace(orbit, radians), revolutions)
        guess = Reference(
            model, pressure, phases, *_on_the_local_clock(orbit, model, start, phases)
        )
        yield functools.partial(made_continuous, nearly_continuous(guess, stiffness), damping=1e-9)


class Departure(NamedTuple):
    rms_km: float
    largest_km: float

    @classmethod
    def of(cls, distances_km: Array) -> "Departure":
        return cls(float(np.sqrt(np.mean(distances_km**2))), float(distances_km.max()))


def departure(path: Reference, orbit: PeriodicOrbit) -> Departure:
    """From the orbit's curve, scaled to the Moon's mean distance or to that of the day."""
    from scipy.spatial import KDTree  # slow to import

    times = path.time_at(np.arange(max(path.phases[0], 0), path.phases[-1], 1 / 31))
    frame = frame_at(path.model, times)
    flown = applied(frame.from_inertial, path.states(times))[:, :3]
    curve = KDTree(from_moon(orbit, orbit.states(np.linspace(0, orbit.period, _SAMPLES)))[:, :3])
    scales = np.full(len(times), MEAN_DISTANCE), frame.distance
    apart = (curve.query(flown / scale[:, None])[0] * scale for scale in scales)
    return min(Departure.of(each * EARTH_MOON.length_unit_km) for each in apart)


def check_clear_of_the_moon(path: Reference) -> None:
    if (
        km := path.arcs().closest.min() * EARTH_MOON.length_unit_km
    ) < EARTH_MOON.secondary_radius_km:
        raise InputError(f"the path passes inside the Moon, {km:.0f} km from its centre")


def check_near(path: Reference, orbit: PeriodicOrbit) -> None:
    curve = orbit.states(np.linspace(0, orbit.period, 500))[:, :3]
    limit_km = _FARTHEST * np.linalg.norm(np.ptp(curve, axis=0)) * EARTH_MOON.length_unit_km
    if (largest_km := departure(path, orbit).largest_km) > limit_km:
        raise InputError(
            f"multiple shooting found another path, up to {largest_km:,.0f} km from the orbit"
        )


def check_can_carry(orbit: PeriodicOrbit) -> None:
    system = orbit.system
    if system.eccentricity:
        raise InputError(
            "the ephemeris has the Moon's eccentricity in it already: name the orbit of the "
            "circular problem, such as C1 for E1"
        )
    if system.secondary_name != "the Moon":
        raise InputError("the ephemeris model is of the Earth and the Moon, and this orbit is not")


def transition_to_ephemeris(
    orbit: PeriodicOrbit, model: Ephemeris, pressure: float, epoch_tdb_s: float, revolutions: float
) -> Reference:
    """The path near `orbit` that is at its phase 0 at the epoch. One far from it is refused."""
    check_can_carry(orbit)
    failures = []
    for attempt in _attempts(orbit, model, pressure, epoch_tdb_s / UNIT_S, revolutions):
        try:
            path = attempt()
            check_near(path, orbit)
            check_clear_of_the_moon(path)
            return path
        except InputError as error:
            failures.append(error)
    raise InputError(
        f"this orbit has no counterpart in the ephemeris that can be found: {failures[-1]}. Try a "
        "neighbour in its family, another date or a shorter span"
    )
