import tracemalloc

import numpy as np
import pytest

from cislunar_env.control import KalmanFilter
from cislunar_env.dynamics import propagate
from cislunar_env.envs import StationKeepingEnv, load_task
from cislunar_env.envs.core import Core

COUNT = 4000
both_models = pytest.mark.parametrize("orbit", ["C1", "E1"])


def started(orbit="C1", **overrides):
    steps = {"C1": 64, "E1": 128}[orbit]
    overrides["corridor_km"] = 3000.0  # so that no episode ends while errors are sampled
    core = Core(load_task("halo-ops", orbit=orbit, steps_per_revolution=steps, **overrides), COUNT)
    return core, core.reset(range(COUNT))


def step(core, action=(0.0, 0.0, 0.0)):
    return core.step(np.tile(action, (core.count, 1)))[0]


def in_sigmas(core, errors, km, m_s):
    system = core.task.system
    return errors / np.repeat([km / system.length_unit_km, m_s / system.velocity_unit_m_s], 3)


def is_standard_normal(samples):
    samples = samples.reshape(len(samples), -1)
    covariance = np.atleast_2d(np.cov(samples.T))
    return (
        np.abs(samples.mean(axis=0)).max() < 0.06
        and np.abs(covariance - np.eye(len(covariance))).max() < 0.08
        and 0.035 < np.mean(np.abs(samples) > 2) < 0.056
    )


@both_models
def test_insertion_and_navigation_errors_are_independent_with_their_stated_sizes(orbit):
    core, observations = started(orbit)
    insertion = in_sigmas(core, core.true_deviations(), 10, 0.01)
    fixes = [in_sigmas(core, core.task.deviation(observations) - core.true_deviations(), 1, 0.01)]
    for _ in range(9):
        observations = step(core)
    fixes.append(
        in_sigmas(core, core.task.deviation(observations) - core.true_deviations(), 1, 0.01)
    )
    assert is_standard_normal(np.hstack([insertion, *fixes]))
    assert len(np.unique(core.episodes["node"])) == core.task.config.steps_per_revolution


def test_between_fixes_the_estimate_flies_on_commanded_thrust_without_sunlight(scipy_flow):
    env, action = StationKeepingEnv("halo-ops"), np.array([0.3, -0.2, 0.1])
    task, ages = env.task, []
    observation, info = env.reset(seed=3)
    command = task.thrust_from_action(action) / task.system.acceleration_unit_m_s2
    for _ in range(10):
        estimate = task.orbit.states(info["time"]) + task.deviation(observation)
        predicted = scipy_flow(task.system, estimate, 0, np.pi / 64, command)
        observation, *_, info = env.step(action)
        miss = np.abs(
            task.orbit.states(info["time"]) + task.deviation(observation) - predicted
        ).max()
        ages.append(round(9 * observation[task.observation_parts["fix_age"]].item()))
        assert miss > 1e-6 if ages[-1] == 0 else miss < 1e-10
    assert ages == [1, 2, 3, 4, 5, 6, 7, 8, 0, 1]


@both_models
def test_thrust_errs_in_size_and_direction_afresh_at_each_step(orbit):
    core, draws = started(orbit, thrust_scale=0.9)[0], []
    for _ in range(2):
        step(core, (0.0, 0.625, 0.0))
        thrust = core.episodes["control"] * core.task.system.acceleration_unit_m_s2 / 0.9e-6
        size = np.linalg.norm(thrust, axis=1, keepdims=True)
        draws += [(size - 1) / 0.02, np.degrees(thrust[:, [0, 2]] / size) / 0.33]
    assert is_standard_normal(np.hstack(draws))


def test_solar_pressure_pushes_away_from_the_observed_sun_which_turns_backward():
    core, first = started()
    task, before, duration = core.task, core.episodes["state"].copy(), np.pi / 64
    second = step(core)
    suns = [seen[:, task.observation_parts["sun"]] @ [1, 1j] for seen in (first, second)]
    assert np.angle(suns[1] / suns[0]) == pytest.approx(-0.925 * duration, abs=1e-6)
    assert abs(suns[0].mean()) < 0.05
    nominal = -6e-8 / task.system.acceleration_unit_m_s2 * first[:, task.observation_parts["sun"]]
    dark = propagate(task.system, before, duration)
    expected = propagate(task.system, before, duration, srp=nominal, sun_rate=-0.925) - dark
    felt = core.episodes["state"] - dark
    strength = (felt * expected).sum(axis=1) / (expected**2).sum(axis=1)
    assert felt == pytest.approx(strength[:, None] * expected, abs=1e-12)
    assert is_standard_normal((strength - 1) / 0.1)


def test_sunlight_in_the_elliptic_model_is_one_unbroken_motion():
    quiet = {"solar_pressure_m_s2": 6e-8, "start_deviation": 0.0}
    env = StationKeepingEnv("halo-elliptic", **quiet)
    observation, start = env.reset(seed=1)
    light = (
        -6e-8
        / env.task.system.acceleration_unit_m_s2
        * observation[env.task.observation_parts["sun"]]
    )
    for _ in range(20):
        info = env.step(np.zeros(3))[4]
    whole = propagate(env.task.system, start["state"], info["time"], srp=light, sun_rate=-0.925)
    assert info["state"] == pytest.approx(whole, abs=1e-10)


def test_policies_with_the_same_seed_meet_the_same_errors():
    met = []
    for early_action in ((0.0, 0.0, 0.0), (0.3, 0.1, 0.0)):
        core = started()[0]
        for _ in range(8):
            step(core, early_action)
        step(core, (0.0, 0.0, 0.4))
        now = core.episodes
        met.append(
            (
                now["estimate"] - now["state"],
                now["control"],
                now["solar_pressure"],
                now["sun_angle"],
            )
        )
    for first, second in zip(*met, strict=True):
        assert first == pytest.approx(second, abs=1e-15)


@pytest.mark.long
def test_the_memory_of_a_navigation_delay_grows_in_proportion_to_the_steps():
    def peak(steps):
        tracemalloc.start()
        try:
            KalmanFilter(
                load_task("halo-ops", steps_per_revolution=steps, navigation_delay_hours=24)
            )
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(100)  # which compiles what it needs
    assert peak(2000) < 5 * peak(500)
