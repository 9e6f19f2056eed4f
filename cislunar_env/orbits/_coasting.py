"""How far a trajectory is a coast in our model: its gaps, its solar pressure and its burns."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.dynamics import Ephemeris
from cislunar_env.dynamics.ephemeris import STATE_UNITS_KM, UNIT_M_S2, UNIT_S, derivatives, fly
from cislunar_env.dynamics.system import DAY_S
from cislunar_env.orbits.io.trajectory import Trajectory, date

_NOTABLE_M_S = 0.01
_UNMODELLED_M_S2 = 1e-7  # what a changing attitude may add to the solar pressure, or take from it
_WINDOW_S, _MOST_WINDOWS = 1800.0, 20_000  # a burn may be spread over many short steps
_GAP_S, _GAP_RATIO, _LONGEST_STEP_S = 3 * 3600.0, 4.0, 8 * DAY_S
_PRESSURES_M_S2 = 2e-9, 2e-6  # below and above, what is left is not solar pressure
_PRESSURE_PASSES = 3
_BURN_SAMPLES, _BURN_PASSES = 41, 3
_M_S = 1e3 * STATE_UNITS_KM[3]


class Burn(NamedTuple):
    epoch_tdb_s: float
    delta_v_m_s: float


def gap(trajectory: Trajectory) -> str | None:
    """A step far longer than those on both sides of it, or a hole between two segments."""
    apart = np.flatnonzero(np.diff(trajectory.epochs_tdb_s) > 1e-3)
    steps, joins = np.diff(trajectory.epochs_tdb_s)[apart], np.diff(trajectory.segments)[apart] != 0
    around = np.maximum(np.append(steps[1:], 0), np.append(0, steps[:-1])[: len(steps)])
    sudden = (steps > _GAP_RATIO * around) & (steps > _GAP_S) & (around > 0)
    holes = sudden | (joins & (steps > 1.5 * around))
    holes[joins] &= np.array([not trajectory.spans_meet(row) for row in apart[joins]], bool)
    found = apart[holes | (steps > _LONGEST_STEP_S)]
    if not len(found):
        return None
    first, last = trajectory.epochs_tdb_s[found[0] : found[0] + 2]
    return f"it has a gap of {(last - first) / 3600:.3g} hours, from {date(first)} to {date(last)}"


def _spaced(trajectory: Trajectory, step_s: float) -> Trajectory:
    """The first state in each stretch of this length, and the last state."""
    epochs = trajectory.epochs_tdb_s
    firsts = np.unique((epochs - epochs[0]) // step_s, return_index=True)[1]
    return trajectory.of(np.union1d(firsts, [len(epochs) - 1]))


def _arcs(rows: Trajectory) -> tuple[Array, Array, Array, Array]:
    """From each state to the next, nondimensional: the starts, times, durations and ends."""
    states, times = rows.states_icrf_km / STATE_UNITS_KM, rows.epochs_tdb_s / UNIT_S
    return states[:-1], times[:-1], np.diff(times), states[1:]


def with_pressure(trajectory: Trajectory, model: Ephemeris) -> Trajectory:
    """With the solar pressure that best leads from the file's own states to its later ones.

    Each arc of about a day gives an estimate. Their median is safe from the few that hold a burn.
    """
    starts, times, durations, ends = _arcs(_spaced(trajectory, DAY_S - 1))
    pressure = 0.0
    for _ in range(_PRESSURE_PASSES):
        misses = ends - fly(model, starts, times, durations, pressure=pressure).state
        effects = derivatives(model, starts, times, durations, pressure=pressure)[..., 9]
        estimates = (effects * misses).sum(axis=1) / ((effects**2).sum(axis=1) + 1e-300)
        estimates = estimates[np.isfinite(estimates) & (durations > 0)]
        pressure += float(np.median(estimates)) if len(estimates) else 0.0
        if not abs(pressure * UNIT_M_S2) < _PRESSURES_M_S2[1]:
            break
    plausible = _PRESSURES_M_S2[0] < pressure * UNIT_M_S2 < _PRESSURES_M_S2[1]
    return replace(trajectory, pressure_m_s2=float(f"{pressure * UNIT_M_S2:.4g}") * plausible)


def _arcs_with_burns(rows: Trajectory, model: Ephemeris) -> Array:
    """Those whose change of velocity neither our model explains, nor another tool's might."""
    starts, times, durations, ends = _arcs(rows)
    flown = fly(model, starts, times, durations, pressure=rows.pressure).state
    jumps_m_s = np.nan_to_num(_M_S * np.linalg.norm((ends - flown)[:, 3:], axis=1), nan=np.inf)
    odd = np.flatnonzero(jumps_m_s > _NOTABLE_M_S)
    given = starts[odd], times[odd], durations[odd]
    round_moon = fly(model.replace(j2=False, c22=False), *given, pressure=rows.pressure).state
    by_gravity = np.linalg.norm((flown[odd] - round_moon)[:, 3:], axis=1)
    by_thrust = np.linalg.norm(derivatives(model, *given)[:, 3:, 6:9], axis=(1, 2))
    allowed_m_s = np.nan_to_num(_M_S * (by_gravity + by_thrust * _UNMODELLED_M_S2 / UNIT_M_S2))
    return odd[jumps_m_s[odd] > allowed_m_s + _NOTABLE_M_S]


def _impulses(rows: Trajectory, model: Ephemeris, chosen: Array) -> tuple[Array, Array]:
    """The epoch and size of one in each chosen arc: where the arcs from its two ends meet."""
    starts, times, durations, ends = (part[chosen, None] for part in _arcs(rows))
    shares, reach, each = np.full(times.shape, 0.5), 0.5, np.arange(len(chosen))
    for _ in range(_BURN_PASSES):
        tried = (shares + np.linspace(-reach, reach, _BURN_SAMPLES)).clip(0, 1)
        before = fly(model, starts, times, tried * durations, pressure=rows.pressure).state
        after = fly(model, ends, times + durations, (tried - 1) * durations, pressure=rows.pressure)
        gaps = np.nan_to_num(after.state - before, nan=1.0)
        best = np.linalg.norm(gaps[..., :3], axis=2).argmin(axis=1)
        shares, reach = tried[each, best, None], 2 * reach / (_BURN_SAMPLES - 1)
    sizes_m_s = _M_S * np.linalg.norm(gaps[each, best, 3:], axis=1)
    return (times + shares * durations)[:, 0] * UNIT_S, sizes_m_s


def burns(trajectory: Trajectory, model: Ephemeris) -> list[Burn]:
    """Its changes of velocity, from 1 cm/s up. Those that closely follow each other are one."""
    rows = _spaced(trajectory, max(_WINDOW_S, np.ptp(trajectory.epochs_tdb_s) / _MOST_WINDOWS))
    if not len(chosen := _arcs_with_burns(rows, model)):
        return []
    epochs, sizes_m_s = _impulses(rows, model, chosen)
    groups = np.split(np.arange(len(chosen)), np.flatnonzero(np.diff(epochs) > _GAP_S) + 1)
    found = [
        Burn(float(np.average(epochs[g], weights=sizes_m_s[g] + 1e-12)), float(sizes_m_s[g].sum()))
        for g in groups
    ]
    return [burn for burn in found if burn.delta_v_m_s > _NOTABLE_M_S]
