"""Whether a trajectory is one unbroken coast: its gaps and its manoeuvres."""

import warnings

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.dynamics import Ephemeris, iso_date
from cislunar_env.dynamics.ephemeris import STATE_UNITS_KM, UNIT_M_S2, UNIT_S, derivatives
from cislunar_env.dynamics.system import DAY_S
from cislunar_env.orbits.io.trajectory import Trajectory

MANOEUVRE_M_S, _NOTABLE_M_S = 0.1, 0.01
_UNMODELLED_M_S2 = 3e-7  # more than SRP on any spacecraft
_WINDOW_S, _MOST_WINDOWS = 1800.0, 20_000  # a burn may be spread over many short steps
_GAP_S, _GAP_RATIO, _LONGEST_STEP_S = 3 * 3600.0, 4.0, 4 * DAY_S


def _date(epoch_tdb_s: float) -> str:
    return f"{iso_date(epoch_tdb_s, digits=0)}Z"


def gap(trajectory: Trajectory) -> str | None:
    """A step far longer than those on both sides of it, or a hole between two segments."""
    apart = np.flatnonzero(np.diff(trajectory.epochs_tdb_s) > 1e-3)
    steps, joins = np.diff(trajectory.epochs_tdb_s)[apart], np.diff(trajectory.segments)[apart] != 0
    around = np.maximum(np.append(steps[1:], 0), np.append(0, steps[:-1])[: len(steps)])
    sudden = (steps > _GAP_RATIO * around) & (steps > _GAP_S) & (around > 0)
    found = apart[sudden | (joins & (steps > 1.5 * around)) | (steps > _LONGEST_STEP_S)]
    if not len(found):
        return None
    first, last = trajectory.epochs_tdb_s[found[0] : found[0] + 2]
    return (
        f"it has a gap of {(last - first) / 3600:.3g} hours, from {_date(first)} to {_date(last)}"
    )


def _velocity_jumps(rows: Trajectory, model: Ephemeris) -> tuple[Array, Array]:
    """Over each step in m/s: what the model does not explain, and what other models might."""
    starts, epochs, steps = (
        rows.states_icrf_km[:-1],
        rows.epochs_tdb_s[:-1],
        np.diff(rows.epochs_tdb_s),
    )
    flown = model.propagate(starts, epochs, steps)
    jumps = np.nan_to_num(
        1e3 * np.linalg.norm((rows.states_icrf_km[1:] - flown)[:, 3:], axis=1), nan=1e3
    )
    allowed, odd = np.zeros(len(jumps)), np.flatnonzero(jumps > _NOTABLE_M_S)
    round_moon = model.replace(j2=False, c22=False).propagate(starts[odd], epochs[odd], steps[odd])
    allowed[odd] = 1e3 * np.linalg.norm((flown[odd] - round_moon)[:, 3:], axis=1)
    jacobians = derivatives(
        model, starts[odd] / STATE_UNITS_KM, epochs[odd] / UNIT_S, steps[odd] / UNIT_S
    )
    reach_s = (
        np.linalg.norm(jacobians[:, 3:, 6:9], axis=(1, 2)) * 1e3 * STATE_UNITS_KM[3] / UNIT_M_S2
    )
    allowed[odd] += _UNMODELLED_M_S2 * reach_s
    return jumps, np.nan_to_num(allowed)


def manoeuvre(trajectory: Trajectory, model: Ephemeris) -> str | None:
    """The first change of velocity that is too large to smooth away. It warns of smaller ones."""
    epochs = trajectory.epochs_tdb_s
    windows = (epochs - epochs[0]) // max(_WINDOW_S, np.ptp(epochs) / _MOST_WINDOWS)
    rows = trajectory.of(np.union1d(np.unique(windows, return_index=True)[1], [len(epochs) - 1]))
    jumps, allowed = _velocity_jumps(rows, model)
    if len(burns := np.flatnonzero(jumps >= allowed + MANOEUVRE_M_S)):
        first, last = map(_date, rows.epochs_tdb_s[burns[0] : burns[0] + 2])
        return f"it has a manoeuvre of about {jumps[burns[0]]:.2g} m/s between {first} and {last}"
    if len(small := np.flatnonzero(jumps > allowed + _NOTABLE_M_S)):
        warnings.warn(
            f"the velocity jumps {len(small)} times by up to {jumps[small].max():.2g} m/s, first "
            f"after {_date(rows.epochs_tdb_s[small[0]])}: such small manoeuvres are smoothed away",
            stacklevel=2,
        )
    return None
