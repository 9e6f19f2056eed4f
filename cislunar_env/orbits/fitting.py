"""From a user's trajectory to a reference of our model, and the periodic orbit that it is near."""

import contextlib
import math
import warnings
from dataclasses import dataclass

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.dynamics import EARTH_MOON, Ephemeris
from cislunar_env.dynamics.bodies import load_kernel
from cislunar_env.dynamics.ephemeris import (
    STATE_UNITS_KM,
    UNIT_S,
    fly,
    frame_at,
)
from cislunar_env.dynamics.frames import applied
from cislunar_env.dynamics.system import DAY_S, YEAR_DAYS
from cislunar_env.orbits._coasting import Burn, burns, gap, with_pressure
from cislunar_env.orbits._correction import seed_nodes, shoot, with_period
from cislunar_env.orbits.counterpart import (
    MEAN_TIME_UNIT,
    Departure,
    calm_phases,
    check_clear_of_the_moon,
    check_near,
    sharp_passes,
)
from cislunar_env.orbits.ephemeris_spec import LEAST_LOOK_AHEAD, LOOK_AHEAD_DAYS
from cislunar_env.orbits.io.trajectory import Trajectory, date
from cislunar_env.orbits.periodic import PeriodicOrbit
from cislunar_env.orbits.reference import Reference, made_continuous

FEWEST_REVOLUTIONS = 1 + LEAST_LOOK_AHEAD
_BEYOND = 0.12  # in time units, about half a day: the file's ends are flown on for so long
_SPARE_DAYS = 45.0  # for the parts of a revolution at both ends
_SAMPLE, _NODES, _MOST_LOOPS = 0.01, 16, 4
_ALIKE = 0.25  # of the path's size: crossings this near each other are at one phase
LARGEST_BURN_M_S = 5.0  # a larger one changes the orbit, and does not just keep it
_COAST_STEP_S = DAY_S / 2
_ESCAPED_KM = 300_000.0
_SHORTENING = 0.8


@dataclass(frozen=True)
class Fit:
    orbit: PeriodicOrbit
    reference: Reference
    moved: Departure  # from the file's states, at their own times
    burns: list[Burn]  # the file's, which the reference does without


def _three_body_states(trajectory: Trajectory, model: Ephemeris, times: Array) -> Array:
    frame = frame_at(model, times)
    states = applied(
        np.linalg.inv(frame.pulsating) @ frame.from_inertial, trajectory.states(model, times)
    )
    return states + np.eye(6)[0] * (1 - EARTH_MOON.mass_ratio)


def _revolutions(trajectory: Trajectory, model: Ephemeris, span: Array) -> Array:
    """When it crosses the x-z plane on the side far from the Moon, once a revolution."""
    times, moon = np.arange(span[0], span[1], _SAMPLE), [1 - EARTH_MOON.mass_ratio, 0, 0]
    positions = _three_body_states(trajectory, model, times)[:, :3] - moon
    y, size, choices = positions[:, 1], np.linalg.norm(np.ptp(positions, axis=0)), []
    for side in (1, -1):
        at = np.flatnonzero((side * y[:-1] < 0) & (side * y[1:] >= 0))
        for loops in range(1, min(_MOST_LOOPS, len(at) - 1) + 1):
            if (
                np.linalg.norm(positions[at[loops:]] - positions[at[:-loops]], axis=1).mean()
                < _ALIKE * size
            ):
                choices += [at[first::loops] for first in range(loops)]
                break
    if not choices:
        return np.empty(0)
    at = max(choices, key=lambda rows: np.linalg.norm(positions[rows], axis=1).mean())
    return times[at] + _SAMPLE * y[at] / (y[at] - y[at + 1])


def _mean_orbit(trajectory: Trajectory, model: Ephemeris, laps: Array) -> PeriodicOrbit:
    """The periodic orbit nearest to the mean of the revolutions."""
    period = float(np.diff(laps).mean()) / MEAN_TIME_UNIT
    times = laps[:-1, None] + np.diff(laps)[:, None] * np.arange(_NODES) / _NODES
    nodes = _three_body_states(trajectory, model, times.ravel()).reshape(-1, _NODES, 6).mean(axis=0)
    nodes = (nodes + np.roll(nodes[::-1], 1, axis=0) * [1, -1, 1, -1, 1, -1]) / 2  # symmetric in y
    size = np.linalg.norm(np.ptp(nodes[:, :3], axis=0))
    # An odd count of nodes keeps them away from a sharp perilune.
    guesses = [seed_nodes(EARTH_MOON, nodes[0], period, count) for count in (3, 15)]
    for condition in (with_period(period), None):
        for guess in (PeriodicOrbit(EARTH_MOON, period, nodes), *guesses):
            with contextlib.suppress(InputError):
                orbit = shoot(guess, condition)
                if np.abs(orbit.state - nodes[0])[:3].max() < 0.05 * size:
                    return orbit
    raise InputError("no periodic Earth-Moon orbit can be found near it")


def _clock(
    trajectory: Trajectory, model: Ephemeris, orbit: PeriodicOrbit, laps: Array
) -> tuple[Array, Array]:
    """Phases and their times, with some to spare at each end. Sharp perilunes keep time best."""
    phases, times, period = np.arange(len(laps), dtype=float), laps, np.diff(laps).mean()
    if len(passes := sharp_passes(orbit)):
        phases, reach = np.add.outer(phases[:-1], passes).ravel(), period / len(passes) / 4
        starts = np.interp(phases, np.arange(len(laps)), laps) - reach
        times = fly(model, trajectory.states(model, starts), starts, 2 * reach).closest_time
    return np.r_[phases[0] - 2, phases, phases[-1] + 2], np.r_[
        times[0] - 2 * period, times, times[-1] + 2 * period
    ]


def _too_short(trajectory: Trajectory, revolutions: int) -> str:
    return (
        "its span is too short, or it does not repeat: "
        f"{np.ptp(trajectory.epochs_tdb_s) / DAY_S:.3g} days hold {revolutions} whole revolutions, "
        f"and a task needs {FEWEST_REVOLUTIONS}"
    )


def days_to_read(days: float | None) -> float:
    """Exactly so many; by default a year, with the look-ahead beyond it."""
    return days or YEAR_DAYS + LOOK_AHEAD_DAYS + _SPARE_DAYS


def _faults(trajectory: Trajectory, found: list[Burn]) -> list[str]:
    """What no ballistic reference can follow."""
    large = [
        f"it has a manoeuvre of about {burn.delta_v_m_s:.2g} m/s near {date(burn.epoch_tdb_s)}, "
        f"and only burns under {LARGEST_BURN_M_S:g} m/s are fitted through"
        for burn in found
        if burn.delta_v_m_s >= LARGEST_BURN_M_S
    ]
    return [*filter(None, [gap(trajectory)]), *large[:1]]


def fit(trajectory: Trajectory, model: Ephemeris) -> Fit:
    """The ballistic reference nearest to a trajectory, which may hold small burns."""
    trajectory, kernel = with_pressure(trajectory, model), load_kernel(model.kernel)
    span = trajectory.epochs_tdb_s[[0, -1]] / UNIT_S + [-_BEYOND, _BEYOND]
    span = span.clip(kernel.first_s / UNIT_S, kernel.last_s / UNIT_S)
    found = burns(trajectory, model)
    faults = _faults(trajectory, found)
    advice = ". Choose a stretch without one, with --epoch and --days" * bool(faults)
    if len(laps := _revolutions(trajectory, model, span)) < FEWEST_REVOLUTIONS:
        faults.append(_too_short(trajectory, max(len(laps) - 1, 0)))
    if faults:
        raise InputError("; and ".join(faults) + advice)

    orbit = _mean_orbit(trajectory, model, laps)
    phases = np.add.outer(np.arange(-1, len(laps) + 1), np.sort(calm_phases(orbit))).ravel()
    times = np.interp(phases, *_clock(trajectory, model, orbit, laps))
    phases, times = (values[(times >= span[0]) & (times <= span[1])] for values in (phases, times))
    phases = phases - math.ceil(phases[0] - 1e-9)
    if phases[-1] < FEWEST_REVOLUTIONS:
        raise InputError(_too_short(trajectory, int(phases[-1])))
    guess = Reference(model, trajectory.pressure, phases, times, trajectory.states(model, times))
    path = made_continuous(guess, damping=1e-6)
    check_near(path, orbit)
    check_clear_of_the_moon(path)

    known = trajectory.epochs_tdb_s / UNIT_S
    rows = np.flatnonzero((known >= times[0]) & (known <= times[-1]))
    rows = rows[:: len(rows) // 20_000 + 1]
    moved = path.states(known[rows]) * STATE_UNITS_KM - trajectory.states_icrf_km[rows]
    return Fit(orbit, path, Departure.of(np.linalg.norm(moved[:, :3], axis=1)), found)


def _coast(start: Trajectory, model: Ephemeris, first_s: float, days: float) -> Trajectory:
    """From the epoch `first_s`, until it leaves the Moon or hits it, or the ephemeris ends."""
    last_s = min(first_s + days * DAY_S, load_kernel(model.kernel).last_s)
    epochs = np.arange(first_s, last_s + 1e-3, _COAST_STEP_S)
    states = [start.states(model, np.array([first_s / UNIT_S]))[0]]
    for epoch in epochs[:-1]:
        arc = fly(
            model, states[-1], epoch / UNIT_S, _COAST_STEP_S / UNIT_S, pressure=start.pressure
        )
        if not EARTH_MOON.secondary_radius_km < arc.closest * STATE_UNITS_KM[0] < _ESCAPED_KM:
            break
        states.append(arc.state)
    if not np.isfinite(states).all():
        raise InputError("its state falls into the centre of the Moon or the Earth")
    count = len(states)
    return Trajectory(epochs[:count], np.array(states) * STATE_UNITS_KM, np.zeros(count, int))


def fit_coast(start: Trajectory, model: Ephemeris, first_s: float | None, days: float) -> Fit:
    """The coast of one state as a reference, for so many days or as long as it stays in orbit."""
    coast = _coast(start, model, first_s or start.epochs_tdb_s[0], days)
    count = len(coast.epochs_tdb_s)
    while count > 1:
        try:
            found = fit(coast.of(slice(count)), model)
        except InputError:
            count = int(count * _SHORTENING)
            continue
        if (kept_days := count * _COAST_STEP_S / DAY_S) < days - 1:
            warnings.warn(
                f"this state stays near its orbit for only {kept_days:.0f} days, so the "
                "reference ends there",
                stacklevel=2,
            )
        return found
    raise InputError(
        f"its state does not coast near a periodic orbit for the {FEWEST_REVOLUTIONS} revolutions "
        "that a task needs: bring a trajectory, or name the orbit with --family and --epoch"
    )
