"""The Stable-Baselines3 model of a recipe, and the environment that it trains on."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.vec_env import VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from cislunar_env._arrays import Array
from cislunar_env.agents.recipe import Recipe
from cislunar_env.agents.sb3._rewards import LearnersReward
from cislunar_env.agents.sb3.actor import Actor
from cislunar_env.agents.sb3.families import SB3Algorithm
from cislunar_env.control import Memory, Pipeline
from cislunar_env.envs import StationKeepingVecEnv, Task
from cislunar_env.envs.records import OBSERVATION_LIMIT
from cislunar_env.evaluation.seeds import training_seeds


class TrainingEnv(VecEnvWrapper):
    """The task as the network meets it: between the two halves of its agent's pipeline, with the
    recipe's aids and its own use of the rewards. A checkpoint stores `memory`."""

    def __init__(self, task: Task, recipe: Recipe) -> None:
        self.inner = StationKeepingVecEnv(recipe.training_tasks(task)[0], recipe.num_envs)
        self._actor = Actor(task, recipe.design)
        super().__init__(
            self.inner, Box(-OBSERVATION_LIMIT, OBSERVATION_LIMIT, self._actor.view.odd.shape)
        )
        self._pipeline = Pipeline(*self._actor.pipeline_parts())
        self._reward = LearnersReward(task, recipe.own)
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
        observations = reached = np.asarray(observations)
        ended = [infos[i] for i in np.flatnonzero(dones)]
        if ended and self._reward.reads_observations:
            reached = observations.copy()
            reached[dones] = [info["terminal_observation"] for info in ended]
        rewards = self._reward(rewards, self.memory["observations"], reached)
        if ended:
            self._rewrite_last_observations(ended)
        return self._inputs(observations, dones), rewards, dones, infos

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
        self._total_steps = recipe.round_ends[-1]
        self.model = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"model": None}

    def __call__(self, _: float) -> float:
        steps = getattr(self.model, "num_timesteps", 0)
        return self._first + steps / self._total_steps * (self._last - self._first)


def record_of(recipe: Recipe) -> SB3Algorithm:
    if not isinstance(recipe.record, SB3Algorithm):
        raise TypeError(f"{recipe.algorithm} is not an algorithm of Stable-Baselines3")
    return recipe.record


def build_model(env: TrainingEnv, recipe: Recipe, seed: int) -> Any:
    """A fresh model. Its learning rate falls linearly with the model's own step count."""
    learning_rate, own = _FallingRate(recipe), recipe.own
    horizon_steps = own.horizon_revolutions * env.inner.task.config.steps_per_revolution
    shared: dict[str, Any] = {
        "env": env,
        "learning_rate": learning_rate,
        "batch_size": own.batch_size,
        "gamma": max(0.0, 1 - 1 / horizon_steps) if own.discount is None else own.discount,
        "policy_kwargs": {"net_arch": list(recipe.hidden), "optimizer_kwargs": {"fused": True}},
        "seed": seed,
        "device": "cpu",
    }
    model = record_of(recipe).model(own, shared)
    learning_rate.model = model
    env.seed(training_seeds(seed))
    return model
