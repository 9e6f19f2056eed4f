"""Policies used otherwise than their authors meant: right, or loudly wrong."""

import warnings

import gymnasium
import numpy as np
import pytest

from cislunar_env import InputError
from cislunar_env.agents import load_policy
from cislunar_env.envs import StationKeepingVecEnv, load_task
from cislunar_env.evaluation import Controller, evaluate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("thruster", [{"u_max_m_s2": 1e-4}, {"u_min_m_s2": 1e-9}])
def test_an_agent_asks_a_more_capable_thruster_for_the_thrust_that_it_learned(halo, thruster):
    task = load_task(halo, **thruster)
    home, away = (evaluate(load_policy("ppo", t), t, range(32)) for t in (halo, task))
    assert away.is_success.all()
    assert np.median(away.delta_v_m_s / home.delta_v_m_s) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    "change",
    [
        {"u_min_m_s2": 2e-7},
        {"u_max_m_s2": 5e-6},
        {"corridor_km": 600},
        {"steps_per_revolution": 32},
    ],
)
def test_what_cannot_be_converted_gets_a_warning_with_the_cause(change):
    with pytest.warns(UserWarning, match=f"trained on 'halo'.*{next(iter(change))}"):
        load_policy("ppo", load_task("halo", **change))


@pytest.mark.parametrize(
    ("name", "task"), [("pretrained", "halo-ops"), ("lqg", "nrho-ops"), ("mpc", "halo")]
)
def test_the_usual_loop_that_drops_the_state_flies_the_same_episodes(name, task):
    env = gymnasium.make("cislunar/StationKeeping-v0", config=task, revolutions=3)
    policy, costs = load_policy(name, env), []
    for seed in range(3):
        (observation, _), over = env.reset(seed=seed), False
        while not over:
            observation, _, failed, ended, info = env.step(policy.predict(observation)[0])
            over = failed or ended
        costs.append(info["delta_v_m_s"])
    assert costs == pytest.approx(evaluate(policy, env, range(3)).delta_v_m_s, rel=1e-6)


def test_that_loop_follows_a_batch_through_its_restarts():
    env = StationKeepingVecEnv("halo-ops", 4, revolutions=0.5, wide_starts=0.5)
    env.seed(0)
    forgetful, careful = (load_policy("pretrained", env) for _ in range(2))
    observations, state, starts = env.reset(), None, None
    for _ in range(80):
        actions, state = careful.predict(observations, state, starts)
        assert np.array_equal(forgetful.predict(observations)[0], actions)
        observations, _, starts, _ = env.step(actions)


def test_one_policy_shared_between_environments_says_that_it_lost_its_memory():
    envs = [gymnasium.make("cislunar/HaloOps-v0") for _ in range(2)]
    policy = load_policy("pretrained", envs[0])
    actions = [policy.predict(env.reset(seed=i)[0])[0] for i, env in enumerate(envs)]
    with pytest.warns(UserWarning, match="pass the state"):
        policy.predict(envs[0].step(actions[0])[0])


def test_a_wrapper_that_changes_the_observations_is_named():
    env = gymnasium.wrappers.RecordEpisodeStatistics(gymnasium.make("cislunar/Halo-v0"))
    load_policy("lqr", env)
    with pytest.warns(UserWarning, match="NormalizeObservation"):
        load_policy("lqr", gymnasium.wrappers.NormalizeObservation(env))


def test_a_plain_function_gives_actions_and_a_controller_thrusts(halo):
    lqr, seen = load_policy("floquet-lqr", halo), np.linspace(-1, 1, 21, dtype=np.float32)
    with warnings.catch_warnings(action="ignore"):
        for function in (lambda x: lqr.predict(x)[0], lqr.predict):
            assert np.array_equal(Controller(function, halo).predict(seen)[0], lqr.predict(seen)[0])
    assert Controller(lambda obs: [0.5, 0, 0], halo).predict(seen)[0].tolist() == [0.5, 0, 0]
    assert Controller(lambda craft: [0.5, 0, 0], halo).predict(seen)[0].tolist() == [1, 0, 0]
    with pytest.raises(ZeroDivisionError):
        Controller(lambda craft: craft.phase / 0, halo).predict(seen)
    with pytest.raises(InputError, match="neither a Reading.*predict"):
        Controller(lambda observation, info: observation, halo).predict(seen)
