"""What a spacecraft sees along a reference: eclipses, and the Earth hidden behind the Moon.

The bodies are spheres, and light takes no time. An eclipse counts from the first contact of the
body with the Sun's disc, so it includes the penumbra.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.dynamics import EARTH_MOON, Ephemeris, iso_date
from cislunar_env.dynamics.bodies import body_positions
from cislunar_env.dynamics.ephemeris import UNIT_S
from cislunar_env.orbits.io.trajectory import sample_times
from cislunar_env.orbits.reference import Reference

_SAMPLE_S = 120.0  # a shorter event may go unseen
_CHUNK = 100_000  # samples at a time
_RADII_KM = {
    "sun": 695_700.0,
    "earth": EARTH_MOON.primary_radius_km,
    "moon": EARTH_MOON.secondary_radius_km,
}


class Clearances(NamedTuple):
    """The angles, in radians, by which one body misses another. A negative one is an overlap."""

    moon_from_sun: Array
    earth_from_sun: Array
    moon_from_earths_centre: Array


def clearances(model: Ephemeris, times: Array, positions: Array) -> Clearances:
    """As seen from Moon-centred ICRF positions. Both arguments are nondimensional."""
    bodies = body_positions(model.kernel, times)
    vectors = {name: bodies.vector(name, times) - positions for name in ("sun", "earth")}
    directions, radii = {}, {}
    for name, vector in (vectors | {"moon": -positions}).items():
        distances = np.linalg.norm(vector, axis=1)
        directions[name] = vector / distances[:, None]
        radii[name] = np.arcsin(
            (_RADII_KM[name] / EARTH_MOON.length_unit_km / distances).clip(max=1)
        )

    def apart(first: str, second: str) -> Array:
        return np.arccos((directions[first] * directions[second]).sum(axis=1).clip(-1, 1))

    return Clearances(
        apart("moon", "sun") - radii["moon"] - radii["sun"],
        apart("earth", "sun") - radii["earth"] - radii["sun"],
        apart("moon", "earth") - radii["moon"],
    )


def _positions(path: Reference, first: float, last: float) -> Callable[[Array], Array]:
    """An interpolation, which is far quicker than flying to each time."""
    from scipy.interpolate import CubicHermiteSpline  # slow to import

    states = path.states(times := sample_times(path.states, first, last))
    return CubicHermiteSpline(times, states[:, :3], states[:, 3:])  # type: ignore[no-any-return]


def _overlaps(times: Array, clearance: Array, body: str) -> list[dict[str, Any]]:
    """Their ends are interpolated between the samples."""
    changes = np.flatnonzero(np.diff(clearance < 0))
    shares = clearance[changes] / (clearance[changes] - clearance[changes + 1])
    crossings = times[changes] + shares * (times[changes + 1] - times[changes])
    first, last = ([times[end]] if clearance[end] < 0 else [] for end in (0, -1))
    spans_s = np.reshape([*first, *crossings, *last], (-1, 2)) * UNIT_S
    return [
        {"body": body, "start": f"{iso_date(start_s, digits=0)}Z", "duration_s": end_s - start_s}
        for start_s, end_s in spans_s.tolist()
    ]


class Geometry(NamedTuple):
    """Each event has the `body` in the way, its `start` as a UTC date, and its `duration_s`."""

    eclipses: list[dict[str, Any]]
    earth_occultations: list[dict[str, Any]]

    def longest_s(self) -> dict[str, float]:
        """Of each kind, or zero."""
        kinds = {
            f"eclipse_by_{body}": [event for event in self.eclipses if event["body"] == body]
            for body in ("moon", "earth")
        }
        return {
            f"longest_{kind}_s": max((event["duration_s"] for event in events), default=0.0)
            for kind, events in (kinds | {"earth_occultation": self.earth_occultations}).items()
        }


def geometry_of(path: Reference, revolutions: float) -> Geometry:
    """Over so many revolutions from phase zero."""
    first, last = path.time_at([0, revolutions]).tolist()
    times = np.linspace(first, last, int((last - first) * UNIT_S / _SAMPLE_S) + 2)
    positions_at = _positions(path, first, last)
    chunks = np.split(times, range(_CHUNK, len(times), _CHUNK))
    parts = [clearances(path.model, chunk, positions_at(chunk)) for chunk in chunks]
    by_moon, by_earth, of_earth = map(np.concatenate, zip(*parts, strict=True))
    eclipses = [*_overlaps(times, by_moon, "moon"), *_overlaps(times, by_earth, "earth")]
    eclipses.sort(key=lambda event: event["start"])
    return Geometry(eclipses, _overlaps(times, of_earth, "moon"))
