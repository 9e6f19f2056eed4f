"""A model behind wrappers must fly as it does in its own environment, or be refused."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecMonitor,
    VecNormalize,
)

from cislunar_env import InputError
from cislunar_env.baselines import SafetyFilter, SafetyWrapper
from cislunar_env.envs import StationKeepingEnv, StationKeepingVecEnv, load_task
from cislunar_env.evaluation import Wrapped, as_policy, evaluate

TASK = load_task("halo-ops", revolutions=0.5)


class Smoothed(gymnasium.Wrapper):
    """It has memory, changes the action in its own `step`, and reads the info for its reward."""

    def reset(self, **given):
        self.last = np.zeros(3)
        return super().reset(**given)

    def step(self, action):
        self.last += 0.5 * (action - self.last)
        seen, reward, failed, ended, info = super().step(self.last)
        return seen, reward - info["state"][0], failed, ended, info


def one(*layers):
    def build():
        env = StationKeepingEnv(TASK)
        for layer in layers:
            env = layer(env)
        return env

    return DummyVecEnv([build])


def stacked(env):
    return wrappers.FlattenObservation(wrappers.FrameStackObservation(env, 3))


STACKS = {
    "normalised": lambda: VecNormalize(StationKeepingVecEnv(TASK)),
    "frames": lambda: VecFrameStack(StationKeepingVecEnv(TASK), 4),
    "both": lambda: VecMonitor(VecFrameStack(VecNormalize(one()), 2)),
    "gymnasium's": lambda: one(wrappers.NormalizeObservation, stacked),
    "discrete": lambda: one(lambda env: wrappers.DiscretizeAction(env, 5)),
    "rescaled": lambda: one(lambda env: wrappers.RescaleAction(env, np.float32(-3), np.float32(3))),
    "own": lambda: VecNormalize(one(Smoothed)),
    "safe": lambda: one(SafetyWrapper),
}


def trained(envs):
    model = PPO("MlpPolicy", envs, n_steps=16, batch_size=16, n_epochs=1, seed=0).learn(16)
    model.policy.action_net.weight.data *= 60  # so that it burns
    return model


def in_its_own_environment(model, envs, seed):
    if normaliser := model.get_vec_normalize_env():
        normaliser.training = False
    if isinstance(envs, DummyVecEnv):
        envs.envs[0].set_wrapper_attr("update_running_mean", False)
    envs.seed(seed)
    seen, over = envs.reset(), [False]
    while not over[0]:
        seen, _, over, infos = envs.step(model.predict(seen, deterministic=True)[0])
    return infos[0]["delta_v_m_s"]


@pytest.mark.parametrize("stack", STACKS)
def test_a_model_flies_behind_the_wrappers_attached_to_it(stack):
    if stack == "discrete" and not hasattr(wrappers, "DiscretizeAction"):
        pytest.skip("this Gymnasium has no DiscretizeAction")
    model = trained(envs := STACKS[stack]())
    ours = evaluate(model, TASK, range(3)).delta_v_m_s
    theirs = [in_its_own_environment(model, envs, seed) for seed in range(3)]
    assert ours == pytest.approx(theirs, rel=1e-4) and ours.min() > 0
    assert "behind" in as_policy(model, TASK).method
    assert SafetyFilter(model, TASK).method.count("behind") == 2


@pytest.mark.parametrize(
    ("stack", "cause"),
    [
        ("normalised", "trained behind VecNormalize"),
        ("frames", "4 frames, as from VecFrameStack"),
        ("rescaled", "behind an action wrapper"),
    ],
)
def test_a_model_loaded_without_its_wrappers_is_refused_until_it_gets_them(tmp_path, stack, cause):
    model = trained(envs := STACKS[stack]())
    model.save(path := tmp_path / "model.zip")
    with pytest.raises(InputError, match=cause):
        evaluate(PPO.load(path), TASK, range(2))
    expected = evaluate(model, TASK, range(2)).score_m_s
    for mended in (PPO.load(path, env=envs), Wrapped(PPO.load(path), envs)):
        assert np.array_equal(evaluate(mended, TASK, range(2)).score_m_s, expected)


def test_lost_statistics_are_noticed_and_a_plain_model_is_left_alone(tmp_path):
    trained(STACKS["normalised"]()).save(path := tmp_path / "model.zip")
    with pytest.raises(InputError, match="lacks the statistics"):
        as_policy(PPO.load(path, env=STACKS["normalised"]()), TASK)
    with pytest.warns(UserWarning, match="will fly without it"):
        as_policy(PPO.load(path, env=one()), TASK)
    for envs in (one(), VecNormalize(one(), norm_obs=False)):
        SAC("MlpPolicy", envs, buffer_size=50).learn(4).save(path)
        assert as_policy(plain := SAC.load(path), TASK) is plain
    SAC("MlpPolicy", VecNormalize(one()), buffer_size=50).learn(4).save(path)
    with pytest.raises(InputError, match="VecNormalize"):
        as_policy(SAC.load(path), TASK)


@pytest.mark.parametrize("mode", ["sync", "vector_entry_point"])
def test_a_network_flies_behind_gymnasiums_vector_wrappers(mode):
    envs = gymnasium.make_vec("cislunar/HaloOps-v0", 3, mode, revolutions=0.5)
    normaliser = wrappers.vector.NormalizeObservation(wrappers.vector.RecordEpisodeStatistics(envs))
    envs = wrappers.vector.RescaleAction(normaliser, np.float32(-4), np.float32(4))
    envs.reset(seed=9)
    for _ in range(20):
        envs.step(np.zeros((3, 3), np.float32))
    torch.manual_seed(0)
    network = torch.nn.Linear(24, 3)
    ours = evaluate(Wrapped(network, envs), TASK, range(3)).delta_v_m_s
    normaliser.update_running_mean = False
    seen, spent, flying = envs.reset(seed=0)[0], np.zeros(3), np.ones(3, bool)
    while flying.any():
        actions = network(torch.tensor(seen, dtype=torch.float32)).detach().numpy()
        seen, _, failed, ended, info = envs.step(actions)
        over = flying & (failed | ended)
        spent[over], flying = info["delta_v_m_s"][over] if over.any() else 0, flying & ~over
    assert ours == pytest.approx(spent, rel=1e-4) and ours.min() > 0


class Peeking(gymnasium.Wrapper):
    def step(self, action):
        seen, *rest, info = super().step(action)
        return seen + info["state"][0], *rest, info


@pytest.mark.parametrize(
    ("wrap", "cause"),
    [
        (Peeking, "the reward or the info"),
        (lambda env: wrappers.MaxAndSkipObservation(env, 2), "several steps for one action"),
    ],
)
def test_a_wrapper_that_would_change_the_task_is_refused(wrap, cause):
    policy = Wrapped(lambda observation: np.zeros(3), wrap(StationKeepingEnv(TASK)))
    with pytest.raises(InputError, match=cause):
        evaluate(policy, TASK, range(2))


def test_a_users_vec_env_wrapper_with_annotations_is_copied():
    class Halved(VecEnvWrapper):
        factor: float = 0.5

        def reset(self):
            return self.factor * self.venv.reset()

        def step_wait(self):
            observations, *rest = self.venv.step_wait()
            return self.factor * observations, *rest

    seen = []
    policy = Wrapped(lambda x: seen.append(x) or np.zeros(3), Halved(StationKeepingVecEnv("halo")))
    policy.predict(np.ones(21, np.float32))
    assert seen[0] == pytest.approx(0.5)
