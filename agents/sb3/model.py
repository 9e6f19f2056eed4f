"""The Stable-Baselines3 model of a recipe, and the environment that it trains on."""

import math
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from cislunar_env._arrays import Array
from cislunar_env.agents._network import Layers
from cislunar_env.agents.recipe import Recipe
from cislunar_env.agents.sb3._fast_ppo import FastPPO
from cislunar_env.agents.sb3.actor import Actor
from cislunar_env.control import Memory, Pipeline
from cislunar_env.envs import StationKeepingVecEnv, Task
from cislunar_env.envs.records import OBSERVATION_LIMIT
from cislunar_env.evaluation.seeds import training_seeds


class TrainingEnv(VecEnvWrapper):
    """The task as the network meets it: between the two halves of its agent's pipeline, with the
    recipe's aids and its scale of rewards. A checkpoint stores `memory`."""

    def __init__(self, task: Task, recipe: Recipe) -> None:
        self.inner = StationKeepingVecEnv(recipe.training_tasks(task)[0], recipe.num_envs)
        self._actor = Actor(task, recipe.design)
        super().__init__(
            self.inner, Box(-OBSERVATION_LIMIT, OBSERVATION_LIMIT, self._actor.view.odd.shape)
        )
        self._pipeline = Pipeline(*self._actor.pipeline_parts())
        self._reward_scale = recipe.reward_scale
        self.memory: Memory = {}

    def _inputs(self, observations: Array, starts: Array) -> Array:
        self._estimate = self._pipeline.observe(observations, self.memory, starts)
        inputs = self._actor.inputs(self._estimate, self.memory, starts)
        self.memory.update(observations=observations, inputs=inputs, starts=starts)
        return inputs

    def restore_memory(self, memory: Memory) -> None:
        self.memory = memory
        inputs = self._pipeline.task.decode(memory["observations"])
        self._estimate = self._pipeline.estimator.estimate(inputs, memory)

    def reset(self) -> Array:
        return self._inputs(self.inner.reset(), np.ones(self.num_envs, bool))

    def step_async(self, actions: Array) -> None:
        step = self._estimate, self.memory, self.memory["starts"]
        decision = self._actor.decision(actions, self.memory["inputs"], *step)
        self.inner.step_async(self._pipeline.actuate(decision, *step))

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.inner.step_wait()
        if dones.any():
            self._rewrite_last_observations([infos[i] for i in np.flatnonzero(dones)])
        inputs = self._inputs(np.asarray(observations), dones)
        return inputs, rewards * self._reward_scale, dones, infos

    def _rewrite_last_observations(self, infos: list[dict[str, Any]]) -> None:
        """The filter has moved on to the next episode, so these get a fresh one."""
        last = np.array([info["terminal_observation"] for info in infos])
        memory: Memory = {}
        estimate = self._pipeline.observe(last, memory, starts := np.ones(len(last), bool))
        for info, inputs in zip(infos, self._actor.inputs(estimate, memory, starts), strict=True):
            info["terminal_observation"] = inputs


class _FallingRate:
    """By the model's own step count, since each round is a `learn` of its own."""

    def __init__(self, recipe: Recipe) -> None:
        self._first, self._last = recipe.learning_rate, recipe.final_learning_rate
        self._total_steps = recipe.rounds * recipe.round_steps
        self.model = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"model": None}

    def __call__(self, _: float) -> float:
        steps = getattr(self.model, "num_timesteps", 0)
        return self._first + steps / self._total_steps * (self._last - self._first)


def _on_policy_model(kind: type[PPO], recipe: Recipe, shared: dict[str, Any]) -> PPO:
    network = shared["policy_kwargs"]
    network["log_std_init"] = math.log(recipe.noise)
    network["optimizer_kwargs"]["eps"] = 1e-5  # Stable-Baselines3's own choice for PPO
    return kind(
        "MlpPolicy",
        n_steps=recipe.rollout_steps,
        n_epochs=recipe.epochs,
        gae_lambda=recipe.gae_lambda,
        clip_range=recipe.clip_range,
        **shared,
    )


def _off_policy_model(recipe: Recipe, shared: dict[str, Any]) -> SAC | TD3:
    shared = shared | {
        "buffer_size": recipe.buffer_size,
        "learning_starts": recipe.learning_starts,
        "gradient_steps": recipe.gradient_steps,
        "tau": recipe.target_update,
    }
    if recipe.algorithm == "sac":
        return SAC(
            "MlpPolicy", ent_coef="auto_0.01", target_entropy=_entropy(recipe.noise), **shared
        )
    model = TD3("MlpPolicy", **shared)
    hold_noise(model, recipe.noise)
    return model


def _entropy(noise: float) -> float:
    """Of a Gaussian action with this standard deviation on each axis."""
    return 3 * math.log(noise * math.sqrt(2 * math.pi * math.e))


def hold_noise(model: PPO | SAC | TD3, noise: float) -> None:
    """Explore with this standard deviation from now on. SAC aims for its entropy."""
    if isinstance(model, PPO):
        model.policy.log_std.requires_grad_(False).fill_(math.log(noise))
    elif isinstance(model, SAC):
        model.target_entropy = _entropy(noise)
    else:
        model.action_noise = NormalActionNoise(np.zeros(3), np.full(3, noise))
        model.target_policy_noise, model.target_noise_clip = noise, 2 * noise


def build_model(env: TrainingEnv, recipe: Recipe, seed: int, ppo: type[PPO] = FastPPO) -> Any:
    """A fresh model. Its learning rate falls linearly with the model's own step count."""
    learning_rate = _FallingRate(recipe)
    horizon_steps = recipe.horizon_revolutions * env.inner.task.config.steps_per_revolution
    shared: dict[str, Any] = {
        "env": env,
        "learning_rate": learning_rate,
        "batch_size": recipe.batch_size,
        "gamma": max(0.0, 1 - 1 / horizon_steps),
        "policy_kwargs": {"net_arch": list(recipe.hidden), "optimizer_kwargs": {"fused": True}},
        "seed": seed,
        "device": "cpu",
    }
    model: Any
    if recipe.algorithm == "ppo":
        model = _on_policy_model(ppo, recipe, shared)
    else:
        model = _off_policy_model(recipe, shared)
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
