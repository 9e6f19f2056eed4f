from unittest import mock

import numpy as np
import pytest
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO

from cislunar_env.agents._network_kernels import add_and_squash
from cislunar_env.agents.recipe import load_recipe
from cislunar_env.agents.sb3._fast_ppo import FastPPO
from cislunar_env.agents.sb3._fast_recurrent import FastRecurrentPPO
from cislunar_env.agents.sb3.model import TrainingEnv, build_model
from cislunar_env.envs import load_task


def trained(recipe, kind):
    with mock.patch("cislunar_env.agents.sb3._fast_ppo.FastPPO", kind):
        model = build_model(TrainingEnv(load_task(recipe.task), recipe), recipe, 3)
    assert type(model) is kind
    return model.learn(2 * recipe.update_steps)


def test_it_takes_the_steps_that_stock_ppo_takes(tiny):
    recipe = load_recipe(tiny, hidden=[16, 16])
    ours, stock = (trained(recipe, kind).policy.state_dict() for kind in (FastPPO, PPO))
    fresh = build_model(TrainingEnv(load_task(recipe.task), recipe), recipe, 3).policy.state_dict()
    for name, expected in stock.items():
        assert (ours[name] - expected).abs().max() < 0.01 * (fresh[name] - expected).abs().max()


def test_stock_ppo_loads_what_it_saves(tiny, tmp_path):
    (model := trained(load_recipe(tiny), FastPPO)).save(tmp_path / "model.zip")
    seen, loaded = np.linspace(-1, 1, 21), PPO.load(tmp_path / "model.zip")
    assert np.array_equal(*(m.predict(seen, deterministic=True)[0] for m in (model, loaded)))


def test_its_tanh_is_right_to_single_precision():
    x = np.linspace(-30, 30, 60_000, dtype=np.float32).reshape(-1, 3)
    expected = np.tanh(x + np.array([0.5, 0, -1]))
    add_and_squash(x, np.array([0.5, 0, -1], np.float32))
    assert x == pytest.approx(expected, abs=1e-6)


def test_its_recurrent_form_takes_the_steps_of_the_librarys_across_the_ends_of_episodes():
    settings = {"num_envs": 6, "batch_size": 50, "env": {"revolutions": 0.3}, "total_steps": 1000}
    recipe = load_recipe("recurrent-ppo", task="halo", **settings)

    def built(kind):
        with mock.patch("cislunar_env.agents.sb3._fast_recurrent.FastRecurrentPPO", kind):
            model = build_model(TrainingEnv(load_task("halo"), recipe), recipe, 3)
        assert type(model) is kind
        return model

    ours, stock = (
        built(k).learn(2 * recipe.update_steps) for k in (FastRecurrentPPO, RecurrentPPO)
    )
    assert ours.rollout_buffer.episode_starts.sum() >= 6
    fresh, ours = built(RecurrentPPO).policy.state_dict(), ours.policy.state_dict()
    for name, expected in stock.policy.state_dict().items():
        assert (ours[name] - expected).abs().max() < 0.01 * (fresh[name] - expected).abs().max()
