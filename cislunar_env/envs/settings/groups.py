"""The groups of a task's settings.

A name without a unit is nondimensional. Errors are Gaussian, and each size is one standard
deviation per axis.
"""

import datetime
from typing import Annotated, Any, Literal, Self

import pydantic

from cislunar_env._errors import InputError
from cislunar_env._manifest import ROLES
from cislunar_env._settings import Count, Fraction, NonNegative, Positive, SettingGroup
from cislunar_env.dynamics import tdb_seconds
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
    """A table of orbits, of which each episode draws one.

    The task's `orbit` then sets only the system and the length of a step. Each orbit gets as many
    steps as come nearest to that length.

    Attributes:
        orbits: A list of tables, each with a nondimensional `state` and `period`. Its `kind` is
            "train", "between" or "beyond". It may also have a `group` and a `stability_index`.
        split: Whether episodes draw from the "train" orbits, which is the default, or from the
            "test" orbits of the other two kinds.
    """

    orbits: tuple[FamilyOrbit, ...] | None = pydantic.Field(default=None, repr=False)
    split: Annotated[Literal["train", "test"] | None, AnyCase] = None

    @property
    def drawn(self) -> list[int]:
        """The places in the table of the split's orbits."""
        split = self.split or "train"
        return [place for place, orbit in enumerate(self.orbits or ()) if orbit.split == split]

    @pydantic.model_validator(mode="after")
    def _has_orbits(self) -> Self:
        if self.orbits is None and self.split is not None:
            raise InputError(f"split needs a table of orbits, as the task {ROLES.family} has")
        if self.orbits is not None and not self.drawn:
            raise InputError(f"the table of orbits has none in the split {self.split or 'train'}")
        if len(self.orbits or ()) > _MOST_ORBITS:
            raise InputError(f"a table of orbits is limited to {_MOST_ORBITS:,} rows")
        return self


class ThrusterSettings(SettingGroup):
    """What the thruster can be asked for, and when.

    Attributes:
        actuator: "thrust" holds an acceleration for the whole step. "impulse" changes the velocity
            at once, at the start of the step.
        u_min_m_s2: The weakest thrust. If it is zero, the action's logarithmic scale starts at a
            millionth of the strongest.
        u_max_m_s2: The strongest thrust.
        burn_min_m_s: The smallest impulse.
        burn_max_m_s: The largest impulse.
        z_th_km: The restart gate. Once it is off, the thruster restarts only when the estimated
            deviation exceeds this. Zero removes the gate.
        burn_true_anomalies_deg: With impulses, a list of the places where each revolution's steps
            begin, as true anomalies of the osculating orbit about the Moon. It stands for
            `steps_per_revolution`.
    """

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
    """The bounds that an episode must keep, and the penalty for leaving them.

    Attributes:
        corridor_km: The episode fails when the true deviation exceeds this at the end of a step.
        deviation_norm: "state" measures the deviation by the norm of all six nondimensional
            components, times the length unit. "position" ignores the velocity.
        perilune_time_minutes: In the ephemeris, how early or late each closest approach to the Moon
            may be.
        perilune_radius_km: In the ephemeris, how much nearer or farther that approach may be.
        failure_penalty_m_s: What a failure takes from the reward. "auto" is more than a whole
            episode at full thrust, so that leaving early never pays.
    """

    corridor_km: Positive = 300.0
    deviation_norm: Annotated[Literal["state", "position"], AnyCase] = "state"
    perilune_time_minutes: Positive | None = None
    perilune_radius_km: Positive | None = None
    failure_penalty_m_s: Annotated[NonNegative | Literal["auto"], AnyCase] = "auto"


class StartSettings(SettingGroup):
    """Where an episode starts: displaced along the unstable mode, plus an insertion error.

    Attributes:
        start_deviation: The typical displacement along the unstable mode. Its sign is random.
        start_spread: The displacement is multiplied by this to a power that is uniform from -0.5 to
            0.5. The orbit C1 multiplies errors by 155 in a revolution, so with the default the
            first burn may fall at any phase.
        random_phase: Whether the episode starts at a random step of the orbit.
        insertion_position_km: The error of the first position.
        insertion_velocity_m_s: The error of the first velocity.
    """

    start_deviation: NonNegative = 1e-7
    start_spread: Annotated[float, pydantic.Field(ge=1)] = 155.0
    random_phase: bool = False
    insertion_position_km: NonNegative = 0.0
    insertion_velocity_m_s: NonNegative = 0.0


class RecoverySettings(SettingGroup):
    """A start after lost control, and the time that the spacecraft has to return.

    These keys turn any task into a recovery. If you give only one of the two distances, every
    episode starts at that distance.

    Attributes:
        drift_min_km: The least distance that the spacecraft has drifted from the reference.
        drift_max_km: The greatest such distance. Between the two, the distance is log-uniform.
        drift_longest_days: A drift that has not gone far enough by this time ends where it is.
        return_revolutions: The deadline, after which the corridor must hold at every step. By
            default it is the end of the episode.
        stray_km: Before the deadline, the episode fails only beyond this distance or on impact.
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
    """The error of each navigation fix, the time between fixes, and the age of their data.

    Between fixes, the estimate is propagated with the commanded thrust and no solar pressure.

    Attributes:
        navigation_position_km: The error of a fix's position.
        navigation_velocity_m_s: The error of a fix's velocity.
        navigation_covariance_km_m_s: The 6 x 6 covariance of a fix, along the axes of the rotating
            frame, with positions in km and velocities in m/s. It stands for the two keys above.
        navigation_interval_days: The time between fixes, which is rounded to whole steps.
        navigation_delay_hours: The time from the last tracking data to the step that uses them. It
            may be as long as the time between two fixes.
    """

    navigation_position_km: NonNegative = 0.0
    navigation_velocity_m_s: NonNegative = 0.0
    navigation_covariance_km_m_s: tuple[tuple[float, ...], ...] | None = None
    navigation_interval_days: Positive = 2.0
    navigation_delay_hours: NonNegative = 0.0


class ExecutionSettings(SettingGroup):
    """How the thrust delivered differs from the thrust commanded. Delta-v counts the former.

    Attributes:
        thrust_magnitude_error: The relative error of the thrust's size, drawn afresh at each step.
        thrust_direction_error_deg: The error of its direction, drawn afresh at each step.
        thrust_scale: A steady factor on the thrust. A thruster that is 10% weak has 0.9.
        burn_error_m_s: An error that is added to any impulse, whatever its size.
    """

    thrust_magnitude_error: Fraction = 0.0
    thrust_direction_error_deg: SmallAngle = 0.0
    thrust_scale: Positive = 1.0
    burn_error_m_s: NonNegative = 0.0


class SRPSettings(SettingGroup):
    """Solar radiation pressure (SRP), which pushes the spacecraft away from the Sun.

    The ephemeris has the true Sun. The three-body models put it in the Moon's orbital plane, and
    start it in a random direction.

    Attributes:
        solar_pressure_m_s2: The nominal acceleration by solar radiation pressure.
        solar_pressure_error: Its relative error, which is drawn once for each episode.
        sun_rate: The Sun's rate in the rotating frame of a three-body model, in radians per time
            unit.
    """

    solar_pressure_m_s2: NonNegative = 0.0
    solar_pressure_error: Fraction = 0.0
    sun_rate: Annotated[float, pydantic.Field(ge=-100, le=100)] = -0.925


class FaultSettings(SettingGroup):
    """What goes wrong in flight. Each fault works in any task, and depends on the seed alone.

    Attributes:
        thrust_scale_error: A relative error of the thrust's size that lasts the whole episode.
        thrust_misalignment_deg: An error of its direction that lasts the whole episode.
        outages_per_year: How often the thruster stops working. A policy sees an outage only once it
            has begun, and never learns how long it will last.
        outage_shortest_days: The least length of an outage.
        outage_longest_days: The greatest length. Between the two, the length is uniform.
        momentum_unload_m_s: An unannounced change of velocity from unloading the reaction wheels.
            It costs no delta-v.
        momentum_unload_interval_days: One unload comes at a random time in each such interval.
        momentum_unload_perilune_hours: If this is set, one more unload comes within so many hours
            of each closest approach to the Moon.
        navigation_loss: The share of navigation fixes that never arrive.
    """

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
                "outages_per_year times outage_longest_days is above the limit of "
                f"{_MOST_OUTAGE_DAYS} days a year: lower one of them"
            )
        return self


class ContingencySettings(SettingGroup):
    """A fault at a chosen time. No controller is told of it in advance.

    From its start until the time to return has passed, the episode goes on as a recovery. It then
    fails only beyond `stray_km` or on impact.

    Attributes:
        outage_days: The length of a scheduled outage of the thruster. It blocks each step that
            begins in it.
        outage_after_days: The time from the start of the episode to that outage.
        outage_date: In the ephemeris, the date of that outage, in place of `outage_after_days`.
        skipped_burn: The number of a burn that does not happen, counting from 1. The thruster then
            stays off until the next navigation fix.
        return_days: The time to return to the corridor, from when the thruster works again.
    """

    outage_days: NonNegative = 0.0
    outage_after_days: NonNegative | None = None
    outage_date: str | None = None
    skipped_burn: Count | None = None
    return_days: NonNegative = 60.0

    @pydantic.field_validator("outage_date", mode="before")
    @classmethod
    def _a_date(cls, date: Any) -> Any:
        if date is not None:
            tdb_seconds(date := date.isoformat() if isinstance(date, datetime.date) else str(date))
        return date

    @pydantic.model_validator(mode="after")
    def _has_one_start(self) -> Self:
        starts = (self.outage_after_days is not None) + (self.outage_date is not None)
        if starts > 1 or (self.outage_days and not starts):
            raise InputError("outage_days needs exactly one of outage_after_days and outage_date")
        return self


class TrainingAids(SettingGroup):
    """Changes to the reward and the start that help a learner. Every evaluation turns them off.

    Attributes:
        shaping: The reward gains this multiple of the fall in the delta-v that would cancel the
            unstable mode. In a recovery the neutral modes count too.
        relative_above_m_s: Fuel and shaping are divided by one plus the ratio of that delta-v to
            this, so that the largest deviations do not drown the others.
        soft_corridor_m_s: A charge for each step near the edge of the corridor. It rises
            quadratically, and has this size at the edge.
        soft_corridor_start: The share of the corridor at which that charge begins.
        shut_gate_m_s: A charge for each step inside the restart gate. It applies in full below
            three quarters of `z_th_km`.
        wide_starts: The share of episodes that start at a random phase with every mode excited.
            They are cut at a random length.
    """

    shaping: NonNegative = 0.0
    relative_above_m_s: NonNegative = 0.0
    soft_corridor_m_s: NonNegative = 0.0
    soft_corridor_start: Annotated[float, pydantic.Field(ge=0, lt=1)] = 0.5
    shut_gate_m_s: NonNegative = 0.0
    wide_starts: Fraction = 0.0
