import itertools
import warnings

import gymnasium
import numpy as np
import pytest
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

from cislunar_env.agents import load_policy
from cislunar_env.baselines import MPC
from cislunar_env.baselines.by_name import BASELINES
from cislunar_env.control import KalmanFilter
from cislunar_env.control.planning import _planner
from cislunar_env.envs import StationKeepingVecEnv, load_task
from cislunar_env.envs.core import Core
from cislunar_env.evaluation import evaluate
from cislunar_env.evaluation.rollout import Rollout


@pytest.mark.parametrize(
    ("task", "episodes", "most_m_s"),
    [("halo", 8, 0.5), ("halo-elliptic", 8, 0.5), ("halo-ops", 2, 1.5), ("nrho-ops", 2, 1.0)],
)
def test_it_holds_every_task_cheaply_and_replans_rarely(task, episodes, most_m_s):
    flown = evaluate(load_policy("mpc", task), task, range(episodes))
    assert flown.is_success.all() and not flown.fallbacks.any()
    assert flown.delta_v_m_s.mean() < most_m_s
    assert 0 < flown.solves.max() < load_task(task).config.steps / (3 if task == "nrho-ops" else 6)


def test_it_never_asks_for_a_burn_that_the_actuator_refuses(halo):
    flight, burns = Rollout(halo, load_policy("mpc", halo), range(4)), 0
    for _ in itertools.islice(flight, 500):
        asked = np.linalg.norm(flight.actions, axis=1) > 0
        assert np.array_equal(asked, flight.core.episodes["thrusting"])
        burns += asked.sum()
    assert burns > 12


def test_a_failing_solver_hands_over_to_the_lqr_and_is_counted(halo, monkeypatch):
    monkeypatch.setattr(_planner.QuickProblem, "solve", lambda *arguments: None)
    flown = evaluate(load_policy("mpc", halo), halo, [0])
    assert flown.is_success.all() and flown.delta_v_m_s[0] > 1.5
    assert flown.fallbacks[0] == flown.solves[0] > 100


def test_episode_start_wipes_one_environments_memory():
    task = load_task("halo-ops", revolutions=0.5)
    policy, state, env = load_policy("mpc", task), None, StationKeepingVecEnv(task, 1)
    observations, starts = env.reset(), np.ones(1, bool)
    for _ in range(32):
        actions, state = policy.predict(observations, state, starts)
        observations, _, starts, _ = env.step(actions)
    assert starts.all()
    carried, fresh = policy.predict(observations, state, starts), policy.predict(observations)
    np.testing.assert_equal(carried, fresh)


@pytest.mark.parametrize("name", BASELINES)
def test_every_baseline_runs_in_evaluate_policy(name):
    for env in (
        StationKeepingVecEnv("halo-ops", 1, revolutions=0.25),
        DummyVecEnv([lambda: Monitor(gymnasium.make("cislunar/HaloOps-v0", revolutions=0.25))]),
    ):
        env.seed(4)
        policy = load_policy(name, env)
        rewards, lengths = evaluate_policy(policy, env, 2, return_episode_rewards=True)
        assert lengths == [16, 16]
        assert -rewards[0] == pytest.approx(evaluate(policy, env, [4]).delta_v_m_s[0], abs=1e-6)


@pytest.mark.parametrize(
    ("task", "overrides"),
    [
        ("halo-ops", {}),
        ("nrho-ops", {}),
        ("halo-ops", {"orbit": "E1", "steps_per_revolution": 128}),
    ],
)
def test_the_filter_beats_raw_fixes_learns_the_pressure_and_knows_its_own_error(task, overrides):
    task = load_task(task, **overrides)
    core, kalman, lqr, memory = (
        Core(task, 200),
        KalmanFilter(task),
        load_policy("floquet-lqr", task),
        {},
    )
    observations = core.reset(range(200))
    for step in range(360):
        kalman.update(observations, memory, np.full(200, step == 0))
        kalman.command(memory, actions := lqr.predict(observations)[0])
        observations = core.step(actions.astype(float))[0]
    estimate = kalman.update(observations, memory, np.zeros(200, bool))
    deviations, pressure = estimate.deviations, estimate.pressure
    truth, true_pressure = (
        core.true_deviations(),
        core.episodes["solar_pressure"] / task.scaled.solar_pressure,
    )
    assert np.std(deviations - truth) < 0.6 * np.std(task.deviation(observations) - truth)
    assert np.std(pressure - true_pressure) < 0.04
    error = np.column_stack([deviations - truth, pressure - true_pressure])[:, :, None]
    assert np.mean(error.mT @ np.linalg.solve(estimate.covariance, error)) == pytest.approx(
        7, abs=1.2
    )


def test_large_insertion_errors_are_held_through_the_nrhos_first_perilune():
    """Two rows tie for the fastest. Stages that end at the earlier one lose both episodes."""
    task = load_task("nrho-ops")
    assert evaluate(load_policy("mpc", task), task, [199, 549]).is_success.all()


@pytest.mark.parametrize(("key", "value"), [("exact", False), ("excess_price_m_s", 0.1)])
def test_a_setting_that_a_recovery_cannot_use_gets_a_warning(key, value):
    with pytest.warns(UserWarning, match=f"{key} = {value} has no effect in a recovery"):
        MPC("halo-recovery", **{key: value})
    with warnings.catch_warnings(action="error"):
        MPC("halo-recovery")
        MPC("halo", **{key: value})
