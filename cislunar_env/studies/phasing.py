"""Choosing the date of an orbit's phase zero, so that it never meets the Earth's shadow.

That works for an orbit in resonance with the Sun, such as the 9:2 NRHO. It is then at the same few
phases at every full Moon.
"""

import math

import numpy as np

from cislunar_env._errors import InputError
from cislunar_env.dynamics import Ephemeris, iso_date, tdb_seconds
from cislunar_env.dynamics.ephemeris import UNIT_S
from cislunar_env.dynamics.system import DAY_S, YEAR_DAYS
from cislunar_env.orbits import PeriodicOrbit
from cislunar_env.orbits.counterpart import on_a_uniform_clock
from cislunar_env.orbits.ephemeris_spec import real_period_days
from cislunar_env.orbits.geometry import clearances
from cislunar_env.orbits.spec import OrbitSpec, build_orbit
from cislunar_env.studies.ephemeris_orbit import EphemerisOrbit, transitioned

_CANDIDATES, _TRIALS = 64, 4  # in a revolution; and how many of the best are really tried
_SAMPLE_DAYS = 1 / 48
_NEAR_FULL_MOON = 0.35  # radians between the Earth and the Sun, as the Moon sees them


def _least_clearances(
    orbit: PeriodicOrbit, model: Ephemeris, starts: np.ndarray, days: float
) -> list[float]:
    """Of the Earth from the Sun, on the periodic orbit laid over the real dates from each start."""
    period = real_period_days(orbit) * DAY_S / UNIT_S
    times = starts.max() + np.arange(0, days, _SAMPLE_DAYS) * DAY_S / UNIT_S
    from_moon = clearances(model, times, np.full((len(times), 3), 0.01)).earth_from_sun
    times, found = times[from_moon < max(_NEAR_FULL_MOON, from_moon.min() * 1.1)], []
    for start in starts:
        dates, states = on_a_uniform_clock(orbit, model, start, (times - start) / period)
        found.append(float(clearances(model, dates, states[:, :3]).earth_from_sun.min()))
    return found


def clear_of_the_earths_shadow(
    spec: OrbitSpec, model: Ephemeris, epoch: str, days: float | None, pressure_m_s2: float
) -> EphemerisOrbit:
    """`transitioned`, at the best date within half a revolution of this epoch."""
    orbit, length_days = build_orbit(spec).orbit, days or YEAR_DAYS
    shifts_s = (np.arange(_CANDIDATES) / _CANDIDATES - 0.5) * real_period_days(orbit) * DAY_S
    starts_s = tdb_seconds(epoch) + shifts_s
    expected = _least_clearances(orbit, model, starts_s / UNIT_S, length_days)
    shortest_s = math.inf
    for start_s in starts_s[np.argsort(expected)[::-1][:_TRIALS]]:
        found = transitioned(spec, model, f"{iso_date(start_s, digits=0)}Z", days, pressure_m_s2)
        if not (eclipse_s := found.geometry.longest_s()["longest_eclipse_by_earth_s"]):
            return found
        shortest_s = min(shortest_s, eclipse_s)
    raise InputError(
        f"no phase near {epoch} keeps this orbit out of the Earth's shadow for {length_days:g} "
        f"days: the best has an eclipse of {shortest_s / 60:.0f} minutes. That needs a resonance "
        "with the Sun, as the orbit NRHO has"
    )
