"""An orbit on real dates: transitioned into the ephemeris, or fitted to a user's trajectory."""

import functools
import math
import warnings
from dataclasses import dataclass, replace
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
from cislunar_env.orbits.fitting import Burn, days_to_read, fit, fit_coast
from cislunar_env.orbits.geometry import Geometry, geometry_of
from cislunar_env.orbits.io.trajectory import date, read_trajectory
from cislunar_env.orbits.reference import Reference
from cislunar_env.orbits.spec import OrbitSpec, build_orbit


@dataclass(frozen=True)
class EphemerisOrbit:
    spec: OrbitSpec
    path: Reference
    revolutions: int  # of an episode
    moved: Departure | None = None  # from a user's trajectory
    burns: list[Burn] | None = None  # in that trajectory

    @property
    def _pressure_m_s2(self) -> float:
        return float(f"{self.path.pressure * UNIT_M_S2:.6g}")

    @property
    def _epoch(self) -> str:
        return f"{iso_date(self.path.time_at(0) * UNIT_S)}Z"

    @functools.cached_property
    def geometry(self) -> Geometry:
        """Over an episode."""
        return geometry_of(self.path, self.revolutions)

    def properties(self) -> dict[str, Any]:
        path, apart = self.path, departure(self.path, build_orbit(self.spec).orbit)
        days = float(path.times[-1] - path.time_at(0)) * UNIT_DAYS
        moved = self.moved._asdict() if self.moved else {}
        burns = [
            {"epoch": date(burn.epoch_tdb_s), "delta_v_m_s": burn.delta_v_m_s}
            for burn in self.burns or []
        ]
        return {
            "epoch": self._epoch,
            "days": days,
            "revolutions": float(path.phases[-1]),
            "mean_period_days": days / float(path.phases[-1]),
            "closest_approach_km": float(path.arcs().closest.min()) * EARTH_MOON.length_unit_km,
            "largest_jump_km": float(abs(path.jumps() * STATE_UNITS_KM)[:, :3].max()),
            "solar_pressure_m_s2": self._pressure_m_s2,
            **self.geometry.longest_s(),
            **{f"from_periodic_orbit_{key}": km for key, km in apart._asdict().items()},
            **{f"moved_{key}": km for key, km in moved.items()},
            **({"burns": burns} if self.moved else {}),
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
        pressure_m_s2 = usual.srp.solar_pressure_m_s2
        if usual.spacecraft.area_m2 is None:  # otherwise the spacecraft's own is known
            pressure_m_s2 = self._pressure_m_s2 or pressure_m_s2
        return usual.replace(
            ephemeris=ephemeris,
            revolutions=self.revolutions,
            random_phase=usual.start.random_phase and spare > 0,
            solar_pressure_m_s2=pressure_m_s2,
        )


def transitioned(
    spec: OrbitSpec, model: Ephemeris, epoch: str, days: float | None, pressure_m_s2: float
) -> EphemerisOrbit:
    orbit = build_orbit(spec).orbit
    revolutions = math.ceil((days or YEAR_DAYS) / real_period_days(orbit))
    dates = EphemerisSpec(**dict(model), epoch=epoch, reference_pressure_m_s2=pressure_m_s2)
    return EphemerisOrbit(spec, build_reference(orbit, spec, dates, revolutions + 1), revolutions)


def _warn_of_burns(found: list[Burn], moved: Departure) -> None:
    sizes_m_s = [burn.delta_v_m_s for burn in found]
    warnings.warn(
        f"the trajectory has {len(found)} {'burns' if found[1:] else 'burn'}, of up to "
        f"{max(sizes_m_s):.2g} m/s. The reference has none, and lies up to "
        f"{moved.largest_km:.3g} km from it",
        stacklevel=3,
    )


def fitted(
    file: Path, model: Ephemeris, epoch: str | None, days: float | None, pressure_m_s2: float
) -> EphemerisOrbit:
    """With `days`, no more of the file than that is used, and the episodes are shorter.

    A file of one state coasts, under its own solar pressure or else under `pressure_m_s2`.
    """
    window = tdb_seconds(epoch) if epoch else None, days_to_read(days)
    trajectory = read_trajectory(file, model, *window)
    try:
        if len(trajectory.epochs_tdb_s) > 1:
            found = fit(trajectory, model)
        elif trajectory.pressure_m_s2 is None:
            found = fit_coast(replace(trajectory, pressure_m_s2=pressure_m_s2), model, *window)
        else:
            found = fit_coast(trajectory, model, *window)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    if found.burns:
        _warn_of_burns(found.burns, found.moved)
    most = max(math.floor(found.reference.phases[-1]) - LEAST_LOOK_AHEAD - 1, 1)
    revolutions = min(math.ceil((days or YEAR_DAYS) / real_period_days(found.orbit)), most)
    path = found.reference.until(revolutions + 1 + look_ahead(found.orbit))
    return EphemerisOrbit(OrbitSpec.of(found.orbit), path, revolutions, found.moved, found.burns)
