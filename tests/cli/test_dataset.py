"""`cislunar dataset`, as Minari reads what it writes."""

import sys
from pathlib import Path

import minari
import numpy as np
import pytest

from cislunar_env.agents import load_policy
from cislunar_env.envs import StationKeepingVectorEnv, load_task
from cislunar_env.evaluation import SEED_RANGES, evaluate
from cislunar_env.studies.dataset import flown_episodes

SHORT = "--task", "halo-ops", "--set", "revolutions=2", "--workers", 1, "--json"
pytestmark = pytest.mark.filterwarnings("ignore:.*is flown as")


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "minari"))


def test_minari_recovers_the_environment_and_it_replays_each_episode(cislunar):
    facts = cislunar("dataset", "lqg", *SHORT, "--episodes", 4, "--kind", "mixed").json
    dataset = minari.load_dataset("cislunar/halo-ops/lqg-mixed-v0")
    env, returns = dataset.recover_environment(), []
    seeds = [int(own["seed"]) for own in dataset.storage.get_episode_metadata(range(4))]
    assert all(seed in SEED_RANGES["training"] for seed in seeds)
    for seed, episode in zip(seeds, dataset, strict=True):
        first, _ = env.reset(seed=seed)
        seen, rewards, failed, ended, _ = zip(*map(env.step, episode.actions), strict=True)
        assert (episode.observations == [first, *seen]).all() and (episode.rewards == rewards).all()
        assert (episode.terminations == failed).all() and (episode.truncations == ended).all()
        returns.append(episode.rewards.sum())
    assert min(returns[::2]) > np.mean(returns[1::2])
    assert dataset.storage.metadata["cislunar"]["task"]["revolutions"] == 2
    assert facts["steps"] == dataset.total_steps == 4 * 128
    assert 0.9 < minari.get_normalized_score(dataset, np.mean(returns)) < 1.01


def test_a_filter_that_is_told_of_the_noise_spends_far_less():
    task = load_task("halo-ops", revolutions=4)
    policy, noise = load_policy("mpc", task), np.random.default_rng(0).normal(0, 0.2, (256, 8, 3))
    told = np.mean(
        [-own.rewards.sum() for own in flown_episodes(policy, task, range(8), [0.2] * 8)]
    )
    envs, state, untold = StationKeepingVectorEnv(8, task), None, 0.0
    observations, _ = envs.reset(seed=0)
    for added in noise:
        actions, state = policy.predict(observations, state)
        observations, rewards, *_ = envs.step(actions + added)
        untold -= rewards.mean()
    assert told < 0.7 * untold


@pytest.mark.long
def test_a_policy_that_is_cloned_from_it_holds_the_orbit(cislunar):
    assert cislunar("dataset", "floquet-lqr", *SHORT, "--episodes", 64).status == 0
    task, episodes = (
        load_task("halo-ops"),
        minari.load_dataset("cislunar/halo-ops/floquet-lqr-expert-v0"),
    )
    parts = task.observation_parts

    def features(observations):
        turns = 2 * np.pi * task.phase(observations)[..., None] * np.arange(4)
        waves = np.concatenate([np.cos(turns), np.sin(turns)], axis=-1)
        products = observations[..., parts["deviation"], None] * waves[..., None, :]
        return products.reshape(*observations.shape[:-1], -1)

    inputs = np.concatenate([features(episode.observations[:-1]) for episode in episodes])
    thrusts = np.concatenate([task.thrust_from_action(episode.actions) for episode in episodes])
    weights = np.linalg.lstsq(inputs, thrusts)[0]
    flown = evaluate(lambda seen: task.action_from_thrust(features(seen) @ weights), task, range(8))
    assert flown.is_success.all()


def test_nothing_is_overwritten_and_mistakes_are_named(cislunar, monkeypatch):
    command = "dataset", "coast", *SHORT, "--episodes", 1
    assert cislunar(*command, "--out", "here").status == 0
    assert Path("here/cislunar/halo-ops/coast-expert-v0/data/metadata.json").is_file()
    assert cislunar(*command, "--out", "here").refused("never overwritten")
    assert cislunar(*command, "--id", "../up").refused("not a Minari id")
    assert cislunar(*command, "--noise", 0.2).refused("--kind noisy")
    assert cislunar(*command, "--kind", "noisey").refused("'noisy'")
    monkeypatch.setitem(sys.modules, "minari", None)
    assert cislunar(*command).refused('pip install -c constraints.txt ".[minari]"')
