"""Whether a spacecraft hits the Moon within a year of losing control for good."""

import functools
import math
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.budget.flights import Excerpt, Flights
from cislunar_env.dynamics.bodies import UNIT_DAYS, load_kernel
from cislunar_env.dynamics.ephemeris import STATE_UNITS_KM, UNIT_S, fly
from cislunar_env.dynamics.system import DAY_S, YEAR_DAYS
from cislunar_env.envs import Task
from cislunar_env.envs.core import Core
from cislunar_env.envs.records import IMPACT
from cislunar_env.evaluation.ranking import statistics
from cislunar_env.evaluation.ranking.entrant import Entrant
from cislunar_env.evaluation.ranking.statistics import as_dict

EPISODES, _BATCH = 256, 64
_LEGS = 73  # of the year on real dates. A spacecraft that has hit flies no further leg
JOBS = 2 * EPISODES // _BATCH


def why_not_studied(task: Task) -> str | None:
    if not task.system.secondary_radius_km:
        return "The chance of an impact needs the orbit's secondary_radius_km."
    if ephemeris := task.config.ephemeris:
        last_s = task.model.times[-1] * UNIT_S + YEAR_DAYS * DAY_S
        if last_s > load_kernel(ephemeris.kernel).last_s:
            return "The chance of an impact needs a kernel that lasts a year beyond the mission."
    return None


def _hit_on_real_dates(task: Task, records: Array) -> Array:
    assert task.config.ephemeris is not None
    forces = task.config.other_true_forces or task.config.ephemeris.forces()
    states = Core(task, 1).icrf_info(records)["state_icrf_km"] / STATE_UNITS_KM
    times, leg = task.model.times[records["node"]], YEAR_DAYS / _LEGS / UNIT_DAYS
    radius = task.system.secondary_radius_km / task.system.length_unit_km
    has_hit = records["ending"] == IMPACT
    for done in range(_LEGS):
        if len(own := np.flatnonzero(~has_hit & np.isfinite(states).all(axis=1))):
            pressures = records["solar_pressure"][own]
            arcs = fly(forces, states[own], times[own] + done * leg, leg, pressure=pressures)
            states[own], has_hit[own] = arcs.state, arcs.closest < radius
    return has_hit


def _hit_on_a_periodic_orbit(task: Task, records: Array) -> Array:
    """The episodes go on in the simulator, with no thrust and no corridor."""
    core, steps = Core(task, len(records)), math.ceil(YEAR_DAYS / task.step_days)
    core.widen(math.inf)
    episodes = core.episodes
    episodes[:] = records
    episodes["step"], episodes["return_end_s"] = task.config.steps, 0.0  # past any recovery
    episodes["last_step"], episodes["over"] = task.config.steps + steps, records["ending"] == IMPACT
    for _ in range(steps):
        core.step(np.zeros((len(records), 3)))
    return episodes["ending"] == IMPACT


def hit_within_a_year(task: Task, records: Array) -> Array:
    """For each episode, from its last record."""
    return (_hit_on_real_dates if task.config.ephemeris else _hit_on_a_periodic_orbit)(
        task, records
    )


def uncontrolled(flights: Flights, entrant: Entrant, task: Task, first_seed: int) -> dict[str, Any]:
    """Each episode loses control at a time that is uniform over the mission."""
    steps = (
        np.sort(np.random.default_rng(first_seed).integers(task.config.steps, size=EPISODES)) + 1
    )
    seeds = range(first_seed, first_seed + EPISODES)
    batches = [slice(first, first + _BATCH) for first in range(0, EPISODES, _BATCH)]
    lost = flights.stretches(entrant, [Excerpt(task, seeds[own], steps[own]) for own in batches])
    coasts = [functools.partial(hit_within_a_year, task, records) for records in lost]
    has_hit = np.concatenate(flights.workers.map(coasts, flights.on_job))
    return {"episodes": EPISODES, "impact_rate": as_dict(statistics.success_rate(has_hit))}
