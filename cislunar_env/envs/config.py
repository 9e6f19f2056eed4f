"""A task's settings. docs/tasks.md explains each one."""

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
from cislunar_env.orbits.spec import OrbitSpec

MAX_STEPS_PER_REVOLUTION = 100_000
MAX_EPISODE_STEPS = 10_000_000
TRAINING_AIDS = ("shaping", "soft_corridor_m_s", "shut_gate_m_s", "wide_starts")
ERROR_SETTINGS = (
    "navigation_position_km",
    "navigation_velocity_m_s",
    "thrust_magnitude_error",
    "thrust_direction_error_deg",
    "thrust_scale",
    "solar_pressure_m_s2",
    "solar_pressure_error",
)


class TaskConfig(Settings):
    """Every setting of a task. The defaults are the paper's conditions."""

    name: str = "custom"
    orbit: OrbitSpec
    revolutions: Positive = 10
    steps_per_revolution: Annotated[int, pydantic.Field(ge=2, le=MAX_STEPS_PER_REVOLUTION)] = 64

    u_min_m_s2: NonNegative = 1e-7
    u_max_m_s2: Positive = 1e-5
    z_th_km: NonNegative = 100.0

    corridor_km: Positive = 300.0
    deviation_norm: Literal["state", "position"] = "state"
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
    solar_pressure_m_s2: NonNegative = 0.0
    solar_pressure_error: Fraction = 0.0
    sun_rate: Annotated[float, pydantic.Field(ge=-100, le=100)] = -0.925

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

    @pydantic.field_validator("deviation_norm", "failure_penalty_m_s", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return value.strip().lower() if isinstance(value, str) else value

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.u_min_m_s2 > self.u_max_m_s2:
            raise InputError(
                f"u_min_m_s2 ({self.u_min_m_s2:g}) is above u_max_m_s2 ({self.u_max_m_s2:g})"
            )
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
    def has_navigation_error(self) -> bool:
        return bool(self.navigation_position_km or self.navigation_velocity_m_s)

    @property
    def has_thrust_error(self) -> bool:
        return bool(self.thrust_magnitude_error or self.thrust_direction_error_deg)

    @property
    def operational(self) -> bool:
        """Whether the observation holds the Sun's direction and the age of the last fix."""
        return bool(self.has_navigation_error or self.solar_pressure_m_s2)

    @property
    def perfect_knowledge(self) -> bool:
        """Whether the observation and the nominal model tell the whole future."""
        return not (self.operational or self.has_thrust_error) and self.thrust_scale == 1


def load_config(source: str | Path | TaskConfig, overrides: dict[str, Any]) -> TaskConfig:
    """The settings of a built-in task or a file, with its orbit made self-contained."""
    folder = Path()
    if isinstance(source, TaskConfig):
        config = source.replace(**overrides)
    elif isinstance(source, str | Path):
        path, overrides = find_config("task", source), fold_keys(overrides)
        config = TaskConfig(**{"name": path.stem, **read_toml(path), **overrides})
        folder = folder if "orbit" in overrides else path.parent
    else:
        raise InputError(f"config must be a task's name or the path of a TOML file, got {source!r}")
    return config.replace(orbit=config.orbit.self_contained(folder))
