"""What a learner does for itself: its normalisation, and its use of the rewards."""

import numpy as np
import pytest
from stable_baselines3.common.logger import Logger

from cislunar_env.agents.recipe import Recipe, load_recipe
from cislunar_env.agents.sb3.model import TrainingEnv
from cislunar_env.envs import StationKeepingVecEnv, load_task

TINY = {"num_envs": 8, "rollout_steps": 16, "batch_size": 64, "total_steps": 512, "checkpoints": 1}


@pytest.mark.parametrize("algorithm", ["ppo", "recurrent-ppo"])
def test_a_weight_file_holds_the_statistics_of_its_normaliser(algorithm):
    task, recipe = load_task("halo-ops"), Recipe(algorithm=algorithm, normalise=True, **TINY)
    learner = recipe.record.learner(task, recipe, 0, None)
    learner.learn_round(0, Logger(None, []), lambda steps: None)
    learner.model.policy.action_net.weight.data *= 20
    observations, starts = StationKeepingVecEnv(task, 8).reset(), np.ones(8, bool)
    scaled = learner.model.get_vec_normalize_env().normalize_obs(observations)
    expected, _ = learner.model.predict(scaled, deterministic=True)
    outputs = recipe.record.network(learner.layers()).outputs(observations, {}, starts)
    assert np.abs(expected).max() > 0.02 and np.abs(scaled - observations).max() > 1
    assert outputs.clip(-1, 1) == pytest.approx(expected, abs=2e-3)


def test_a_plain_learners_reward_follows_from_the_tasks_rewards_and_observations():
    task = load_task("halo-ops")
    own = {"largest_penalty_m_s": 5, "observed_shaping_m_s": 0.4, "observed_corridor_m_s": 0.09}
    env = TrainingEnv(task, Recipe(reward_scale=2, **own, **TINY))
    plain = StationKeepingVecEnv(task, 8)
    env.seed(0), plain.seed(0), env.reset()
    before, failures = plain.reset(), 0
    for action in np.random.default_rng(0).uniform(-0.5, 0.5, (120, 8, 3)).astype(np.float32):
        observations, rewards, dones, infos = plain.step(action)
        after = np.array(
            [i.get("terminal_observation", o) for i, o in zip(infos, observations, strict=True)]
        )
        credit = 0.4 * (np.abs(before[:, 6]).clip(0, 3) - np.abs(after[:, 6]).clip(0, 3))
        charge = 0.01 * np.linalg.norm(after[:, :6], axis=1).clip(0, 3) ** 2
        expected = 2 * (rewards.clip(-5) + credit - charge)
        assert env.step(action)[1] == pytest.approx(expected, abs=1e-4)
        before, failures = observations, failures + dones.sum()
    assert failures


@pytest.mark.parametrize(
    ("steps", "expected"), [(10**5, (32, 128, 8)), (10**6, (128, 256, 4)), (10**7, (512, 1024, 2))]
)
def test_a_suites_recipe_suits_its_batches_to_the_budget(steps, expected):
    recipe = load_recipe("ppo-aided", total_steps=steps)
    assert (recipe.num_envs, recipe.own.batch_size, recipe.own.epochs) == expected
