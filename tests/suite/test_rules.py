"""What a user's algorithm can and cannot do in a run."""

import copy
import itertools
import pickle

import gymnasium
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from cislunar_env import InputError
from cislunar_env.agents import load_policy
from cislunar_env.envs import StationKeepingVectorEnv, load_task
from cislunar_env.evaluation import SEED_RANGES, Wrapped, evaluate, training_seeds
from cislunar_env.suite._training_run import run_function
from cislunar_env.suite.protocol import CURVE_SEEDS, Rules
from cislunar_env.wrappers import KalmanObservation, MirrorSymmetry

TASK = load_task("halo-ops", revolutions=0.5)


class Steady:
    def __init__(self, action=0.0):
        self.action = action

    def predict(self, observations, state=None, episode_start=None, deterministic=True):
        return np.full((len(observations), 3), self.action), None


def score(policy):
    return evaluate(policy, TASK, range(3)).ranking_score_m_s


@pytest.fixture
def outcome(tmp_path):
    def run(train, division="plain", seed=0, steps=100):
        return run_function(train, TASK, Rules(steps, 1, division, episodes=3), seed, tmp_path)

    return run


def test_every_kind_of_environment_spends_the_one_budget(outcome):
    def train(run):
        single, batch, sb3 = run.make(), run.make_vec(4), run.make_sb3(5)
        by_id = gymnasium.make("cislunar/HaloOps-v0", revolutions=0.5)
        for env in (single, batch, sb3, by_id):
            env.reset()
            env.step(np.zeros((env.num_envs, 3) if hasattr(env, "num_envs") else 3))
        copy.deepcopy(single).step(np.zeros(3))
        assert run.steps_taken == 12
        run.report(Steady())
        return Steady()

    assert outcome(train)["steps"] == 12


def test_an_algorithms_own_validation_counts(outcome):
    def train(run):
        evaluate(load_policy("floquet-lqr", run.task), run.task, range(2))
        return Steady()

    assert outcome(train, "aided", steps=10**6)["steps"] >= 2 * TASK.config.steps


def test_a_step_beyond_the_budget_ends_the_run_with_the_policy_as_it_was_reported(outcome):
    def train(run):
        (envs := run.make_vec(8)).reset()
        policy = Steady(0.15)
        run.report(policy)
        policy.action = 1.0
        while True:
            try:
                envs.step(np.zeros((8, 3)))
            except Exception:
                return Steady(1.0)

    found = outcome(train)
    assert (found["steps"], found["score_m_s"]) == (96, score(Steady(0.15)))
    assert score(Steady(0.15)) != score(Steady(1.0))
    expected = evaluate(Steady(0.15), TASK, CURVE_SEEDS).ranking_score_m_s
    assert [(point["steps"], point["score_m_s"]) for point in found["curve"]] == [(0, expected)]


def test_a_run_with_no_policy_says_so(outcome):
    with pytest.raises(InputError, match="neither returned nor reported"):
        outcome(lambda run: None)


def first_observations(outcome, seed, reset_seed):
    seen = []

    def train(run):
        seen.extend(map(bytes, run.make_vec(16).reset(seed=reset_seed)[0]))
        return Steady()

    outcome(train, seed=seed)
    return set(seen)


@pytest.mark.parametrize("reset_seed", [None, 0, CURVE_SEEDS[0]])
def test_a_run_repeats_and_meets_no_episode_of_a_test_a_curve_or_another_run(outcome, reset_seed):
    envs = StationKeepingVectorEnv(16, TASK)
    scored = {bytes(row) for first in (0, CURVE_SEEDS[0]) for row in envs.reset(seed=first)[0]}
    own, again, other = (first_observations(outcome, seed, reset_seed) for seed in (0, 0, 1))
    assert len(own) == 16 and own == again
    assert not own & (scored | other)


def test_the_public_ranges_of_seeds_never_meet():
    ranges = sorted(SEED_RANGES.values(), key=lambda each: each.start)
    assert all(a.stop <= b.start for a, b in itertools.pairwise(ranges))
    assert CURVE_SEEDS[-1] in SEED_RANGES["validation"]
    assert Rules().scoring_seeds[-1] in SEED_RANGES["test"]
    assert Rules(is_tuning=True).scoring_seeds[-1] in SEED_RANGES["tuning"]
    assert training_seeds(0) in SEED_RANGES["training"]


AIDED_ONLY = {
    "an aid": lambda run: run.make_vec(2, shaping=1.0),
    "a penalty": lambda run: run.make_sb3(2, failure_penalty_m_s=1.0),
    "the model": lambda run: run.make().unwrapped.task.model,
    "the orbit": lambda run: run.task.orbit,
    "a baseline": lambda run: load_policy("lqg", run.make()),
    "a filter": lambda run: KalmanObservation(run.make()),
    "a mirror": lambda run: MirrorSymmetry(run.make_vec(2)),
    "a placed start": lambda run: run.make().reset(options={"deviation": np.zeros(6)}),
}


@pytest.mark.parametrize("name", AIDED_ONLY)
def test_plain_refuses_what_aided_allows(outcome, name):
    def train(run):
        AIDED_ONLY[name](run)
        return Steady()

    assert outcome(train, "aided")["steps"] == 0
    with pytest.raises(InputError, match='"plain"'):
        outcome(train)


@pytest.mark.parametrize("division", ["plain", "aided"])
def test_only_aided_shows_the_true_state(outcome, division):
    def train(run):
        env = run.make()
        for info in (env.reset()[1], env.step(np.zeros(3))[4]):
            assert ("state" in info) == ("max_deviation_km" in info) == (division == "aided")
        assert run.task.observation_parts == TASK.observation_parts
        return Steady()

    assert outcome(train, division)["steps"] == 1


def test_no_division_may_ease_the_physics_or_step_where_it_cannot_be_counted(outcome):
    with pytest.raises(InputError, match="may not change the setting navigation_position_km"):
        outcome(lambda run: run.make(navigation_position_km=0), "aided")

    def elsewhere(run):
        (env := pickle.loads(pickle.dumps(run.make()))).reset()
        env.step(np.zeros(3))

    with pytest.raises(InputError, match="cannot be counted"):
        outcome(elsewhere)


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_stock_model_behind_its_normaliser_is_scored_as_it_flies(outcome, wrapped):
    models = []

    def train(run):
        envs = VecNormalize(run.make_sb3(2))
        model = PPO("MlpPolicy", envs, n_steps=32, device="cpu", seed=run.seed).learn(64)
        model.policy.action_net.weight.data *= 30
        models.append(model)
        return Wrapped(model, envs) if wrapped else model

    found = outcome(train)
    assert (found["steps"], found["score_m_s"]) == (64, score(models[0]))
    assert found["score_m_s"] != score(Steady())
