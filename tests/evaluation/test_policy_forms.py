"""A policy flies as it does in its author's own loop, or its author is told."""

import io

import gymnasium
import numpy as np
import pytest
import torch
from sb3_contrib.common.wrappers import TimeFeatureWrapper
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from cislunar_env import InputError
from cislunar_env.agents import load_policy
from cislunar_env.envs import StationKeepingEnv, StationKeepingVecEnv, load_task
from cislunar_env.evaluation import Controller, Wrapped, as_policy, evaluate

TASK = load_task("halo-ops", revolutions=0.5)
SIZE, SEEDS = TASK.observation_size, range(3)


def by_hand(decide, wrap=lambda env: env):
    """The delta-v of each episode, in a plain Gymnasium loop."""
    env, spent = wrap(StationKeepingEnv(TASK)), []
    for seed in SEEDS:
        (seen, _), memory, over = env.reset(seed=seed), None, False
        while not over:
            with torch.no_grad():
                action, memory = decide(seen, memory)
            seen, _, failed, ended, info = env.step(action)
            over = failed or ended
        spent.append(float(info["delta_v_m_s"]))
    assert min(spent) > 0
    return pytest.approx(spent, rel=1e-4)


def by_product(policy):
    return evaluate(as_policy(policy, TASK), TASK, SEEDS).delta_v_m_s.tolist()


def network(size=SIZE):
    torch.manual_seed(0)
    return torch.nn.Sequential(torch.nn.Linear(size, 3), torch.nn.Tanh())


class Recurrent(torch.nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.cell = torch.nn.GRUCell(SIZE, 3)

    def forward(self, observation, memory=None):
        memory = self.cell(observation, memory)
        return memory, memory


def test_a_recurrent_module_keeps_its_memory_for_one_episode():
    module = Recurrent()

    def decide(seen, memory):
        action, memory = module(torch.tensor(seen)[None], memory)
        return action[0].numpy(), memory

    assert by_product(module) == by_hand(decide)
    assert by_product(module) != by_hand(lambda seen, _: decide(seen, None))


def test_a_module_that_hides_its_memory_is_told_the_line_to_write():
    class Hidden(Recurrent):
        memory = None

        def forward(self, observation):
            self.memory = self.cell(observation, self.memory)
            return self.memory

    with pytest.warns(UserWarning, match="def policy.observation, memory=None"):
        by_product(Hidden())


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("how", ["trace", "script"])
def test_torchscript_flies_as_its_module(how):
    module = network()
    example = [torch.zeros(1, SIZE)] * (how == "trace")
    frozen = getattr(torch.jit, how)(module, *example)
    assert by_product(frozen) == by_hand(lambda seen, _: (module(torch.tensor(seen)).numpy(), None))


def test_a_module_behind_numpy_to_torch_flies_as_in_its_own_loop():
    pytest.importorskip("numpy", minversion="2.1")  # as that wrapper needs
    module, wrap = network(), gymnasium.wrappers.NumpyToTorch
    policy = Wrapped(module, wrap(StationKeepingEnv(TASK)))
    assert by_product(policy) == by_hand(lambda seen, _: (module(seen), None), wrap)


def as_dict(env):
    parts = {"near": slice(6), "rest": slice(6, None)}
    boxes = {
        key: gymnasium.spaces.Box(-1e3, 1e3, (len(range(SIZE)[at]),)) for key, at in parts.items()
    }
    return gymnasium.wrappers.TransformObservation(
        env, lambda seen: {key: seen[at] for key, at in parts.items()}, gymnasium.spaces.Dict(boxes)
    )


def test_a_module_of_dict_observations_flies_as_in_its_own_loop():
    class OfDict(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = network()

        def forward(self, observation):
            return self.layers(torch.cat([observation["near"], observation["rest"]], -1))

    def decide(seen, _):
        return module({key: torch.tensor(part) for key, part in seen.items()}).numpy(), None

    module = OfDict()
    assert by_product(Wrapped(module, as_dict(StationKeepingEnv(TASK)))) == by_hand(decide, as_dict)


@pytest.mark.parametrize("wrap", [as_dict, lambda env: TimeFeatureWrapper(env, max_steps=32)])
def test_a_model_behind_a_dict_or_a_time_feature_flies_as_in_its_own_loop(wrap):
    kind = "MultiInputPolicy" if wrap is as_dict else "MlpPolicy"
    model = PPO(kind, wrap(StationKeepingEnv(TASK)), seed=0, device="cpu")
    model.policy.action_net.weight.data *= 100
    expected = by_hand(lambda seen, _: model.predict(seen, deterministic=True), wrap)
    assert by_product(model) == expected


@pytest.mark.parametrize("change", [{"corridor_km": 900.0}, {"u_max_m_s2": 1e-4}])
def test_a_model_from_another_corridor_or_thruster_brings_a_warning(change):
    model = PPO("MlpPolicy", StationKeepingEnv(TASK, **change), device="cpu")
    with pytest.warns(UserWarning, match=f"differs in {next(iter(change))}"):
        by_product(model)


def test_an_off_policy_model_without_its_statistics_brings_a_warning():
    envs = VecNormalize(StationKeepingVecEnv(TASK, 4))
    SAC("MlpPolicy", envs, learning_starts=99, buffer_size=99).learn(40).save(file := io.BytesIO())
    file.seek(0)
    with pytest.warns(UserWarning, match="without VecNormalize"):
        by_product(SAC.load(file, env=StationKeepingEnv(TASK)))


def test_a_fresh_normaliser_brings_a_warning_even_after_a_reset():
    envs = VecNormalize(DummyVecEnv([lambda: StationKeepingEnv(TASK)]))
    envs.reset()
    with pytest.warns(UserWarning, match="has seen only 1 observations"):
        by_product(PPO("MlpPolicy", envs, device="cpu"))


def test_a_function_that_could_mean_a_thrust_or_an_action_is_asked_which():
    def steady(x):
        return [0.5, 0, 0]

    with pytest.warns(UserWarning, match='takes="reading"'):
        as_thrust = by_product(steady)
    assert as_thrust == by_product(Controller(steady, TASK, takes="reading"))
    as_action = by_product(Controller(steady, TASK, takes="observation"))
    assert as_action == by_hand(lambda seen, _: (np.array(steady(seen)), None))
    assert as_action != as_thrust
    with pytest.raises(InputError, match="form of argument"):
        Controller(steady, TASK, takes="state")


def test_a_family_warns_of_its_training_orbits_unless_a_split_is_named(recwarn):
    short = {"revolutions": 1}
    coast = load_policy("coast", "halo-family")
    for split in ("train", "test"):
        evaluate(coast, load_task("halo-family", split=split, **short), range(2))
    assert not recwarn
    with pytest.warns(UserWarning, match='split="test"'):
        evaluate(coast, load_task("halo-family", **short), range(2))
