"""A task's settings. docs/tasks.md explains each one."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import pydantic

from cislunar_env._errors import InputError
from cislunar_env._settings import (
    Fraction,
    NonNegative,
    Positive,
    Settings,
    find_config,
    fold_keys,
    read_toml,
)
from cislunar_env.orbits import PeriodicOrbit
from cislunar_env.orbits.ephemeris_spec import EphemerisSpec
from cislunar_env.orbits.spec import OrbitSpec

MAX_STEPS_PER_REVOLUTION = 100_000
MAX_EPISODE_STEPS = 10_000_000
TRAINING_AIDS = ("shaping", "soft_corridor_m_s", "shut_gate_m_s", "wide_starts")
FAULT_SETTINGS = (
    "thrust_scale_error",
    "thrust_misalignment_deg",
    "outages_per_year",
    "momentum_unload_m_s",
    "navigation_loss",
)
ERROR_SETTINGS = (
    *FAULT_SETTINGS,
    "burn_error_m_s",
    "navigation_position_km",
    "navigation_velocity_m_s",
    "thrust_magnitude_error",
    "thrust_direction_error_deg",
    "thrust_scale",
    "solar_pressure_m_s2",
    "solar_pressure_error",
)
_RANGES = (
    ("u_min_m_s2", "u_max_m_s2"),
    ("burn_min_m_s", "burn_max_m_s"),
    ("outage_shortest_days", "outage_longest_days"),
)
_MOST_OUTAGE_DAYS = 180


class TaskConfig(Settings):
    """Every setting of a task. The defaults are the paper's conditions."""

    name: str = "custom"
    orbit: OrbitSpec
    ephemeris: EphemerisSpec | None = None
    revolutions: Positive = 10
    steps_per_revolution: Annotated[int, pydantic.Field(ge=1, le=MAX_STEPS_PER_REVOLUTION)] = 64

    actuator: Literal["thrust", "impulse"] = "thrust"
    u_min_m_s2: NonNegative = 1e-7
    u_max_m_s2: Positive = 1e-5
    burn_min_m_s: NonNegative = 0.002
    burn_max_m_s: Positive = 0.2
    z_th_km: NonNegative = 100.0

    corridor_km: Positive = 300.0
    deviation_norm: Literal["state", "position"] = "state"
    perilune_time_minutes: Positive | None = None
    perilune_radius_km: Positive | None = None
    failure_penalty_m_s: NonNegative | Literal["auto"] = "auto"

    start_deviation: NonNegative = 1e-7
    start_spread: Annotated[float, pydantic.Field(ge=1)] = 155.0
    random_phase: bool = False

    insertion_position_km: NonNegative = 0.0
    insertion_velocity_m_s: NonNegative = 0.0
    navigation_position_km: NonNegative = 0.0
    navigation_velocity_m_s: NonNegative = 0.0
    navigation_interval_days: Positive = 2.0
    thrust_magnitude_error: Fraction = 0.0
    thrust_direction_error_deg: Annotated[float, pydantic.Field(ge=0, le=30)] = 0.0
    thrust_scale: Positive = 1.0
    burn_error_m_s: NonNegative = 0.0
    solar_pressure_m_s2: NonNegative = 0.0
    solar_pressure_error: Fraction = 0.0
    sun_rate: Annotated[float, pydantic.Field(ge=-100, le=100)] = -0.925

    # Faults.
    thrust_scale_error: Annotated[float, pydantic.Field(ge=0, le=0.5)] = 0.0
    thrust_misalignment_deg: Annotated[float, pydantic.Field(ge=0, le=30)] = 0.0
    outages_per_year: NonNegative = 0.0
    outage_shortest_days: Positive = 1.0
    outage_longest_days: Positive = 3.0
    momentum_unload_m_s: NonNegative = 0.0
    momentum_unload_interval_days: Annotated[float, pydantic.Field(ge=1e-3)] = 3.0
    momentum_unload_perilune_hours: NonNegative = 0.0
    navigation_loss: Fraction = 0.0

    # Training aids. Every evaluation turns them off.
    shaping: NonNegative = 0.0
    soft_corridor_m_s: NonNegative = 0.0
    soft_corridor_start: Annotated[float, pydantic.Field(ge=0, lt=1)] = 0.5
    shut_gate_m_s: NonNegative = 0.0
    wide_starts: Fraction = 0.0

    @pydantic.field_validator("orbit", mode="before")
    @classmethod
    def _orbit_by_name(cls, orbit: Any) -> Any:
        if isinstance(orbit, PeriodicOrbit):
            return OrbitSpec.of(orbit)
        return {"name": orbit} if isinstance(orbit, str) else orbit

    @pydantic.field_validator("actuator", "deviation_norm", "failure_penalty_m_s", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return value.strip().lower() if isinstance(value, str) else value

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        for low, high in _RANGES:
            if (least := getattr(self, low)) > (most := getattr(self, high)):
                raise InputError(f"{low} ({least:g}) is above {high} ({most:g})")
        if self.outages_per_year * self.outage_longest_days > _MOST_OUTAGE_DAYS:
            raise InputError(
                f"outages_per_year x outage_longest_days is above the limit of {_MOST_OUTAGE_DAYS}"
            )
        if self.bounds_perilune and self.ephemeris is None:
            raise InputError("a corridor at perilune needs the ephemeris: add an [ephemeris] table")
        if self.z_th_km >= self.corridor_km:
            raise InputError(
                f"z_th_km ({self.z_th_km:g}) is not below corridor_km ({self.corridor_km:g}), so "
                "the thruster could never start"
            )
        if not 1 <= (steps := self.revolutions * self.steps_per_revolution) <= MAX_EPISODE_STEPS:
            raise InputError(
                f"revolutions x steps_per_revolution is {steps:g}, outside the limits of 1 to "
                f"{MAX_EPISODE_STEPS:,} steps an episode"
            )
        return self

    @property
    def steps(self) -> int:
        """The length of an episode."""
        return round(self.revolutions * self.steps_per_revolution)

    @property
    def impulsive(self) -> bool:
        return self.actuator == "impulse"

    @property
    def actuator_keys(self) -> tuple[str, str]:
        """The settings that bound this task's actuator."""
        return _RANGES[self.impulsive]

    @property
    def bounds_perilune(self) -> bool:
        return bool(self.perilune_time_minutes or self.perilune_radius_km)

    @property
    def has_navigation_error(self) -> bool:
        return bool(
            self.navigation_position_km or self.navigation_velocity_m_s or self.navigation_loss
        )

    @property
    def has_thrust_error(self) -> bool:
        burns = self.impulsive and self.burn_error_m_s
        return bool(self.thrust_magnitude_error or self.thrust_direction_error_deg or burns)

    @property
    def has_faults(self) -> bool:
        return any(getattr(self, key) for key in FAULT_SETTINGS)

    @property
    def operational(self) -> bool:
        """Whether the observation holds the Sun's direction and the age of the last fix."""
        return bool(self.has_navigation_error or self.solar_pressure_m_s2 or self.ephemeris)

    @property
    def perfect_knowledge(self) -> bool:
        """Whether the observation and the nominal model tell the whole future."""
        sunlit = self.solar_pressure_m_s2 != 0
        if self.ephemeris:
            as_planned = self.ephemeris.reference_pressure_m_s2 in (None, self.solar_pressure_m_s2)
            sunlit = not as_planned or (sunlit and self.solar_pressure_error > 0)
        errors = sunlit, self.has_navigation_error, self.has_thrust_error, self.has_faults
        return not any(errors) and self.thrust_scale == 1


def _overridden(values: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """A key of the [ephemeris] table may stand alone, and changes only itself."""
    overrides, earlier = fold_keys(overrides), values.get("ephemeris")
    inner = {key: overrides.pop(key) for key in EphemerisSpec.model_fields if key in overrides}
    if isinstance(overrides.get("ephemeris"), Mapping):
        inner = fold_keys(overrides.pop("ephemeris")) | inner
    if inner and isinstance(earlier, Mapping | EphemerisSpec | None):
        kept = fold_keys(dict(earlier or {}))
        if inner.get("kernel"):
            inner["kernel"] = Path(str(inner["kernel"])).expanduser().resolve()
        overrides["ephemeris"] = kept | inner
    return values | overrides


def load_config(source: str | Path | TaskConfig, overrides: dict[str, Any]) -> TaskConfig:
    """The settings of a built-in task or a file, made independent of where that file lies."""
    if isinstance(source, TaskConfig):
        values, folder = dict(source), Path()
    elif isinstance(source, str | Path):
        path = find_config("task", source)
        values, folder = {"name": path.stem, **read_toml(path)}, path.parent
    else:
        raise InputError(f"config must be a task's name or the path of a TOML file, got {source!r}")
    config = TaskConfig(**_overridden(values, overrides))
    orbit = config.orbit.self_contained(Path() if "orbit" in fold_keys(overrides) else folder)
    ephemeris = config.ephemeris and config.ephemeris.settled(folder, config.solar_pressure_m_s2)
    return config.replace(orbit=orbit, ephemeris=ephemeris)
