"""A task's settings, and what they imply."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import pydantic

from cislunar_env._errors import InputError
from cislunar_env._settings import GroupedSettings, Positive
from cislunar_env.dynamics import Ephemeris
from cislunar_env.dynamics.ephemeris import ForceChanges
from cislunar_env.envs.settings import mission_terms
from cislunar_env.envs.settings.groups import (
    ContingencySettings,
    CorridorSettings,
    ExecutionSettings,
    FamilySettings,
    FaultSettings,
    NavigationSettings,
    RecoverySettings,
    SRPSettings,
    StartSettings,
    ThrusterSettings,
    TrainingAids,
)
from cislunar_env.envs.settings.mission_terms import SpacecraftSettings, ThreeSigma
from cislunar_env.envs.settings.ranges import (
    Range,
    Ranges,
    ranges_in,
    with_ranges_gathered,
)
from cislunar_env.orbits import PeriodicOrbit
from cislunar_env.orbits.ephemeris_spec import EphemerisSpec
from cislunar_env.orbits.spec import OrbitSpec

MAX_STEPS_PER_REVOLUTION = 100_000
MAX_EPISODE_STEPS = 10_000_000
TRAINING_AIDS = (
    "shaping",
    "relative_above_m_s",
    "soft_corridor_m_s",
    "shut_gate_m_s",
    "wide_starts",
)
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
_BOUNDED_ERRORS = (
    *mission_terms.GAUSSIAN_ERRORS,
    "start_deviation",
    "thrust_scale",
    "solar_pressure_m_s2",
)
_LARGEST_ERROR = 1e9  # in each one's own unit


class TaskConfig(GroupedSettings):
    """Every setting of a task. The defaults are the conditions of the task `halo`.

    Most settings belong to a group, such as `thruster` or `corridor`. A group's key may also stand
    alone. The manual's page of task settings lists them all.

    Attributes:
        name: What results call the task. By default it is the name of the task's file.
        orbit: The reference orbit. Give a name, a table, or an orbit from `find_orbit`.
        ephemeris: A table that puts the task on real dates, with the true Moon, Earth and Sun.
        true_forces: A table of force switches and `moon_degree`, as in `ephemeris`. The spacecraft
            feels these forces, while the reference, the navigation estimate and every controller
            keep those of `ephemeris`.
        revolutions: The length of an episode, in revolutions of the orbit.
        steps_per_revolution: How many decisions a policy makes in one revolution.
        three_sigma: A table of any Gaussian errors, each given as three standard deviations per
            axis. It stands for the plain settings of the same names.
        ranges: A table of any sizes of errors and faults, each as `[low, high]`. You can also give
            such a pair in place of the plain setting. Each episode draws its size, log-uniformly,
            or uniformly for `thrust_scale` and for a range from zero. Policies know the ranges and
            never the draws. The plain setting then reads as the median.
        floquet_features: Whether the observation holds what comes from the Floquet modes. If not,
            those entries are zero, and the layout stays the same.

    Example:
        >>> TaskConfig(orbit="C1", z_th_km=50) == TaskConfig(orbit="C1", thruster={"z_th_km": 50})
        True
    """

    name: str = "custom"
    orbit: OrbitSpec
    ephemeris: EphemerisSpec | None = None
    true_forces: ForceChanges | None = None
    revolutions: Positive = 10
    steps_per_revolution: Annotated[int, pydantic.Field(ge=1, le=MAX_STEPS_PER_REVOLUTION)] = 64
    floquet_features: bool = True

    spacecraft: SpacecraftSettings = SpacecraftSettings()
    three_sigma: ThreeSigma | None = None
    ranges: Ranges | None = None
    family: FamilySettings = FamilySettings()
    thruster: ThrusterSettings = ThrusterSettings()
    corridor: CorridorSettings = CorridorSettings()
    start: StartSettings = StartSettings()
    recovery: RecoverySettings = RecoverySettings()
    navigation: NavigationSettings = NavigationSettings()
    execution: ExecutionSettings = ExecutionSettings()
    srp: SRPSettings = SRPSettings()
    faults: FaultSettings = FaultSettings()
    contingency: ContingencySettings = ContingencySettings()
    training_aids: TrainingAids = TrainingAids()

    @classmethod
    def flattened(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        """These values, with the keys of each group's table standing alone, and ranges in theirs.

        Args:
            values: Settings in any of the forms that a task takes.
        """
        return with_ranges_gathered(super().flattened(values))

    @classmethod
    def _completed(cls, values: dict[str, Any]) -> dict[str, Any]:
        return mission_terms.with_derived(values)

    @classmethod
    def _as_given(cls, values: dict[str, Any]) -> dict[str, Any]:
        derived = mission_terms.derived_settings(values)
        return {key: value for key, value in values.items() if key not in derived}

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some settings changed.

        Args:
            **changes: The new values. A dict for a group changes only the keys that it holds.
        """
        return type(self)(**mission_terms.changed(dict(self), self.flattened(changes)))

    @pydantic.field_validator("orbit", mode="before")
    @classmethod
    def _orbit_by_name(cls, orbit: Any) -> Any:
        if isinstance(orbit, PeriodicOrbit):
            return OrbitSpec.of(orbit)
        return {"name": orbit} if isinstance(orbit, str) else orbit

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.bounds_perilune and self.ephemeris is None:
            raise InputError("a corridor at perilune needs the ephemeris: add an [ephemeris] table")
        if self.contingency.outage_date and self.ephemeris is None:
            raise InputError("outage_date needs the ephemeris: give outage_after_days instead")
        self._check_ranges()
        if self.true_forces and self.ephemeris is None:
            raise InputError("true_forces needs the ephemeris: add an [ephemeris] table")
        is_circular = not (self.is_family or self.orbit.eccentricity or self.orbit.name == "E1")
        if self.thruster.burn_true_anomalies_deg and not is_circular:
            raise InputError(
                "burn_true_anomalies_deg needs one orbit, in the CR3BP or the ephemeris"
            )
        if self.is_family and (self.ephemeris or self.orbit.system().eccentricity):
            raise InputError("a table of orbits needs the CR3BP: give no ephemeris or eccentricity")
        gate_km, corridor_km = self.thruster.z_th_km, self.corridor.corridor_km
        if gate_km >= corridor_km:
            raise InputError(
                f"z_th_km ({gate_km:g}) is not below corridor_km ({corridor_km:g}), so the "
                "thruster could never start"
            )
        steps = self.revolutions * self.steps_per_revolution
        if not 1 <= steps <= MAX_EPISODE_STEPS:
            raise InputError(
                f"revolutions x steps_per_revolution is {steps:g}, outside the limits of 1 to "
                f"{MAX_EPISODE_STEPS:,} steps an episode"
            )
        for key in _BOUNDED_ERRORS:
            if (size := self._largest(key)) > _LARGEST_ERROR:
                raise InputError(f"{key} ({size:g}) is beyond any real error: check its unit")
        start = self.start
        errors = start.start_deviation, start.insertion_position_km, start.insertion_velocity_m_s
        if self.drifts and not any(errors):
            raise InputError(
                "a spacecraft that starts exactly on the reference never drifts: set "
                "insertion_position_km or start_deviation"
            )
        return self

    def _check_ranges(self) -> None:
        """Each end must be a value that the plain setting could have."""
        for key, ends in self.size_ranges.items():
            name = next(name for name, group in self._groups.items() if key in group.model_fields)
            for end in ends:
                try:
                    getattr(self, name).replace(**{key: end})
                except InputError as error:
                    raise InputError(f"the range for {key} is not physical: {error}") from None

    def _largest(self, key: str) -> float:
        """The most that an episode can have of a size."""
        return float(self.size_ranges.get(key, [getattr(self, key)])[-1])

    @property
    def size_ranges(self) -> dict[str, Range]:
        """The lowest and the highest value of each size that episodes draw."""
        return ranges_in({"ranges": self.ranges}) if self.ranges else {}

    @property
    def has_contingency(self) -> bool:
        """Whether an outage is scheduled, or a burn is skipped."""
        return bool(self.contingency.outage_days or self.contingency.skipped_burn)

    @property
    def is_family(self) -> bool:
        """Whether each episode draws its orbit. `orbit` then sets only the system and the step."""
        return self.family.orbits is not None

    @property
    def drifts(self) -> bool:
        """Whether an episode starts after a drift with no control."""
        return self.recovery.drift_range_km[1] > 0

    @property
    def is_recovery(self) -> bool:
        """Whether the spacecraft may start outside the corridor, and has time to return to it."""
        return self.drifts or self.recovery.return_revolutions is not None

    @property
    def return_steps(self) -> int:
        """The step from whose end the corridor must hold. It is zero unless `is_recovery`."""
        if not self.is_recovery:
            return 0
        revolutions = min(self.recovery.return_revolutions or self.revolutions, self.revolutions)
        return max(round(revolutions * self.steps_per_revolution), 1)

    @property
    def steps(self) -> int:
        """The length of an episode."""
        return round(self.revolutions * self.steps_per_revolution)

    @property
    def impulsive(self) -> bool:
        """Whether the actuator gives impulses, and not a held thrust."""
        return self.thruster.actuator == "impulse"

    @property
    def actuator_keys(self) -> tuple[str, str]:
        """The settings that bound this task's actuator, from below and from above."""
        return ("burn_min_m_s", "burn_max_m_s") if self.impulsive else ("u_min_m_s2", "u_max_m_s2")

    @property
    def bounds_perilune(self) -> bool:
        """Whether the corridor bounds the time or the radius of each closest approach."""
        return bool(self.corridor.perilune_time_minutes or self.corridor.perilune_radius_km)

    @property
    def has_navigation_error(self) -> bool:
        """Whether the observed state can differ from the true one."""
        noisy = self.navigation.navigation_position_km or self.navigation.navigation_velocity_m_s
        return bool(noisy or self.faults.navigation_loss or self.navigation.navigation_delay_hours)

    @property
    def has_thrust_error(self) -> bool:
        """Whether the thrust has an error that is drawn afresh at each step."""
        errors = self.execution
        fixed_error = self.impulsive and errors.burn_error_m_s
        return bool(
            errors.thrust_magnitude_error or errors.thrust_direction_error_deg or fixed_error
        )

    @property
    def has_thruster_bias(self) -> bool:
        """Whether the thrust has an error that is drawn once, and lasts the episode."""
        is_drawn = "thrust_scale" in self.size_ranges
        return is_drawn or bool(
            self.faults.thrust_scale_error or self.faults.thrust_misalignment_deg
        )

    @property
    def has_srp(self) -> bool:
        """Whether solar radiation pressure acts."""
        return bool(self.srp.solar_pressure_m_s2)

    @property
    def has_faults(self) -> bool:
        """Whether any fault is switched on."""
        return any(getattr(self.faults, key) for key in FAULT_SETTINGS)

    @property
    def other_true_forces(self) -> Ephemeris | None:
        """The forces that the spacecraft feels, if they are not those of the task's model."""
        if self.ephemeris is None or self.true_forces is None:
            return None
        modelled = self.ephemeris.forces()
        true = modelled.replace(**self.true_forces.plain())
        return None if true == modelled else true

    @property
    def has_disturbances(self) -> bool:
        """Whether a coasting spacecraft feels any force that the reference does not."""
        if self.faults.momentum_unload_m_s or self.other_true_forces:
            return True
        if self.ephemeris is None:
            return self.has_srp
        as_planned = self.ephemeris.reference_pressure_m_s2 in (None, self.srp.solar_pressure_m_s2)
        is_drawn = "solar_pressure_m_s2" in self.size_ranges
        return is_drawn or not as_planned or (self.has_srp and self.srp.solar_pressure_error > 0)

    @property
    def coast_is_predictable(self) -> bool:
        """Whether an observation and the nominal model tell exactly where a coast leads."""
        return not (self.has_navigation_error or self.has_disturbances)

    @property
    def perfect_knowledge(self) -> bool:
        """Whether they tell the whole future, under any thrust."""
        exact_thrust = not self.has_thrust_error and self.execution.thrust_scale == 1
        is_reliable = not (self.has_faults or self.has_thruster_bias)
        return self.coast_is_predictable and exact_thrust and is_reliable

    @property
    def needs_filter(self) -> bool:
        """Whether a Kalman filter has anything to estimate: the state, the SRP or a bias."""
        return self.has_navigation_error or self.has_srp or self.has_thruster_bias

    @property
    def observes_sun(self) -> bool:
        """Whether the observation holds the Sun's direction and the age of the last fix."""
        has_errors = self.has_navigation_error or self.has_srp
        return has_errors or self.ephemeris is not None or self.is_recovery
