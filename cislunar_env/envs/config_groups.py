"""The groups of a task's settings. docs/tasks.md explains each key.

A name without a unit is nondimensional. Errors are Gaussian, and each size is one standard
deviation per axis.
"""

from typing import Annotated, Any, Literal, Self

import pydantic

from cislunar_env._errors import InputError
from cislunar_env._settings import Fraction, NonNegative, Positive, SettingGroup
from cislunar_env.orbits.family_table import FamilyOrbit

_MOST_ORBITS = 1000
_MOST_OUTAGE_DAYS = 180  # in a year
SmallAngle = Annotated[float, pydantic.Field(ge=0, le=30)]


def _lower_case(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


AnyCase = pydantic.BeforeValidator(_lower_case)


def _require_order(group: SettingGroup, low_key: str, high_key: str) -> None:
    low = getattr(group, low_key)
    high = getattr(group, high_key)
    if low > high:
        raise InputError(f"{low_key} ({low:g}) is above {high_key} ({high:g})")


class FamilySettings(SettingGroup):
    """A table of orbits, of which each episode draws one, and the `split` that it draws from."""

    orbits: tuple[FamilyOrbit, ...] | None = pydantic.Field(default=None, repr=False)
    split: Annotated[Literal["train", "test"] | None, AnyCase] = None  # by default "train"

    @property
    def drawn(self) -> list[int]:
        """The places in the table of the split's orbits."""
        split = self.split or "train"
        return [place for place, orbit in enumerate(self.orbits or ()) if orbit.split == split]

    @pydantic.model_validator(mode="after")
    def _has_orbits(self) -> Self:
        if self.orbits is None and self.split is not None:
            raise InputError("split needs a table of orbits, as the task halo-family has")
        if self.orbits is not None and not self.drawn:
            raise InputError(f"the table of orbits has none in the split {self.split or 'train'}")
        if len(self.orbits or ()) > _MOST_ORBITS:
            raise InputError(f"a table of orbits is limited to {_MOST_ORBITS:,} rows")
        return self


class ThrusterSettings(SettingGroup):
    """What the thruster can be asked for, and the restart gate `z_th_km`."""

    actuator: Annotated[Literal["thrust", "impulse"], AnyCase] = "thrust"
    u_min_m_s2: NonNegative = 1e-7
    u_max_m_s2: Positive = 1e-5
    burn_min_m_s: NonNegative = 0.002
    burn_max_m_s: Positive = 0.2
    z_th_km: NonNegative = 100.0
    burn_true_anomalies_deg: tuple[Annotated[float, pydantic.Field(ge=0, lt=360)], ...] | None = (
        None
    )

    @pydantic.model_validator(mode="after")
    def _ordered(self) -> Self:
        _require_order(self, "u_min_m_s2", "u_max_m_s2")
        _require_order(self, "burn_min_m_s", "burn_max_m_s")
        if (anomalies := self.burn_true_anomalies_deg) is not None:
            if self.actuator != "impulse":
                raise InputError('burn_true_anomalies_deg needs actuator = "impulse"')
            if not anomalies or len(set(anomalies)) < len(anomalies):
                raise InputError("burn_true_anomalies_deg must hold angles, and none of them twice")
        return self


class CorridorSettings(SettingGroup):
    """The bounds that an episode must keep, and the penalty for leaving them."""

    corridor_km: Positive = 300.0
    deviation_norm: Annotated[Literal["state", "position"], AnyCase] = "state"
    perilune_time_minutes: Positive | None = None
    perilune_radius_km: Positive | None = None
    failure_penalty_m_s: Annotated[NonNegative | Literal["auto"], AnyCase] = "auto"


class StartSettings(SettingGroup):
    """Where an episode starts: along the unstable mode, plus an insertion error."""

    start_deviation: NonNegative = 1e-7
    start_spread: Annotated[float, pydantic.Field(ge=1)] = 155.0
    random_phase: bool = False
    insertion_position_km: NonNegative = 0.0
    insertion_velocity_m_s: NonNegative = 0.0


class RecoverySettings(SettingGroup):
    """A start after lost control, and the time that the spacecraft has to return.

    With either drift distance given alone, every episode starts at that distance.
    """

    drift_min_km: Positive | None = None
    drift_max_km: Positive | None = None
    drift_longest_days: Annotated[float, pydantic.Field(gt=0, le=3650)] = 120.0
    return_revolutions: Positive | None = None
    stray_km: Positive = 50_000.0

    @property
    def drift_range_km(self) -> tuple[float, float]:
        """The least and the greatest distance at the start. Both are zero if nothing drifts."""
        least_km = self.drift_min_km or self.drift_max_km or 0.0
        return least_km, self.drift_max_km or least_km

    @pydantic.model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.drift_min_km and self.drift_max_km:
            _require_order(self, "drift_min_km", "drift_max_km")
        if self.drift_range_km[1] >= self.stray_km:
            raise InputError(
                f"a drift of {self.drift_range_km[1]:g} km is not below stray_km "
                f"({self.stray_km:g}), so the episode would fail at once"
            )
        return self


class NavigationSettings(SettingGroup):
    """The error of each navigation fix, the time between fixes, and the age of their data."""

    navigation_position_km: NonNegative = 0.0
    navigation_velocity_m_s: NonNegative = 0.0
    navigation_covariance_km_m_s: tuple[tuple[float, ...], ...] | None = None
    navigation_interval_days: Positive = 2.0
    navigation_delay_hours: NonNegative = 0.0


class ExecutionSettings(SettingGroup):
    """How the thrust delivered differs from the thrust commanded."""

    thrust_magnitude_error: Fraction = 0.0
    thrust_direction_error_deg: SmallAngle = 0.0
    thrust_scale: Positive = 1.0
    burn_error_m_s: NonNegative = 0.0


class SRPSettings(SettingGroup):
    """Solar radiation pressure (SRP)."""

    solar_pressure_m_s2: NonNegative = 0.0
    solar_pressure_error: Fraction = 0.0
    sun_rate: Annotated[float, pydantic.Field(ge=-100, le=100)] = -0.925


class FaultSettings(SettingGroup):
    """What goes wrong in flight: a biased thruster, outages, momentum unloads and lost fixes."""

    thrust_scale_error: Annotated[float, pydantic.Field(ge=0, le=0.5)] = 0.0
    thrust_misalignment_deg: SmallAngle = 0.0
    outages_per_year: NonNegative = 0.0
    outage_shortest_days: Positive = 1.0
    outage_longest_days: Positive = 3.0
    momentum_unload_m_s: NonNegative = 0.0
    momentum_unload_interval_days: Annotated[float, pydantic.Field(ge=1e-3)] = 3.0
    momentum_unload_perilune_hours: NonNegative = 0.0
    navigation_loss: Fraction = 0.0

    @pydantic.model_validator(mode="after")
    def _possible(self) -> Self:
        _require_order(self, "outage_shortest_days", "outage_longest_days")
        if self.outages_per_year * self.outage_longest_days > _MOST_OUTAGE_DAYS:
            raise InputError(
                f"outages_per_year x outage_longest_days is above the limit of {_MOST_OUTAGE_DAYS}"
            )
        return self


class TrainingAids(SettingGroup):
    """Changes to the reward and the start that help a learner. Every evaluation turns them off."""

    shaping: NonNegative = 0.0
    relative_above_m_s: NonNegative = 0.0
    soft_corridor_m_s: NonNegative = 0.0
    soft_corridor_start: Annotated[float, pydantic.Field(ge=0, lt=1)] = 0.5
    shut_gate_m_s: NonNegative = 0.0
    wide_starts: Fraction = 0.0
