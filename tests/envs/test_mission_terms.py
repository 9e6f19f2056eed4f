"""Tasks in a mission's own terms, and true forces that the controller is not told of."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest

from cislunar_env import InputError
from cislunar_env._settings import to_toml
from cislunar_env.agents import load_policy
from cislunar_env.control import KalmanFilter
from cislunar_env.envs import StationKeepingEnv, TaskConfig, load_task
from cislunar_env.envs.core import Core
from cislunar_env.envs.settings.sources import load_config
from cislunar_env.evaluation.bounds.floor import floors_m_s
from cislunar_env.evaluation.rollout import Rollout

CRAFT = {"mass_kg": 50, "specific_impulse_s": 1500}
ROOT = np.tril(np.random.default_rng(0).normal(size=(6, 6))) + 2 * np.eye(6)
UNITS = np.repeat([0.5, 0.004], 3)
COVARIANCE = ROOT @ ROOT.T * np.outer(UNITS, UNITS)
SHORT = {"revolutions": 6}


def test_terms_become_the_plain_settings_and_are_stored_as_they_were_given():
    terms = CRAFT | {"thrust_min_n": 1e-5, "thrust_max_n": 1e-3, "area_m2": 2, "reflectivity": 1.5}
    config = load_config("halo-ops", terms | {"three_sigma": {"navigation_position_km": 6}})
    assert (config.u_min_m_s2, config.u_max_m_s2) == pytest.approx((2e-7, 2e-5))
    assert config.solar_pressure_m_s2 == pytest.approx(4.54e-6 * 1.5 * 2 / 50, rel=1e-3)
    assert (config.navigation_position_km, config.navigation_velocity_m_s) == (2, 0.01)
    stored = tomllib.loads(to_toml(config.plain()))
    assert "u_max_m_s2" not in stored and stored.pop("format_version")
    assert TaskConfig(**stored) == config
    assert config.replace(mass_kg=100).u_max_m_s2 == pytest.approx(1e-5)
    plain = config.replace(u_max_m_s2=3e-5, navigation_position_km=1)
    assert (plain.u_max_m_s2, plain.thrust_max_n, plain.three_sigma) == (3e-5, None, None)
    assert plain.u_min_m_s2 == config.u_min_m_s2


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (CRAFT | {"thrust_max_n": 1, "u_max_m_s2": 1e-5}, "u_max_m_s2 and thrust_max_n contradict"),
        ({"thrust_max_n": 1}, "thrust_max_n needs mass_kg"),
        (CRAFT | {"mass_kg": -1}, "mass_kg .* negative"),
        (CRAFT | {"area_m2": 1, "reflectivity": 3}, "reflectivity"),
        (CRAFT | {"thrust_min_n": 2, "thrust_max_n": 1}, "thrust_min_n .* above thrust_max_n"),
        (CRAFT | {"thrust_max_n": 1, "actuator": "impulse"}, "needs burn_longest_s"),
        ({"three_sigma": {"burn_error_m_s": 3}, "burn_error_m_s": 2}, "three_sigma.burn_error_m_s"),
        ({"three_sigma": {"corridor_km": 3}}, "three_sigma: unknown setting"),
        ({"navigation_covariance_km_m_s": -COVARIANCE}, "not positive definite"),
        ({"navigation_covariance_km_m_s": ROOT}, "not symmetric"),
        ({"navigation_covariance_km_m_s": COVARIANCE[:3]}, "six rows"),
        ({"navigation_delay_hours": 60}, "navigation_delay_hours .* longer than the 47"),
        ({"burn_true_anomalies_deg": [160]}, 'needs actuator = "impulse"'),
        ({"true_forces": {"moon_degree": 4}}, "true_forces needs the ephemeris"),
    ],
)
def test_contradictory_or_unphysical_terms_are_named(settings, cause):
    with pytest.raises(InputError, match=cause):
        load_task({"orbit": "C1"} | settings)


def test_fixes_have_the_given_covariance():
    task = load_task("halo-ops", navigation_covariance_km_m_s=COVARIANCE)
    core = Core(task, 6000)
    errors = task.deviation(core.reset(range(6000))) - core.true_deviations()
    errors *= np.repeat([task.system.length_unit_km, task.system.velocity_unit_m_s], 3)
    whitened = np.linalg.solve(np.linalg.cholesky(COVARIANCE), errors.T)
    assert np.cov(whitened) == pytest.approx(np.eye(6), abs=0.06)


@pytest.mark.parametrize("hours", [3, 24])
def test_a_delayed_fix_is_the_state_at_the_cut_off_flown_on_under_the_commands(scipy_flow, hours):
    quiet = dict.fromkeys(
        [
            "navigation_position_km",
            "navigation_velocity_m_s",
            "solar_pressure_m_s2",
            "thrust_magnitude_error",
            "thrust_direction_error_deg",
        ],
        0,
    )
    env = StationKeepingEnv("halo-ops", **quiet, thrust_scale=0.5, navigation_delay_hours=hours)
    task, action = env.task, np.array([0.5, 0.3, 0], np.float32)
    start, command = env.reset(seed=0)[1]["state"], task.control_from_action(action)
    for _ in range(task.scaled.fix_interval):
        observation, _, _, _, info = env.step(action)
    delay, whole = hours * 3600 / task.system.time_unit_s, 9 * task.model.durations[0]
    at_cut_off = scipy_flow(task.system, start, 0, whole - delay, command / 2)
    expected = scipy_flow(task.system, at_cut_off, 0, delay, command)
    seen = task.model.states[task.model.node(observation)] + task.deviation(observation)
    assert seen == pytest.approx(expected, abs=1e-10)
    assert np.abs(seen - info["state"]).max() > 1e-6


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("halo-ops", {"navigation_delay_hours": 30, "momentum_unload_m_s": 0.02, "revolutions": 3}),
        ("capstone-like", SHORT | {"momentum_unload_m_s": 0.005}),
    ],
)
def test_the_filters_covariance_matches_its_errors(name, settings):
    task = load_task(name, navigation_covariance_km_m_s=COVARIANCE, **settings)
    flight, kalman = Rollout(task, load_policy("floquet-lqr", task), range(400)), KalmanFilter(task)
    memory, starts, squares = {}, np.ones(400, bool), []
    steps = iter(flight)
    next(steps)
    truth = None
    for _ in range(task.config.steps - 1):
        estimate = kalman.update(flight.observations, memory, starts)
        kalman.command(memory, flight.actions)
        if truth is not None:
            errors = (estimate.deviations - truth)[:, :, None]
            scaled = errors.mT @ np.linalg.solve(estimate.covariance[:, :6, :6], errors)
            squares.append(scaled[flight.core.episodes["seed"] < 400].mean())
        truth, starts = flight.core.true_deviations(), np.zeros(400, bool)
        next(steps)
    assert np.mean(squares) == pytest.approx(6, rel=0.15)


def test_a_delay_raises_the_floor():
    prompt, late = (
        floors_m_s(load_task("halo-ops", navigation_delay_hours=hours, **SHORT), range(16)).mean()
        for hours in (0, 24)
    )
    assert 1.1 * prompt < late < 1.8 * prompt


def osculating_anomaly_deg(position, velocity, gm):
    eccentricity = np.cross(
        velocity, np.cross(position, velocity)
    ) / gm - position / np.linalg.norm(position)
    cosine = eccentricity @ position / np.linalg.norm(eccentricity) / np.linalg.norm(position)
    return np.degrees(np.arccos(cosine)) * np.sign(position @ velocity) % 360


@pytest.mark.parametrize("in_ephemeris", [True, False])
def test_burns_fall_at_the_chosen_true_anomalies(in_ephemeris):
    exact = {"options": {"deviation": np.zeros(6)}, "seed": 0}
    quiet = {"momentum_unload_m_s": 0, "solar_pressure_error": 0} | SHORT
    if not in_ephemeris:
        quiet |= dict.fromkeys(["ephemeris", "perilune_time_minutes", "perilune_radius_km"])
    env = StationKeepingEnv("capstone-like", **quiet)
    infos, found = [env.reset(**exact)[1], *(env.step(np.zeros(3))[4] for _ in range(3))], []
    for info in infos:
        if in_ephemeris:
            found.append(osculating_anomaly_deg(*info["state_icrf_km"].reshape(2, 3), 4902.8))
        else:
            mu = env.task.system.mass_ratio
            position = info["state"][:3] - [1 - mu, 0, 0]
            found.append(
                osculating_anomaly_deg(
                    position, info["state"][3:] + np.cross([0, 0, 1], position), mu
                )
            )
    assert found == pytest.approx([200, 160, 200, 160], abs=0.1)


def test_the_spacecraft_feels_the_true_forces_and_the_estimate_those_of_the_model():
    quiet = dict.fromkeys(
        ["momentum_unload_m_s", "solar_pressure_error", "navigation_velocity_m_s"], 0
    )
    quiet |= {"navigation_position_km": 1e-9, "navigation_interval_days": 14}
    env = StationKeepingEnv("gateway", true_forces={"moon_degree": 8}, **quiet)
    first = env.reset(seed=0, options={"deviation": np.zeros(6)})[1]
    observation, *_, last = env.step(np.zeros(3))
    expected = (
        env.task.config.ephemeris.forces()
        .replace(moon_degree=8)
        .propagate(
            first["state_icrf_km"],
            first["epoch_tdb_s"],
            last["epoch_tdb_s"] - first["epoch_tdb_s"],
            solar_pressure_m_s2=6e-8,
        )
    )
    assert last["state_icrf_km"] == pytest.approx(expected, abs=1e-3)
    assert last["max_deviation_km"] > 0.1
    assert np.abs(env.task.deviation(observation)).max() * env.task.system.length_unit_km < 0.01


def test_results_give_the_propellant(cislunar):
    terms = [part for key, value in CRAFT.items() for part in ("--set", f"{key}={value}")]
    given = "floquet-lqr", "--episodes", 8, "--no-optimum", "--workers", 1, "--out", "out"
    assert "propellant kg" in cislunar("compare", *given, *terms, "--details").out
    (row,) = json.loads(Path("out/results.json").read_text())["policies"]
    expected_kg = 50 * row["delta_v_m_s"]["value"] / (1500 * 9.80665)
    assert row["propellant_kg"]["value"] == pytest.approx(expected_kg, rel=1e-3)
    assert expected_kg < row["p99_propellant_kg"]["value"] < 2 * expected_kg
