"""An orbit on real dates: transitioned into the ephemeris, or fitted to a user's trajectory."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cislunar_env._errors import InputError
from cislunar_env.dynamics import EARTH_MOON, Ephemeris, iso_date, tdb_seconds
from cislunar_env.dynamics.bodies import UNIT_DAYS
from cislunar_env.dynamics.ephemeris import STATE_UNITS_KM, UNIT_M_S2, UNIT_S
from cislunar_env.dynamics.system import YEAR_DAYS
from cislunar_env.envs import TaskConfig
from cislunar_env.orbits.counterpart import Departure, departure
from cislunar_env.orbits.ephemeris_spec import (
    LEAST_LOOK_AHEAD,
    EphemerisSpec,
    build_reference,
    look_ahead,
    real_period_days,
)
from cislunar_env.orbits.fitting import fit
from cislunar_env.orbits.io.trajectory import read_trajectory
from cislunar_env.orbits.reference import Reference
from cislunar_env.orbits.spec import OrbitSpec, build_orbit


@dataclass(frozen=True)
class EphemerisOrbit:
    spec: OrbitSpec
    path: Reference
    revolutions: int  # of an episode
    moved: Departure | None = None  # from a user's trajectory

    @property
    def _pressure_m_s2(self) -> float:
        return float(f"{self.path.pressure * UNIT_M_S2:.6g}")

    @property
    def _epoch(self) -> str:
        return f"{iso_date(self.path.time_at(0) * UNIT_S)}Z"

    def properties(self) -> dict[str, Any]:
        path, apart = self.path, departure(self.path, build_orbit(self.spec).orbit)
        days = float(path.times[-1] - path.time_at(0)) * UNIT_DAYS
        moved = self.moved._asdict() if self.moved else {}
        return {
            "epoch": self._epoch,
            "days": days,
            "revolutions": float(path.phases[-1]),
            "mean_period_days": days / float(path.phases[-1]),
            "closest_approach_km": float(path.arcs().closest.min()) * EARTH_MOON.length_unit_km,
            "largest_jump_km": float(abs(path.jumps() * STATE_UNITS_KM)[:, :3].max()),
            "solar_pressure_m_s2": self._pressure_m_s2,
            **{f"from_periodic_orbit_{key}": km for key, km in apart._asdict().items()},
            **{f"moved_{key}": km for key, km in moved.items()},
        }

    def conditions(self, usual: TaskConfig) -> TaskConfig:
        """Those settings, flown along this reference, whose nodes they then hold."""
        spare = math.floor(self.path.phases[-1]) - LEAST_LOOK_AHEAD - self.revolutions
        ephemeris = EphemerisSpec(
            **dict(self.path.model),
            epoch=self._epoch,
            reference_pressure_m_s2=self._pressure_m_s2,
            nodes=self.path.table().tolist(),
        )
        return usual.replace(
            ephemeris=ephemeris,
            revolutions=self.revolutions,
            random_phase=usual.start.random_phase and spare > 0,
            solar_pressure_m_s2=self._pressure_m_s2 or usual.srp.solar_pressure_m_s2,
        )


def transitioned(
    spec: OrbitSpec, model: Ephemeris, epoch: str, days: float | None, pressure_m_s2: float
) -> EphemerisOrbit:
    orbit = build_orbit(spec).orbit
    revolutions = math.ceil((days or YEAR_DAYS) / real_period_days(orbit))
    dates = EphemerisSpec(**dict(model), epoch=epoch, reference_pressure_m_s2=pressure_m_s2)
    return EphemerisOrbit(spec, build_reference(orbit, spec, dates, revolutions + 1), revolutions)


def fitted(file: Path, model: Ephemeris, epoch: str | None, days: float | None) -> EphemerisOrbit:
    """With `days`, no more of the file than that is used, and the episodes are shorter."""
    start, trajectory = tdb_seconds(epoch) if epoch else None, read_trajectory(file, model)
    try:
        found = fit(trajectory, model, start, days or YEAR_DAYS, exact=days is not None)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    most = max(math.floor(found.reference.phases[-1]) - LEAST_LOOK_AHEAD - 1, 1)
    revolutions = min(math.ceil((days or YEAR_DAYS) / real_period_days(found.orbit)), most)
    path = found.reference.until(revolutions + 1 + look_ahead(found.orbit))
    return EphemerisOrbit(OrbitSpec.of(found.orbit), path, revolutions, found.moved)
