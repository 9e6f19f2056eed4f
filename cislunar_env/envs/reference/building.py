"""From a task's settings to its reference and its model. Each is built once, and then kept."""

import functools
import math
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cislunar_env._errors import InputError
from cislunar_env.envs.reference._ephemeris_model import ephemeris_model, even_phases
from cislunar_env.envs.reference._family import family_of
from cislunar_env.envs.reference._periodic_model import periodic_model
from cislunar_env.envs.reference.model import Model
from cislunar_env.envs.settings.config import TaskConfig
from cislunar_env.orbits import FloquetModes, floquet_modes
from cislunar_env.orbits.ephemeris_spec import EphemerisSpec, build_reference, real_period_days
from cislunar_env.orbits.reference import Reference
from cislunar_env.orbits.spec import OrbitSpec, build_orbit
from cislunar_env.orbits.true_anomaly import periodic_phases, reference_phases

_MOST_NODES = 200_000


@functools.lru_cache(maxsize=8)
def orbit_modes(spec: OrbitSpec) -> FloquetModes:
    orbit = (found := build_orbit(spec)).as_given
    for note in found.notes if orbit is not found.orbit else ():
        warnings.warn(f"{note}. This task's revolution is the period as given", stacklevel=5)
    if orbit.collision:
        raise InputError(f"{orbit.collision}, so it cannot be a task: choose another orbit")
    return floquet_modes(orbit)


class _Steps(NamedTuple):
    """How a revolution is cut into steps: evenly, or at true anomalies."""

    each_revolution: int
    anomalies_deg: tuple[float, ...] | None
    impulsive: bool


@functools.lru_cache(maxsize=8)
def _periodic_model(spec: OrbitSpec, steps: _Steps, sun_rate: float) -> Model:
    modes, places = orbit_modes(spec), np.arange(steps.each_revolution)
    if steps.anomalies_deg:
        places = periodic_phases(modes.orbit, steps.anomalies_deg) * steps.each_revolution
    return periodic_model(modes, places, sun_rate, steps.impulsive)


@functools.lru_cache(maxsize=8)
def _path(spec: OrbitSpec, ephemeris: EphemerisSpec, revolutions: int) -> Reference:
    return build_reference(orbit_modes(spec).orbit, spec, ephemeris, revolutions)


@functools.lru_cache(maxsize=4)
def _ephemeris_model(
    spec: OrbitSpec, ephemeris: EphemerisSpec, revolutions: int, steps: _Steps
) -> Model:
    path = _path(spec, ephemeris, revolutions)
    if path.phases[-1] * steps.each_revolution > _MOST_NODES:
        raise InputError(
            f"an ephemeris reference is limited to {_MOST_NODES:,} steps: lower revolutions, "
            "steps_per_revolution or start_window_days"
        )
    if steps.anomalies_deg:
        phases = reference_phases(path, steps.anomalies_deg)
    else:
        phases = even_phases(path, steps.each_revolution)
    return ephemeris_model(orbit_modes(spec), path, phases, steps.each_revolution, steps.impulsive)


def _span(config: TaskConfig) -> tuple[OrbitSpec, EphemerisSpec, int]:
    """What decides an ephemeris task's reference, with the revolutions that episodes reach."""
    assert config.ephemeris is not None
    ephemeris = config.ephemeris.settled(Path(), config.srp.solar_pressure_m_s2)
    period_days = real_period_days(orbit_modes(config.orbit).orbit)
    starts = max(ephemeris.start_window_days / period_days, config.start.random_phase)
    if config.drifts:  # it takes whole steps, so it may go a little beyond its days
        starts += config.recovery.drift_longest_days / period_days + 1
    return config.orbit, ephemeris, math.ceil(config.revolutions + starts)


def ephemeris_reference(config: TaskConfig) -> Reference:
    return _path(*_span(config))


class BuiltModel(NamedTuple):
    """A task's model, the Floquet modes of each orbit in it, and its mean step."""

    model: Model
    every_modes: list[FloquetModes]
    step_days: float


def task_model(config: TaskConfig) -> BuiltModel:
    """The model of a family, of a path in the ephemeris, or of one periodic orbit."""
    modes = orbit_modes(config.orbit)
    orbit, count, sun_rate = modes.orbit, config.steps_per_revolution, config.srp.sun_rate
    steps = _Steps(count, config.thruster.burn_true_anomalies_deg, config.impulsive)
    step_days = orbit.period_days / count
    if config.is_family:
        conditions = orbit.system, orbit.period / count, sun_rate, config.impulsive
        return BuiltModel(*family_of(config.family.orbits, *conditions), step_days)
    if config.ephemeris:
        model = _ephemeris_model(*_span(config), steps)
        mean_duration = float(model.durations[:-1].mean())
        return BuiltModel(model, [modes], mean_duration * model.system.time_unit_days)
    return BuiltModel(_periodic_model(config.orbit, steps, sun_rate), [modes], step_days)
