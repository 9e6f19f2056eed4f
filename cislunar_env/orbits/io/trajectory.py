"""Trajectories in files: a user's, read and checked, and ours, written."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env._files import write_new
from cislunar_env.dynamics import Ephemeris, iso_date
from cislunar_env.dynamics.ephemeris import STATE_UNITS_KM, UNIT_M_S2, UNIT_S, fly
from cislunar_env.dynamics.system import DAY_S
from cislunar_env.orbits.io._formats import is_trajectory as is_trajectory
from cislunar_env.orbits.io._formats import read_segments
from cislunar_env.orbits.io._oem_writer import oem_text
from cislunar_env.orbits.io._segment import Segment, Unusable

_NEAREST_KM, _FARTHEST_KM, _FASTEST_KM_S = 1000, 1.5e6, 50
_SAME_TIME_S = 1e-3
_EDGE_S = 120.0  # more than lies between any two time scales
_DATED_S = 1e11  # beyond it, an epoch has no date
_SAMPLE_RADIANS = 0.05  # of the fastest local motion


@dataclass(frozen=True)
class Trajectory:
    """Moon-centred ICRF states in km and km/s.

    Attributes:
        epochs_tdb_s: One for each state, in order.
        states_icrf_km: The states.
        segments: The number of each one's part of the file.
        pressure_m_s2: The solar radiation pressure at 1 au, if it is known.
        spans_s: By that number, the first and last epoch that each part stands for. They may lie
            between two states.
    """

    epochs_tdb_s: Array
    states_icrf_km: Array
    segments: Array
    pressure_m_s2: float | None = None
    spans_s: tuple[tuple[float, float], ...] = ()

    def of(self, chosen: Array | slice) -> Self:
        return replace(
            self,
            epochs_tdb_s=self.epochs_tdb_s[chosen],
            states_icrf_km=self.states_icrf_km[chosen],
            segments=self.segments[chosen],
        )

    @property
    def pressure(self) -> float:
        """Nondimensional."""
        return (self.pressure_m_s2 or 0.0) / UNIT_M_S2

    def spans_meet(self, row: int) -> bool:
        """Whether the file's parts cover all the time from this row to the next, in another."""
        if not self.spans_s or self.segments[row] == self.segments[row + 1]:
            return False
        earlier, later = (self.spans_s[part] for part in self.segments[row : row + 2])
        return later[0] <= earlier[1] + _SAME_TIME_S

    def nearest_row(self, epoch_tdb_s: float) -> int:
        """Within the part that covers the epoch, if one does, so that no burn lies between."""
        rows = np.arange(len(self.segments))
        for part in np.unique(self.segments):  # the later in the file counts
            first_s, last_s = self.spans_s[part]
            if first_s - _SAME_TIME_S <= epoch_tdb_s <= last_s + _SAME_TIME_S:
                rows = np.flatnonzero(self.segments == part)
        return int(rows[np.abs(self.epochs_tdb_s[rows] - epoch_tdb_s).argmin()])

    def states(self, model: Ephemeris, times: Array) -> Array:
        """Nondimensional, each flown from the file's nearest state."""
        known = self.epochs_tdb_s / UNIT_S
        row = np.searchsorted((known[1:] + known[:-1]) / 2, times)
        starts = self.states_icrf_km[row] / STATE_UNITS_KM
        return fly(model, starts, known[row], times - known[row], pressure=self.pressure).state


def date(epoch_tdb_s: float) -> str:
    return f"{iso_date(np.clip(epoch_tdb_s, -_DATED_S / 2, _DATED_S), digits=0)}Z"


def _window(
    segments: Sequence[Segment | Unusable], start_s: float | None, days: float
) -> tuple[float, float]:
    ends = [end for segment in segments for end in segment.span_s if math.isfinite(end)]
    first_s, last_s = min(ends, default=0.0), max(ends, default=0.0)
    if start_s is None or first_s == last_s:  # one state starts a coast of any length
        return first_s, first_s + days * DAY_S
    if not first_s - DAY_S <= start_s <= last_s:
        raise InputError(f"the epoch is outside its span, {date(first_s)} to {date(last_s)}")
    return start_s, start_s + days * DAY_S


def _check_unneeded(
    unusable: Unusable, later: Sequence[Segment | Unusable], window: tuple[float, float]
) -> None:
    """Refuse a segment that cannot be read, unless it is outside the window or superseded there."""
    first_s, last_s = unusable.span_s
    if not math.isfinite(first_s):
        raise InputError(unusable.cause)
    if last_s < window[0] + _EDGE_S < window[1] and first_s < window[0]:
        return
    if first_s > window[1] - _EDGE_S > window[0]:
        return
    covered_until = max(first_s, window[0])
    for start, end in sorted(each.span_s for each in later if isinstance(each, Segment)):
        if start <= covered_until + _SAME_TIME_S:
            covered_until = max(covered_until, end + _SAME_TIME_S)
    if covered_until <= min(last_s, window[1]):
        raise InputError(
            f"{unusable.cause}. That segment runs from {date(first_s)} to {date(last_s)}: --epoch "
            "and --days can leave it out"
        )


def _still_valid(segment: Segment, later: Sequence[Segment | Unusable]) -> Array:
    """Marks the states that no later segment supersedes, as in SPICE.

    A state at the very edge of a later one stays only if its own segment goes on beyond that edge.
    It is then the state just before a manoeuvre, or just after one.
    """
    epochs = segment.epochs_tdb_s
    own_first, own_last = segment.span_s
    clear, on_edge = np.ones(len(epochs), bool), np.ones(len(epochs), bool)
    for first, last in (each.span_s for each in later if isinstance(each, Segment)):
        if first - _SAME_TIME_S <= own_last and own_first <= last + _SAME_TIME_S:
            clear &= (epochs < first - _SAME_TIME_S) | (epochs > last + _SAME_TIME_S)
            on_edge &= (epochs < first + _SAME_TIME_S) | (epochs > last - _SAME_TIME_S)
    beside_clear = np.append(clear[1:], False) | np.append(False, clear[:-1])
    return clear | (on_edge & beside_clear)


def _centred(segment: Segment, kept: Array, number: int, model: Ephemeris) -> Trajectory:
    epochs, states = segment.epochs_tdb_s[kept], segment.states_icrf_km[kept]
    if not np.isfinite(states).all():
        raise InputError("it holds NaN or infinity")
    steps = np.diff(epochs)
    if (steps < 0).any() and (steps > 0).any():
        raise InputError(f"its dates go backwards after {iso_date(epochs[steps.argmin()])} UTC")
    states = model.recentre(states, epochs, segment.centre, "moon")
    return Trajectory(epochs, states, np.full(len(epochs), number), segment.pressure_m_s2)


def _check_near_the_moon(states: Array) -> None:
    distances_km, speeds_km_s = np.linalg.norm(states.clip(-1e30, 1e30).reshape(-1, 2, 3), axis=2).T
    too_far = np.median(distances_km) > _FARTHEST_KM
    if too_far or speeds_km_s.max() > _FASTEST_KM_S or distances_km.min() < _NEAREST_KM:
        raise InputError(
            f"its states lie {distances_km.min():.3g} to {distances_km.max():.3g} km from the "
            f"Moon, at up to {speeds_km_s.max():.3g} km/s: check its centre and its units"
        )


def _in_window(segment: Segment, window: tuple[float, float], with_lead: bool) -> Array:
    """Marks its states. The lead is the last one before the window, if the segment reaches that."""
    epochs, first_s = segment.epochs_tdb_s, window[0]
    if with_lead and epochs.min() < first_s <= segment.span_s[1]:
        first_s = epochs[epochs < first_s].max()
    return (epochs > first_s - _SAME_TIME_S) & (epochs < window[1] + _SAME_TIME_S)


def _joined(
    segments: Sequence[Segment | Unusable],
    model: Ephemeris,
    start_s: float | None,
    days: float,
    with_lead: bool,
) -> Trajectory:
    if not all(np.isfinite(s.epochs_tdb_s).all() for s in segments if isinstance(s, Segment)):
        raise InputError("it holds NaN or infinity")
    if not any(isinstance(segment, Segment) for segment in segments):
        causes = [segment.cause for segment in segments if isinstance(segment, Unusable)]
        raise InputError(causes[0] if causes else "it has no states")
    window, parts = _window(segments, start_s, days), []
    for number, segment in enumerate(segments):
        if isinstance(segment, Unusable):
            _check_unneeded(segment, segments[number + 1 :], window)
            continue
        kept = _in_window(segment, window, with_lead)
        if kept.any() and (kept := kept & _still_valid(segment, segments[number + 1 :])).any():
            parts.append(_centred(segment, kept, number, model))
    if not parts:
        raise InputError(f"it has no state from {date(window[0])} to {date(window[1])}")
    whole = Trajectory(
        np.concatenate([part.epochs_tdb_s for part in parts]),
        np.concatenate([part.states_icrf_km for part in parts]),
        np.concatenate([part.segments for part in parts]),
        parts[0].pressure_m_s2,
        tuple(segment.span_s for segment in segments),
    )
    _check_near_the_moon(whole.states_icrf_km)
    return whole.of(np.argsort(whole.epochs_tdb_s, kind="stable"))


def read_trajectory(
    path: Path,
    model: Ephemeris,
    start_tdb_s: float | None = None,
    days: float = math.inf,
    with_lead: bool = False,
) -> Trajectory:
    """A file's states, for so many days from a start. Nothing outside that window need be usable.

    Where two segments overlap, the later in the file counts. `with_lead` adds the last state
    before the start.
    """
    try:
        return _joined(read_segments(path), model, start_tdb_s, days, with_lead)
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None


def sample_times(states_at: Callable[[Array], Array], first: float, last: float) -> Array:
    """Times that crowd together near the Moon, so that a reader can interpolate between them."""
    times = np.linspace(first, last, int((last - first) / 0.005) + 2)
    for _ in range(3):
        rates = 2 + np.sqrt(0.0122 / np.linalg.norm(states_at(times)[:, :3], axis=1) ** 3)
        swept = np.append(0, np.cumsum(np.diff(times) * (rates[1:] + rates[:-1]) / 2))
        times = np.interp(
            np.linspace(0, swept[-1], int(swept[-1] / _SAMPLE_RADIANS) + 9), swept, times
        )
    return times


def write_oem(path: Path, name: str, comments: Sequence[str], trajectory: Trajectory) -> None:
    parts = (trajectory.of(trajectory.segments == part) for part in np.unique(trajectory.segments))
    segments = [Segment("moon", part.epochs_tdb_s, part.states_icrf_km) for part in parts]
    write_new(path, oem_text(name, comments, segments))
