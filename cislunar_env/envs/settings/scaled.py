"""A task's settings in the units of its model: for controllers, and as the core reads them."""

import math
from dataclasses import dataclass

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.dynamics import System, tdb_seconds
from cislunar_env.dynamics.system import DAY_S, YEAR_DAYS
from cislunar_env.envs.navigation.covariance import has_correlated_fixes
from cislunar_env.envs.records import FAULTS, RULES
from cislunar_env.envs.reference.model import Model
from cislunar_env.envs.settings.config import TaskConfig

# With no smallest thrust or burn, the action's logarithmic scale starts at this share of the most.
_LOWEST_THRUST_SHARE = 1e-6


@dataclass(frozen=True)
class Scaled:
    """A task's limits and the sizes of its errors, in the nondimensional units of its model."""

    control_unit: float  # in m/s^2, or in m/s for an impulse
    weakest_control: float
    strongest_control: float
    gate: float
    corridor: float
    perilune_time: float  # infinite where the corridor does not bound it
    perilune_radius: float
    norm_size: int  # leading components of a deviation that count in its distance
    observation_unit: float  # the deviation that an observation shows as 1
    insertion_errors: tuple[float, ...]  # a standard deviation for each component of the state
    navigation_errors: tuple[float, ...]
    fix_interval: int  # in steps; 1 with perfect navigation
    thrust_direction_error: float  # in radians
    thrust_misalignment: float
    burn_error: float
    solar_pressure: float
    longest_outage: int  # in steps
    drift_steps: int  # the most that a drift before the start may take


def _control_range(config: TaskConfig) -> tuple[float, float]:
    least, most = (getattr(config, key) for key in config.actuator_keys)
    return least or most * _LOWEST_THRUST_SHARE, most


def scale(config: TaskConfig, system: System, step_days: float) -> Scaled:
    km, m_s, m_s2 = system.length_unit_km, system.velocity_unit_m_s, system.acceleration_unit_m_s2
    corridor, start, navigation = config.corridor, config.start, config.navigation
    execution, faults = config.execution, config.faults

    def state(position_km: float, velocity_m_s: float) -> tuple[float, ...]:
        return (position_km / km,) * 3 + (velocity_m_s / m_s,) * 3

    control_unit = m_s if config.impulsive else m_s2
    weakest, strongest = _control_range(config)
    fix_steps = min(navigation.navigation_interval_days / step_days, config.steps + 1)
    outage_days = faults.outage_longest_days if faults.outages_per_year else 0.0
    navigation_errors = state(navigation.navigation_position_km, navigation.navigation_velocity_m_s)
    if navigation.navigation_covariance_km_m_s:
        sigmas = np.sqrt(np.diagonal(navigation.navigation_covariance_km_m_s))
        navigation_errors = tuple((sigmas * state(1, 1)).tolist())
    return Scaled(
        control_unit=control_unit,
        weakest_control=weakest / control_unit,
        strongest_control=strongest / control_unit,
        gate=config.thruster.z_th_km / km,
        corridor=corridor.corridor_km / km,
        perilune_time=60 * (corridor.perilune_time_minutes or math.inf) / system.time_unit_s,
        perilune_radius=(corridor.perilune_radius_km or math.inf) / km,
        norm_size=6 if corridor.deviation_norm == "state" else 3,
        observation_unit=corridor.corridor_km / 3 / km,
        insertion_errors=state(start.insertion_position_km, start.insertion_velocity_m_s),
        navigation_errors=navigation_errors,
        fix_interval=max(1, round(fix_steps)) if config.has_navigation_error else 1,
        thrust_direction_error=math.radians(execution.thrust_direction_error_deg),
        thrust_misalignment=math.radians(faults.thrust_misalignment_deg),
        burn_error=execution.burn_error_m_s / m_s if config.impulsive else 0.0,
        solar_pressure=config.srp.solar_pressure_m_s2 / m_s2,
        longest_outage=math.ceil(outage_days / step_days),
        drift_steps=math.ceil(config.recovery.drift_longest_days / step_days) * config.drifts,
    )


def _packed(values: dict[str, object], kind: np.dtype) -> Array:
    return np.array([tuple(values[name] for name in kind.names or ())], kind)


def core_rules(
    config: TaskConfig, model: Model, scaled: Scaled, failure_penalty_m_s: float
) -> Array:
    smallest_burns = scaled.weakest_control * model.delta_v_prices_m_s / model.cancel_prices_m_s
    system, (least, most) = model.system, _control_range(config)
    window = config.ephemeris.start_window_days / system.time_unit_days if config.ephemeris else 0
    in_window = int(np.searchsorted(model.times, model.times[0] + window, "right"))
    influences = np.linalg.norm(model.to_modes[:, :, 3:], axis=2)  # of an impulse, on each mode
    values = {key: getattr(config, key) for key in config.flat_keys()} | vars(scaled)
    values |= {
        "lowest_thrust": scaled.weakest_control,
        "log_thrust_range": math.log(most / least),
        "impact_radius": system.secondary_radius_km / system.length_unit_km,
        "failure_penalty_m_s": failure_penalty_m_s,
        "unstable_knee": np.median(smallest_burns),
        "insertion_position": scaled.insertion_errors[0],
        "insertion_velocity": scaled.insertion_errors[3],
        "navigation_position": scaled.navigation_errors[0],
        "navigation_velocity": scaled.navigation_errors[3],
        "steps": config.steps,
        "drift_min": config.recovery.drift_range_km[0] / system.length_unit_km,
        "drift_max": config.recovery.drift_range_km[1] / system.length_unit_km,
        "stray": config.recovery.stray_km / system.length_unit_km,
        "mode_prices_m_s": system.velocity_unit_m_s / influences.max(axis=0),
        "correlated_fixes": has_correlated_fixes(config),
        "observes_sun": config.observes_sun,
        "observes_orbit": config.is_family,
        "return_steps": config.return_steps,
        "phases": max(config.steps_per_revolution, in_window),
        "fix_interval": scaled.fix_interval * config.has_navigation_error,
    }
    return _packed(values, RULES)


def _contingency(config: TaskConfig, system: System) -> dict[str, float]:
    """What is not scheduled lies infinitely far ahead."""
    own, after_s, time = config.contingency, math.inf, math.inf
    if own.outage_days and own.outage_date:
        time = tdb_seconds(own.outage_date) / system.time_unit_s
    elif own.outage_days:
        after_s = (own.outage_after_days or 0.0) * DAY_S
    return {
        "scheduled_after_s": after_s,
        "scheduled_time": time,
        "scheduled_length_s": own.outage_days * DAY_S,
        "time_unit_s": system.time_unit_s,
        "skipped_burn": own.skipped_burn or 0,
        "return_s": own.return_days * DAY_S,
    }


def core_faults(config: TaskConfig, scaled: Scaled, system: System) -> Array | None:
    delay_s = config.navigation.navigation_delay_hours * 3600
    if not (config.has_faults or config.has_contingency or delay_s):
        return None
    faults = config.faults
    mean_outage_days = (faults.outage_shortest_days + faults.outage_longest_days) / 2
    working_days = YEAR_DAYS - faults.outages_per_year * mean_outage_days
    values = dict(faults) | vars(scaled) | _contingency(config, system)
    values |= {
        "delay_s": delay_s,
        "unload_m_s": faults.momentum_unload_m_s,
        "unload_interval_s": faults.momentum_unload_interval_days * DAY_S,
        "unload_perilune_s": faults.momentum_unload_perilune_hours * 3600,
        "outages_per_s": faults.outages_per_year / working_days / DAY_S,
        "shortest_outage_s": faults.outage_shortest_days * DAY_S,
        "longest_outage_s": faults.outage_longest_days * DAY_S,
    }
    return _packed(values, FAULTS)
