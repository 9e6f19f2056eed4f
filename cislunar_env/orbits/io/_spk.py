"""A spacecraft's states from a SPICE SPK file.

Most types of segment are tables of states, which are taken as they stand, with no interpolation.
NAIF's "SPK Required Reading" gives their layouts.
"""

from pathlib import Path
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.dynamics.bodies import open_spk
from cislunar_env.dynamics.system import DAY_S
from cislunar_env.dynamics.times import J2000_JD
from cislunar_env.orbits.io._segment import MOST_STATES, Segment, Unusable, axes_named, centre_named

_FRAMES = {1: "J2000", 17: "ECLIPJ2000"}
_FARTHEST_S = 1e12
_SAMPLE_S = 1200.0
_TYPES = (1, 2, 3, 5, 8, 9, 12, 13, 21)


def _sampled(segment: Any, most: int) -> tuple[Array, Array]:
    """Chebyshev polynomials, of position alone or of the whole state."""
    count = min(int((segment.end_second - segment.start_second) / _SAMPLE_S) + 2, most)
    epochs = np.linspace(segment.start_second + 1e-4, segment.end_second - 1e-4, count)
    days, rest_s = np.divmod(epochs, DAY_S)
    values, rates = segment.compute_and_differentiate(J2000_JD + days, rest_s / DAY_S)
    return epochs, (values if segment.data_type == 3 else np.vstack([values, rates / DAY_S])).T


def _tabled(segment: Any) -> tuple[Array, Array]:
    data, kind = (
        np.asarray(segment.daf.read_array(segment.start_i, segment.end_i)),
        segment.data_type,
    )
    count = int(data[-1])
    if kind in (1, 21):  # difference lines, each about a reference state
        width = 15 if kind == 1 else int(data[-2])
        lines = data[: count * (4 * width + 11)].reshape(count, 4 * width + 11)
        return lines[:, 0], lines[:, 1 + width + np.array([0, 2, 4, 1, 3, 5])]
    states = data[: 6 * count].reshape(count, 6)
    if kind in (8, 12):
        return data[-4] + data[-3] * np.arange(count), states
    return data[6 * count : 7 * count].reshape(count), states


def _segment(segment: Any, most: int) -> Segment:
    centre = centre_named(str(segment.center))
    axes = axes_named(_FRAMES.get(segment.frame, f"number {segment.frame}"))
    if segment.data_type not in _TYPES:
        raise InputError(
            f"its SPK type {segment.data_type} is not among {', '.join(map(str, _TYPES))}"
        )
    try:
        epochs, states = (
            _sampled(segment, most) if segment.data_type in (2, 3) else _tabled(segment)
        )
    except (ValueError, IndexError, TypeError, OverflowError, MemoryError) as error:
        raise InputError(f"a segment is damaged: {str(error)[:100]}") from None
    kept = np.flatnonzero(
        (epochs > segment.start_second - 1e-3) & (epochs < segment.end_second + 1e-3)
    )
    kept = np.union1d(kept[:: len(kept) // most + 1], kept[-1:])
    if not len(kept):
        raise InputError("a segment has no state within its own span")
    span_s = segment.start_second, segment.end_second
    return Segment(centre, epochs[kept], states[kept] @ axes.T, span_s)


def _segment_or_cause(segment: Any, most: int) -> Segment | Unusable:
    span_s = segment.start_second, segment.end_second
    if not -_FARTHEST_S < span_s[0] <= span_s[1] < _FARTHEST_S:
        return Unusable("a segment is damaged: its dates are impossible")
    try:
        return _segment(segment, most)
    except InputError as error:
        return Unusable(str(error), span_s)


def read_spk(path: Path) -> list[Segment | Unusable]:
    with open_spk(path) as spk:
        bodies = {segment.target for segment in spk.segments}
        crafts = {body for body in bodies if not 0 <= body < 1000}
        if len(crafts) != 1:
            listed = ", ".join(map(str, sorted(crafts or bodies)[:10])) or "nothing"
            raise InputError(
                f"it holds {'several' if crafts else 'no'} spacecraft, and needs one: {listed}"
            )
        own = [segment for segment in spk.segments if segment.target in crafts]
        return [_segment_or_cause(segment, max(MOST_STATES // len(own), 50)) for segment in own]
