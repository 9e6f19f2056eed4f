"""A stretch of a trajectory as its file gives it, and what the readers of all formats share."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError

Row = TypeVar("Row")
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
MOST_STATES = 200_000  # a longer file is thinned evenly
_OBLIQUITY = math.radians(84381.448 / 3600)  # JPL's, of the ecliptic of J2000
_CENTRES = {
    "moon": ("MOON", "LUNA", "301"),
    "earth": ("EARTH", "399"),
    "barycentre": ("EARTHMOONBARYCENTER", "EARTHBARYCENTER", "EARTHMOONBARYCENTRE", "EMB", "3"),
}
# EME2000 is within 0.03 arcseconds of the ICRF, and SPICE and most tools do not tell them apart.
_EQUATORIAL = ("ICRF", "ICRF2", "ICRF3", "GCRF", "EME2000", "J2000", "ICRFJ20000", "MJ2000EQ")
# As SPICE, Horizons, GMAT and STK name the mean ecliptic of J2000.
_ECLIPTIC = (
    *("ECLIPJ2000", "ECLIPTICOFJ20000", "MJ2000EC", "J2000ECLIPTIC"),
    *("ECLIPTICJ2000", "ECLIPTICJ2000ICRF", "MEANECLIPTICJ2000", "MEANECLPJ2000"),
)
_GMAT_SYSTEM = re.compile(r"^(EARTH|LUNA|MOON)(?=MJ2000E[QC]$|ICRF$)")  # such as EarthMJ2000Ec


@dataclass(frozen=True)
class Segment:
    """States about one centre.

    Attributes:
        centre: "moon", "earth" or "barycentre".
        epochs_tdb_s: One for each state.
        states_icrf_km: In km and km/s.
        coverage_s: The span that it stands for, if that is more than the span of its states.
        pressure_m_s2: The solar radiation pressure at 1 au, if the file gives it.
    """

    centre: str
    epochs_tdb_s: Array
    states_icrf_km: Array
    coverage_s: tuple[float, float] | None = None
    pressure_m_s2: float | None = None

    @property
    def span_s(self) -> tuple[float, float]:
        return self.coverage_s or (self.epochs_tdb_s.min(), self.epochs_tdb_s.max())


@dataclass(frozen=True)
class Unusable:
    """A segment that cannot be read. That matters only if its span is wanted."""

    cause: str
    span_s: tuple[float, float] = (-math.inf, math.inf)


def thinned(rows: list[Row]) -> list[Row]:
    """At most about `MOST_STATES` of them, with the last."""
    return rows[: -1 : len(rows) // MOST_STATES + 1] + rows[-1:]


def iso_from_gregorian(text: str) -> str:
    """From a date as STK and GMAT write it, such as 31 Dec 2024 00:00:00.000."""
    day, month, year, clock, *rest = *text.upper().split(), "", "", "", ""
    if month[:3] not in _MONTHS or any(rest):
        raise InputError(f"{text[:60]!r} is not a date such as 31 Dec 2024 00:00:00.000")
    return f"{year}-{_MONTHS.index(month[:3]) + 1}-{day} {clock}".strip()


def _key(name: str) -> str:
    return re.sub(r"[^A-Z0-9]", "", name.upper())


def centre_named(name: str) -> str:
    for centre, names in _CENTRES.items():
        if _key(name) in names:
            return centre
    raise InputError(
        f"its centre {name[:60]!r} is not supported: export it about the Moon, the Earth or their "
        "barycentre"
    )


def axes_named(name: str) -> Array:
    """The 6 x 6 matrix from that frame to the ICRF."""
    key = _GMAT_SYSTEM.sub("", _key(name))
    if key not in _EQUATORIAL + _ECLIPTIC:
        raise InputError(
            f"its frame {name[:60]!r} is not supported: export it in ICRF, GCRF, EME2000 or the "
            "ecliptic of J2000"
        )
    cos, sin = (math.cos(_OBLIQUITY), math.sin(_OBLIQUITY)) if key in _ECLIPTIC else (1, 0)
    return np.kron(np.eye(2), [[1, 0, 0], [0, cos, -sin], [0, sin, cos]])


def numbers(texts: Sequence[str], where: str) -> list[float]:
    """Fortran's D for an exponent is read too."""
    try:
        values = [float(text.lower().replace("d", "e").replace("_", " ")) for text in texts]
    except ValueError:
        values = [math.nan]
    if not all(abs(value) < 1e30 for value in values):
        raise InputError(f"{where} holds something that is not a number: {' '.join(texts)[:120]!r}")
    return values
