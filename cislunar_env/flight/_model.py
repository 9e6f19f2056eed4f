"""What the C code needs of a task: its reference, its motion, its filter and its safe set."""

import math

import numpy as np

from cislunar_env._c_data import CData, Facts
from cislunar_env._errors import InputError
from cislunar_env.control import KalmanFilter, SafeSet, shared_constants
from cislunar_env.control.estimation.adaptive import add_adaptation
from cislunar_env.dynamics import iso_date
from cislunar_env.dynamics.bodies import COLUMNS, TERMS, UNIT_DAYS, body_positions
from cislunar_env.envs import Task
from cislunar_env.envs.records import (
    COAST_BELOW,
    SHORTEST_BURN,
    SQUASH_KNEE,
    SQUASH_SCALE,
)
from cislunar_env.flight._expressions import forces_in_c

_SAME_PHASE = 0.01  # of a step
_MOST_SUBSTEPS = 2000  # a revolution of the NRHO takes about 100


def _add_limits(data: CData, task: Task) -> None:
    scaled, system = task.scaled, task.system
    data.constant("LENGTH_UNIT_KM", system.length_unit_km)
    data.constant("TIME_UNIT_S", system.time_unit_s)
    data.constant("STRONGEST", scaled.strongest_control, "control")
    data.add_thruster(scaled.weakest_control, scaled.strongest_control)
    data.constant("COAST_BELOW", COAST_BELOW, "this length of an action")
    data.constant("SHORTEST_BURN", SHORTEST_BURN, "as an action, safe from rounding")
    shared_constants.add_for_estimator(data)
    data.constant("NORM_SIZE", scaled.norm_size, "the components of z that count in |z|")
    data.constant("GATE", scaled.gate, "the thruster restarts only beyond this |z|")
    data.constant("CORRIDOR", scaled.corridor)
    data.constant("OBSERVATION_UNIT", scaled.observation_unit)
    data.constant("FIX_INTERVAL", scaled.fix_interval, "in steps")
    data.constant("NOMINAL_SRP", task.decoder.srp_size, "less the reference's own")
    data.constant("RETURN_STEPS", task.config.return_steps, "of a recovery, or else 0")
    if task.config.is_recovery:
        data.add_constants({"SQUASH_KNEE": SQUASH_KNEE, "SQUASH_SCALE": SQUASH_SCALE})
    step_angle = 2 * math.pi / task.config.steps_per_revolution
    data.constant("SAME_NODE", (_SAME_PHASE * min(step_angle, 1)) ** 2, "the largest misfit")


def _add_dates(data: CData, task: Task) -> Facts:
    model, frames = task.model, task.model.frames
    assert frames is not None
    times_s = model.times * task.system.time_unit_s
    data.table("start_times_s", "of each step", times_s, True)
    data.table("frame_axes", "the rotating frame's, as columns in the ICRF", frames["axes"], True)
    data.table("frame_spins", "its angular velocity", frames["spin"], True)
    data.table("thrust_axes", "its axes at the middle of each burn", frames["thrust_axes"], True)
    towards_sun = np.column_stack([frames["sun_cos"], frames["sun_sin"]])
    data.table("sun_directions", "in the rotating frame", towards_sun, True)
    first, last = iso_date(times_s[[0, -1]], digits=0)
    return {"first_date": f"{first}Z", "last_date": f"{last}Z", "step_hours": 24 * task.step_days}


def _add_period(data: CData, task: Task) -> Facts:
    model = task.model
    ends_s = model.durations_s.cumsum()
    data.constant("PERIOD_S", ends_s[-1])
    data.table("start_times_s", "of each step", ends_s - model.durations_s, True)
    return {"period_s": ends_s[-1]}


def add_reference(data: CData, task: Task) -> Facts:
    """What every controller needs."""
    model, config = task.model, task.config
    if config.is_family:
        raise InputError(
            "flight code holds one orbit, and this task has a table of them: export the policy for "
            "a task from `cislunar orbit --write-task`"
        )
    _add_limits(data, task)
    from_moon = model.states - np.eye(6)[0] * (1 - task.system.mass_ratio)
    data.table("reference_states", "in the rotating frame, from the Moon", from_moon, True)
    angles = 2 * np.pi * np.arange(len(model)) / config.steps_per_revolution
    if model.is_periodic:  # its steps may be uneven
        angles = 2 * np.pi * model.times / task.orbit.period
    phases = np.column_stack([np.sin(angles), np.cos(angles)])
    data.table("phases", "the sine and cosine of each node's", phases, True)
    data.table("durations_s", "of each step", model.durations_s, True)
    data.table("delta_v_prices_m_s", "of a control of length 1", model.delta_v_prices_m_s, True)
    return (_add_dates if config.ephemeris else _add_period)(data, task) | {
        "nodes": len(model),
        "parts": task.observation_parts,
        "observation_size": task.observation_size,
        "ephemeris": config.ephemeris is not None,
        "elliptic": bool(task.system.eccentricity),
        "impulsive": config.impulsive,
        "observes_sun": config.observes_sun,
        "has_navigation_error": config.has_navigation_error,
        "bounds_perilune": config.bounds_perilune,
        "recovers": config.is_recovery,
        "return_steps": config.return_steps,
    }


def add_motion(data: CData, task: Task) -> Facts:
    model, ephemeris = task.model, task.config.ephemeris
    data.constant("MOST_SUBSTEPS", _MOST_SUBSTEPS, "of one integration")
    data.constant("MASS_RATIO", task.system.mass_ratio)
    data.table("node_times", "at each step's start", model.times, True)
    data.table("durations", "of each step", model.durations, True)
    if ephemeris is None:
        data.constant("ECCENTRICITY", task.system.eccentricity)
        data.constant("SUN_RATE", task.config.srp.sun_rate)
        return {}
    table = body_positions(ephemeris.kernel, model.times).table
    first, last = model.times[[0, -1]] * UNIT_DAYS
    table = table[(table[:, COLUMNS] > first - 2) & (table[:, COLUMNS] < last + 1)]
    data.constant("REFERENCE_PRESSURE", np.hypot(*model.reference_srp[0]), "its SRP at 1 au")
    data.constant("FIRST_DAY", table[0, COLUMNS], "of the bodies' polynomials, from J2000")
    data.constant("DAYS", len(table))
    data.table("body_polynomials", "each day's, in days from its middle", table[:, :COLUMNS], True)
    return {"body_terms": TERMS, "forces": forces_in_c(ephemeris.forces())}


def _differ(first: KalmanFilter, second: KalmanFilter) -> bool:
    same_prior = np.array_equal(first.first_covariance, second.first_covariance)
    return type(first) is not type(second) or not same_prior


def add_filter(data: CData, task: Task, filters: list[KalmanFilter]) -> Facts:
    """The tables that all of a policy's `filters` share."""
    kalman, model = filters[0], task.model
    if any(_differ(other, kalman) for other in filters):
        raise InputError("a policy with two different Kalman filters cannot be written as C")
    plant = kalman.plant
    data.table("state_matrices", "A, in z' = A z + B u + C s", model.state_matrices)
    data.table("control_matrices", "B", model.control_matrices)
    data.table("srp_matrices", "C", model.srp_matrices)
    data.table("reference_srp", "the SRP that the reference flies with", model.reference_srp)
    unloads = bool((plant.process_noise != plant.process_noise[0]).any())
    noise = plant.process_noise[: None if unloads else 1]
    data.table("process_noise", "what a step adds to the covariance of z", noise)
    fixes = kalman.fixes
    data.constant("FIX_TABLES", len(fixes.rows), "one for each node, or one for all")
    data.table("fix_covariances", "of a navigation fix's error", fixes.covariances, True)
    data.table("fix_rows", "which turn that into independent errors", fixes.rows, True)
    data.table("fix_variances", "of those", fixes.variances, True)
    data.table("missed_srp", "by a fix with a delay, from s", fixes.missed_srp, True)
    data.table("missed_noise", "likewise, of momentum unloads", fixes.missed_noise, True)
    data.table("first_variances", "of the filter's state", kalman.first_covariance.diagonal(), True)
    names = "THRUST_SIZE_VARIANCE", "THRUST_TILT_VARIANCE", "BURN_VARIANCE"
    for name, variance in zip(names, plant.thrust_variances, strict=True):
        data.constant(name, variance)
    data.constant("PRESSURE_WALK_VARIANCE", plant.walk_variances[0])
    facts = {"filter_size": len(kalman.first_covariance), "biased": kalman.estimates_thruster}
    return facts | {"unloads": unloads, "adaptive": add_adaptation(data, kalman)}


def add_safe_set(data: CData, safe_set: SafeSet) -> None:
    backup, usual_variances = safe_set.backup
    data.constant("BRANCHES", backup.margins.shape[1], "the second starts with an outage")
    data.constant("BACKUP_STEPS", backup.margins.shape[2])
    data.constant("IDLE_STEPS", backup.idle_steps, "of that outage")
    shared_constants.add_for_safe_set(data)
    data.table("backup_gains", "the backup's K", backup.gains)
    data.table("corridor_bounds", "from z to shares of the corridor", backup.constraints)
    data.table("sun_turns", "the cosine and sine of the Sun's, over a step", backup.turns)
    data.table(
        "margins", "the share of each bound to keep clear", np.nan_to_num(backup.margins, nan=-1)
    )
    data.table("usual_variances", "of z, which the margins allow for", usual_variances)
