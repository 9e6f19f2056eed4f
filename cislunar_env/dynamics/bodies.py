"""The Earth, the Sun and the Moon's axes as seen from the Moon: a JPL kernel, refitted for speed.

Each day gets one set of polynomials, which hold from half a day before it to half a day after. So
an integration step of up to half a day never has to stop at a boundary. Lengths and times are in
the units of `EARTH_MOON`, times count from J2000 in TDB, and the axes are the ICRF's.
"""

import functools
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.dynamics._moon_axes import principal_axes
from cislunar_env.dynamics.system import DAY_S, EARTH_MOON
from cislunar_env.dynamics.times import J2000_JD, iso_date

SHIPPED_KERNEL = Path(__file__).parent.parent / "data" / "de440.bsp"
UNIT_DAYS = EARTH_MOON.time_unit_days
# The coefficients of each vector's three polynomials, in days from the middle of the day.
TERMS = {"earth": 11, "sun": 6, "prime_meridian": 5, "pole": 3}
FIRST_COLUMN = dict(zip(TERMS, np.cumsum([0, *TERMS.values()]) * 3, strict=False))
COLUMNS = 3 * sum(TERMS.values())
_BLOCK_DAYS = 256  # fitted together, and kept
_SEGMENTS = {
    (3, 301): "the Moon",
    (3, 399): "the Earth",
    (0, 3): "their barycentre",
    (0, 10): "the Sun",
}


def open_spk(path: Path) -> Any:
    """A SPICE SPK file. It stays on disk, and only what is asked of it is read."""
    from jplephem.daf import DAF
    from jplephem.spk import SPK

    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    try:
        daf, records = DAF(file), set()
        if (daf.nd, daf.ni) != (2, 6):
            raise ValueError("it holds another kind of SPICE data")
        for number, _, _ in daf.summary_records():
            if number in records:
                raise ValueError("its index of segments refers back to itself")
            records.add(number)
        spk = SPK(daf)
        if max((s.end_i for s in spk.segments), default=0) * 8 > path.stat().st_size:
            raise ValueError("it is cut short")
    except (ValueError, TypeError, OSError, OverflowError, MemoryError, struct.error) as error:
        file.close()
        raise InputError(f"{path} is not a whole SPK file: {str(error)[:200]}") from None
    return spk


@dataclass(frozen=True, eq=False)
class Kernel:
    """A planetary ephemeris, and its span. Its file is open only while it is being read."""

    path: Path
    first_s: float
    last_s: float

    def check(self, first_s: float, last_s: float) -> None:
        if not self.first_s - 1e-3 <= first_s <= last_s <= self.last_s + 1e-3:
            span = iso_date([self.first_s, self.last_s - 1], "TDB")
            wrong_s = np.clip(last_s if first_s >= self.first_s else first_s, -6e10, 2e11)
            raise InputError(
                f"{iso_date(wrong_s, 'TDB')[:10]} is outside the ephemeris {self.path.name}, which "
                f"spans {span[0][:10]} to {span[1][:10]}: give a longer kernel, such as the "
                "whole DE440"
            )


def _segments(spk: Any, pair: tuple[int, int]) -> list[Any]:
    return [segment for segment in spk.segments if (segment.center, segment.target) == pair]


def _span_s(spk: Any, pair: tuple[int, int], path: Path) -> tuple[float, float]:
    found = _segments(spk, pair)
    if not found or any(s.data_type not in (2, 3) or s.frame != 1 for s in found):
        raise InputError(
            f"{path} is not a planetary ephemeris: it does not give {_SEGMENTS[pair]} as JPL's do"
        )
    starts = sorted(segment.start_second for segment in found)
    ends = sorted(segment.end_second for segment in found)
    if any(start > end + 1 for start, end in zip(starts[1:], ends, strict=False)):
        raise InputError(f"{path} has a gap in its positions of {_SEGMENTS[pair]}")
    return starts[0], ends[-1]


@functools.lru_cache(maxsize=8)
def load_kernel(path: Path | None) -> Kernel:
    path = path.expanduser() if path else SHIPPED_KERNEL
    with open_spk(path) as spk:
        starts, ends = zip(*(_span_s(spk, pair, path) for pair in _SEGMENTS), strict=True)
    return Kernel(path.absolute(), max(starts), min(ends))


def _position_km(spk: Any, pair: tuple[int, int], days: Array) -> Array:
    found, seconds = np.empty((*days.shape, 3)), days * DAY_S
    for segment in _segments(spk, pair):
        within = (seconds >= segment.start_second - 1) & (seconds <= segment.end_second + 1)
        found[within] = segment.compute(J2000_JD, days[within])[:3].T
    return found


def _vectors(kernel: Kernel, name: str, days: Array) -> Array:
    if name in ("prime_meridian", "pole"):
        return principal_axes(days)[..., 2 * (name == "pole"), :]
    with open_spk(kernel.path) as spk:
        if name == "earth":
            body = _position_km(spk, (3, 399), days)
        else:
            body = _position_km(spk, (0, 10), days) - _position_km(spk, (0, 3), days)
        return (body - _position_km(spk, (3, 301), days)) / EARTH_MOON.length_unit_km


@functools.lru_cache(maxsize=128)
def _fitted(kernel: Kernel, block: int) -> Array:
    """Interpolation at Chebyshev points. Days beyond the kernel repeat its first or last."""
    first, last = kernel.first_s / DAY_S, kernel.last_s / DAY_S
    days = (block * _BLOCK_DAYS + np.arange(_BLOCK_DAYS)).clip(np.floor(first), np.floor(last))
    middle = days[:, None] + 0.5
    early, late = np.maximum(first - middle, -1), np.minimum(last - middle, 1)
    columns = []
    for name, terms in TERMS.items():
        points = early + (late - early) * (1 + np.cos(np.pi * (np.arange(terms) + 0.5) / terms)) / 2
        points = np.round(points * 2**30) / 2**30  # so that they add to the date exactly
        powers = points[:, :, None] ** np.arange(terms)
        fit = np.linalg.solve(powers, _vectors(kernel, name, middle + points))
        columns.append(fit.mT.reshape(_BLOCK_DAYS, -1))
    return np.hstack(columns)


@dataclass(frozen=True, eq=False)
class BodyPositions:
    """The polynomials of consecutive days. The last column is each row's day since J2000."""

    table: Array

    def vector(self, name: str, times: ArrayLike, derivative: int = 0) -> Array:
        days = np.asarray(times) * UNIT_DAYS
        rows = np.floor(days - self.table[0, -1]).astype(int).clip(0, len(self.table) - 1)
        columns = self.table[rows, FIRST_COLUMN[name] : FIRST_COLUMN[name] + 3 * TERMS[name]]
        series = np.moveaxis(columns.reshape(*days.shape, 3, TERMS[name]), -1, 0)
        series = np.polynomial.polynomial.polyder(series, derivative, UNIT_DAYS)
        since = (days - self.table[rows, -1] - 0.5)[..., None]
        return np.polynomial.polynomial.polyval(since, series, tensor=False)


@functools.lru_cache(maxsize=16)
def _body_positions(kernel: Kernel, first: int, last: int) -> BodyPositions:
    table = np.vstack([_fitted(kernel, block) for block in range(first, last + 1)])
    return BodyPositions(np.column_stack([table, first * _BLOCK_DAYS + np.arange(len(table))]))


def body_positions(kernel_path: Path | None, *times: ArrayLike) -> BodyPositions:
    """The bodies' positions over the span of these times. One outside the kernel is refused."""
    kernel = load_kernel(kernel_path)
    ends = [float(f(t)) for t in times if np.size(t) for f in (np.min, np.max)]
    ends_s = np.multiply(ends, EARTH_MOON.time_unit_s) if ends else np.array([kernel.first_s])
    kernel.check(ends_s.min(), ends_s.max())
    first, last = (
        int(f(ends_s) / DAY_S + side) // _BLOCK_DAYS for f, side in ((min, -2), (max, 2))
    )
    return _body_positions(kernel, first, last)
