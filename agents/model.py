"""The Stable-Baselines3 model of a recipe, and the environment that it trains on."""

import math
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from cislunar_env._arrays import Array
from cislunar_env.agents._fast_ppo import FastPPO
from cislunar_env.agents._harness import Harness
from cislunar_env.agents.agent import Layers
from cislunar_env.agents.recipe import Recipe
from cislunar_env.control import Memory
from cislunar_env.envs import StationKeepingVecEnv, Task
from cislunar_env.evaluation.seeds import training_seeds


class TrainingEnv(VecEnvWrapper):
    """The task as the network meets it: inside its harness, with the recipe's aids and scale."""

    def __init__(self, task: Task, recipe: Recipe) -> None:
        overrides: dict[str, Any] = recipe.env
        self.inner = StationKeepingVecEnv(task, recipe.num_envs, **overrides)
        super().__init__(self.inner)
        self._harness, self._reward_scale = Harness(task, recipe.design), recipe.reward_scale
        self.memory: Memory = {}

    def _inputs(self, observations: Array, starts: Array) -> Array:
        inputs = self._harness.inputs(observations, self.memory, starts)
        self.memory.update(observations=observations, inputs=inputs, starts=starts)
        return inputs

    def reset(self) -> Array:
        return self._inputs(self.inner.reset(), np.ones(self.num_envs, bool))

    def step_async(self, actions: Array) -> None:
        memory = self.memory
        seen = memory["observations"], memory["inputs"]
        self.inner.step_async(self._harness.actions(actions, *seen, memory, memory["starts"]))

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.inner.step_wait()
        if dones.any():
            # The filter has moved on to the next episode, so a last observation gets a fresh one.
            ended = [infos[i] for i in np.flatnonzero(dones)]
            last = np.array([info["terminal_observation"] for info in ended])
            for info, inputs in zip(
                ended, self._harness.inputs(last, {}, dones[dones]), strict=True
            ):
                info["terminal_observation"] = inputs
        return (
            self._inputs(np.asarray(observations), dones),
            rewards * self._reward_scale,
            dones,
            infos,
        )


class _FallingRate:
    """By the model's own step count, since each stage is a `learn` of its own."""

    def __init__(self, recipe: Recipe) -> None:
        self._ends = recipe.learning_rate, recipe.final_learning_rate
        self._total, self.model = recipe.stages * recipe.stage_steps, None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"model": None}

    def __call__(self, _: float) -> float:
        (first, last), steps = self._ends, getattr(self.model, "num_timesteps", 0)
        return first + steps / self._total * (last - first)


def build_model(env: TrainingEnv, recipe: Recipe, seed: int, ppo: type[PPO] = FastPPO) -> Any:
    """A fresh model. Its learning rate falls linearly with the model's own step count."""
    learning_rate = _FallingRate(recipe)
    model: Any
    horizon_steps = recipe.horizon_revolutions * env.inner.task.config.steps_per_revolution
    network: dict[str, Any] = {"net_arch": list(recipe.hidden), "optimizer_kwargs": {"fused": True}}
    shared: dict[str, Any] = {
        "env": env,
        "learning_rate": learning_rate,
        "batch_size": recipe.batch_size,
        "gamma": max(0.0, 1 - 1 / horizon_steps),
        "policy_kwargs": network,
        "seed": seed,
        "device": "cpu",
    }
    if recipe.algorithm == "ppo":
        network["log_std_init"] = math.log(recipe.noise)
        network["optimizer_kwargs"]["eps"] = 1e-5  # Stable-Baselines3's own choice for PPO
        model = ppo(
            "MlpPolicy",
            n_steps=recipe.rollout_steps,
            n_epochs=recipe.epochs,
            gae_lambda=recipe.gae_lambda,
            clip_range=recipe.clip_range,
            **shared,
        )
    else:
        shared |= {
            "buffer_size": recipe.buffer_size,
            "learning_starts": recipe.learning_starts,
            "gradient_steps": recipe.gradient_steps,
            "tau": recipe.target_update,
        }
        if recipe.algorithm == "sac":
            # The entropy of a Gaussian with the recipe's noise on each axis.
            entropy = 3 * math.log(recipe.noise * math.sqrt(2 * math.pi * math.e))
            model = SAC("MlpPolicy", ent_coef="auto_0.01", target_entropy=entropy, **shared)
        else:
            noise = NormalActionNoise(np.zeros(3), np.full(3, recipe.noise))
            shared |= {"target_policy_noise": recipe.noise, "target_noise_clip": 2 * recipe.noise}
            model = TD3("MlpPolicy", action_noise=noise, **shared)
    learning_rate.model = model
    env.seed(training_seeds(seed))
    return model


def actor_network(model: Any) -> torch.nn.Sequential:
    """The model's own modules that map inputs to the mean action, as one network."""
    if isinstance(model, PPO):
        return torch.nn.Sequential(*model.policy.mlp_extractor.policy_net, model.policy.action_net)
    if isinstance(model, SAC):
        return torch.nn.Sequential(*model.actor.latent_pi, model.actor.mu, torch.nn.Tanh())
    return model.actor.mu


def actor_layers(model: Any) -> Layers:
    linear = [module for module in actor_network(model) if isinstance(module, torch.nn.Linear)]
    return [(m.weight.detach().numpy().copy(), m.bias.detach().numpy().copy()) for m in linear]
