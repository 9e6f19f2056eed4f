"""A start after lost control, and the rules of a return."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from cislunar_env import InputError
from cislunar_env.agents import load_policy
from cislunar_env.envs import StationKeepingEnv, load_task
from cislunar_env.envs.core import Core


def started(task, count):
    core = Core(task, count)
    observations = core.reset(range(count))
    distances_km = np.linalg.norm(core.true_deviations()[:, :3], axis=1)
    return core, observations, distances_km * task.system.length_unit_km


def test_the_distance_is_log_uniform_and_the_start_falls_at_every_phase():
    core, _, distances_km = started(load_task("halo-recovery"), 1500)
    shares = np.log(distances_km / 300) / np.log(5000 / 300)
    assert shares.min() >= 0 and shares.max() <= 1
    assert stats.kstest(shares, "uniform").pvalue > 0.01
    assert len(set(core.episodes["node"].tolist())) == 64


def test_the_start_lies_on_a_coast_from_an_insertion_error(scipy_flow):
    task = load_task("halo-recovery", drift_min_km=3000, drift_max_km=3000)
    core, model = started(task, 3)[0], task.model
    for episode in core.episodes:
        state, node, least_km = episode["state"], episode["node"], np.inf
        for _ in range(28):
            state, node = scipy_flow(task.system, state, 0, -5 * model.durations[0]), node - 5
            away = np.linalg.norm(state - model.states[node % 64])
            least_km = min(least_km, away * task.system.length_unit_km)
        assert least_km < 60


@pytest.mark.parametrize("name", ["halo", "halo-elliptic", "halo-ephemeris", "gateway"])
def test_any_task_can_start_at_a_distance(name):
    task = load_task(name, drift_max_km=400, revolutions=3, drift_longest_days=200)
    _, observations, distances_km = started(task, 8)
    assert distances_km == pytest.approx(400, rel=1e-5)
    assert observations[:, task.observation_parts["time_left"]].tolist() == [[1.0]] * 8


def test_a_drift_that_never_gets_there_ends_at_its_longest():
    _, _, distances_km = started(load_task("halo-recovery", drift_longest_days=1), 8)
    assert (distances_km < 100).all()


@given(decades=st.floats(0, np.log10(50_000)), seed=st.integers(0, 99))
def test_the_observation_is_well_scaled_and_gives_the_deviation_back(decades, seed):
    exact = {"navigation_position_km": 0, "navigation_velocity_m_s": 0}
    env = StationKeepingEnv("halo-recovery", **exact)
    deviation = np.random.default_rng(seed).normal(size=6)
    deviation *= 10**decades / env.task.system.length_unit_km / np.linalg.norm(deviation)
    observation, _ = env.reset(seed=seed, options={"deviation": deviation})
    assert np.linalg.norm(observation[:6]) > 0.05 and np.abs(observation).max() < 3
    assert env.task.deviation(observation) == pytest.approx(deviation, rel=1e-5)


def flown(env, policy, seed=0):
    observation, state, over, steps = env.reset(seed=seed)[0], None, False, 0
    while not over:
        action, state = policy.predict(observation, state)
        observation, _, terminated, truncated, info = env.step(action)
        over, steps = terminated or truncated, steps + 1
        assert env.task.decode(observation).steps_left == max(
            env.task.config.return_steps - steps, 0
        )
    away = info["state"] - env.task.model.states[env.task.model.node(observation)]
    return steps, terminated, info, away * env.task.system.length_unit_km


def test_it_ends_by_straying_by_being_late_or_by_success():
    task = load_task("halo-recovery")
    steps, failed, _, away_km = flown(StationKeepingEnv(task), load_policy("coast", task))
    assert failed and steps < 256 and 50_000 < np.linalg.norm(away_km[:3]) < 60_000

    lqr = load_policy("floquet-lqr", task)
    steps, failed, info, away_km = flown(StationKeepingEnv(task), lqr)
    assert (steps, failed, info["is_success"]) == (256, False, True)
    assert np.linalg.norm(away_km) < 300 < info["max_deviation_km"]

    hurried = load_task(task, return_revolutions=0.125, drift_min_km=3000)
    steps, failed, info, _ = flown(StationKeepingEnv(hurried), load_policy("lqr", hurried))
    assert (steps, failed, info["is_success"]) == (8, True, False)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"drift_min_km": 6000}, "drift_min_km .* is above drift_max_km"),
        ({"stray_km": 4000}, "not below stray_km"),
        ({"insertion_position_km": 0, "insertion_velocity_m_s": 0}, "never drifts"),
    ],
)
def test_an_impossible_recovery_is_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        load_task("halo-recovery", **settings)
