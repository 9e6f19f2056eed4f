"""The ways to name an orbit, as in a task's [orbit] table, and the orbit that each one gives."""

import contextlib
import dataclasses
import functools
import math
import warnings
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import pydantic

from cislunar_env._errors import InputError, unknown
from cislunar_env._settings import NonNegative, Positive, Settings
from cislunar_env.dynamics import EARTH_MOON, System
from cislunar_env.orbits._correction import shoot, with_period
from cislunar_env.orbits._elliptic import continue_in_eccentricity, resonance
from cislunar_env.orbits._initial_guess import correct
from cislunar_env.orbits.families import family_member, family_name
from cislunar_env.orbits.io.catalog import is_earth_moon, read_catalog
from cislunar_env.orbits.periodic import PeriodicOrbit

# An approximate state, the exact period and eccentricity. The corrector supplies the other digits.
_C1 = (1.1437, 0.0, 0.1575, 0.0, -0.2219, 0.0)
BUILTIN_ORBITS = {
    "C1": (_C1, math.pi, 0.0),
    "E1": (_C1, math.pi, 0.0549),
    "NRHO": ((1.0220, 0.0, -0.1821, 0.0, -0.1033, 0.0), 1.511105462873046, 0.0),  # 9:2, southern
}


class UnknownUnitsError(InputError):
    """Another system's mass ratio came without its units."""


def _earth_moon_units(given: dict[str, float]) -> dict[str, float]:
    """Where one unit is given alone, Kepler's third law gives the other."""
    given = dict(given)
    length = given.get("length_unit_km", 0) / EARTH_MOON.length_unit_km
    time = given.get("time_unit_s", 0) / EARTH_MOON.time_unit_s
    if length and not time:
        given["time_unit_s"] = EARTH_MOON.time_unit_s * length**1.5
    elif not length and abs(time - 1) < 1e-3:
        del given["time_unit_s"]  # the catalog's own unit, recovered from rounded periods
    elif time and not length:
        given["length_unit_km"] = EARTH_MOON.length_unit_km * time ** (2 / 3)
    return given


class OrbitSpec(Settings):
    """The reference orbit, which you can name in one of four ways.

    Give a `name`, or a `state`, or a `family` with a `period`, a `jacobi` or an `amplitude_km`,
    or a `file`.

    Attributes:
        name: A built-in orbit: "C1", "E1" or "NRHO".
        state: A state (x, y, z, vx, vy, vz) near the orbit. Four digits are enough, away from a
            close approach.
        period: The period. It is optional beside a `state`.
        family: "L1-halo-north", "L1-halo-south", "L2-halo-north", "L2-halo-south", "L1-lyapunov",
            "L2-lyapunov" or "DRO". The family is followed from its small end to the first member
            that matches.
        jacobi: The Jacobi constant of the family's member.
        amplitude_km: The greatest distance of a halo family's member from the plane of the two
            bodies' orbit.
        file: A table of orbits. In a task file, the path is relative to that file.
        row: The row of that table, counting from 0. A file of one orbit needs none.
        eccentricity: If it is not zero, a resonant orbit is continued into the ER3BP.
        mass_ratio: For another pair of bodies, the smaller one's share of their mass.
        length_unit_km: The distance between those bodies.
        time_unit_s: Their orbital period divided by 2 pi.
        secondary_radius_km: The radius of the smaller body, if impacts matter.
        primary_radius_km: The radius of the larger body.
    """

    name: str | None = None
    state: tuple[float, ...] | None = None
    period: Positive | None = None
    family: str | None = None
    jacobi: float | None = None
    amplitude_km: Positive | None = None
    file: Path | None = None
    row: Annotated[int, pydantic.Field(ge=0)] | None = None
    eccentricity: NonNegative | None = None
    mass_ratio: Positive | None = None
    length_unit_km: Positive | None = None
    time_unit_s: Positive | None = None
    secondary_radius_km: NonNegative | None = None
    primary_radius_km: NonNegative | None = None

    @pydantic.field_validator("name")
    @classmethod
    def _known_name(cls, name: str | None) -> str | None:
        if name is not None and name.upper() not in BUILTIN_ORBITS:
            raise unknown("orbit", name, BUILTIN_ORBITS)
        return name and name.upper()

    @pydantic.model_validator(mode="after")
    def _one_source(self) -> Self:
        keys = ("name", "state", "family", "file", "period", "jacobi", "amplitude_km", "row")
        given = " and ".join(key for key in keys if getattr(self, key) is not None)
        forms = (
            "name",
            "state",
            "state and period",
            "family and period",
            "family and jacobi",
            "family and amplitude_km",
            "file",
            "file and row",
        )
        if given not in forms:
            raise InputError(
                f"to name an orbit, give one of: {'; '.join(forms)}. Got {given or 'none of them'}"
            )
        if self.state is not None and len(self.state) != 6:
            raise InputError(f"state must be six numbers, got {len(self.state)}")
        return self

    @classmethod
    def of(cls, orbit: PeriodicOrbit) -> "OrbitSpec":
        """Settings that give this orbit again."""
        return orbit.source or cls(
            state=tuple(orbit.state.tolist()), period=orbit.period, **dict(orbit.system)
        )

    def _system_fields(self) -> dict[str, Any]:
        return {
            key: value for key in System.model_fields if (value := getattr(self, key)) is not None
        }

    def self_contained(self, folder: Path = Path()) -> Self:
        """The same orbit with its catalog row written out, so that the file is no longer needed."""
        if self.file is None:
            return self
        rows = read_catalog(folder / self.file.expanduser())
        if self.row is None and len(rows) > 1:
            raise InputError(
                f"choose one of the orbits in {self.file} with --row N, or the key row"
            )
        if (self.row or 0) >= len(rows):
            raise InputError(f"{self.file} has rows 0 to {len(rows) - 1}, and no row {self.row}")
        row = rows[self.row or 0]
        system: dict[str, Any] = row.system | self._system_fields()
        return type(self)(state=row.state, period=row.period, **system)

    def system(self) -> System:
        """Earth-Moon values fill the gaps only when the given ones are Earth-Moon values too."""
        given = self._system_fields()
        missing = [key for key in ("length_unit_km", "time_unit_s") if key not in given]
        mass_ratio = given.get("mass_ratio", EARTH_MOON.mass_ratio)
        if is_earth_moon(mass_ratio, older=bool(missing)):
            return EARTH_MOON.replace(**_earth_moon_units(given))
        if missing:
            raise UnknownUnitsError(
                f"mass ratio {given['mass_ratio']:g} is not the Earth-Moon one, so the Moon's "
                f"units do not apply: give {' and '.join(missing)}, or use the JSON export"
            )
        return System(**given)


@dataclasses.dataclass(frozen=True)
class FoundOrbit:
    """An orbit, and what became of the numbers that named it."""

    orbit: PeriodicOrbit  # over its least period
    as_given: PeriodicOrbit  # over as many revolutions as the given period spans
    notes: tuple[str, ...] = ()
    state_moved: float | None = None  # the largest change of a component
    period_moved: float | None = None


def _from_state(system: System, spec: OrbitSpec, period: float | None) -> FoundOrbit:
    state = np.array(spec.state)
    fit = correct(system, state, period)
    orbit, notes = fit.orbit, []
    if fit.laps != 1:
        span = "half a revolution" if fit.laps < 1 else f"{fit.laps} revolutions"
        notes.append(f"the period {period:g} is {span}: the least period is {orbit.period:.6g}")
    period_moved = None if spec.period is None else orbit.period - spec.period / fit.laps
    moved = float(np.abs(orbit.state - state).max())
    return FoundOrbit(orbit, fit.as_given, tuple(notes), moved, period_moved)


def _find(spec: OrbitSpec) -> FoundOrbit:
    system = spec.system()
    circular, eccentricity = system.replace(eccentricity=0.0), system.eccentricity
    if spec.name is not None:
        state, period, usual = BUILTIN_ORBITS[spec.name]
        orbit = shoot(correct(circular, np.array(state), period).orbit, with_period(period))
        found = FoundOrbit(orbit, orbit)
        eccentricity = usual if spec.eccentricity is None else eccentricity
    elif spec.state is not None:
        ratio = resonance(spec.period) if spec.period else None
        if eccentricity and ratio and ratio.denominator == 1:
            with contextlib.suppress(InputError):  # the state may belong to the ER3BP already
                return _from_state(system, spec, 2 * math.pi * ratio.numerator)
        found = _from_state(circular, spec, spec.period)
    else:
        family = family_name(str(spec.family))
        orbit = family_member(circular, family, spec.period, spec.jacobi, spec.amplitude_km)
        found = FoundOrbit(orbit, orbit)
    if not eccentricity:
        return found
    orbit = continue_in_eccentricity(found.as_given, eccentricity)
    return dataclasses.replace(found, orbit=orbit, as_given=orbit)


@functools.lru_cache(maxsize=32)
def build_orbit(spec: OrbitSpec) -> FoundOrbit:
    """The orbit of a self-contained spec. Its `source` gives the least period."""
    found, system = _find(spec), spec.system()
    notes, source = found.notes, spec
    if system.secondary_name == "the Moon" and not is_earth_moon(system.mass_ratio):
        notes += (
            f"mass ratio {system.mass_ratio:g} is taken for an older Earth-Moon value, with "
            "Earth-Moon units: give length_unit_km and time_unit_s if it is not",
        )
    if found.as_given is not found.orbit:
        source = spec.replace(period=found.orbit.period)
    orbit = dataclasses.replace(found.orbit, source=source)
    as_given = orbit if source is spec else found.as_given
    return dataclasses.replace(found, orbit=orbit, as_given=as_given, notes=notes)


def find_orbit(name: str | None = None, **settings: Any) -> PeriodicOrbit:
    """Find a periodic orbit by its name, from an approximate state, in a family or in a file.

    The result has its least period. A warning says so if your numbers had to be read in another way
    than they were given, such as a half period.

    Args:
        name: A built-in orbit: "C1", "E1" or "NRHO".
        **settings: The keys of a task's `[orbit]` table. Give a nondimensional `state` to four
            digits, with its `period` if you know it. Or give a `family` with a `period`, a
            `jacobi` constant or an `amplitude_km`, or a `file` and a `row`. An `eccentricity`
            continues the orbit into the ER3BP, and the other fields of `System` describe another
            pair of bodies.

    Example:
        >>> round(find_orbit("NRHO").period_days, 1)
        6.7
    """
    found = build_orbit(OrbitSpec(name=name, **settings).self_contained())
    for note in found.notes:
        warnings.warn(note, stacklevel=2)
    return found.orbit
