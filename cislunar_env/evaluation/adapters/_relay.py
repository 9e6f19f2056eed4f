"""A stand-in for the environment, at the bottom of a copy of a user's wrappers.

It hands the wrappers the observations that a rollout brings, and takes the actions that come out of
them. So the wrappers' own code runs, and none of them can reach the simulator.
"""

import copy
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array
from stable_baselines3.common.vec_env import DummyVecEnv

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.envs import StationKeepingEnv, Task

Layer = Callable[[Any], Any]  # puts a fresh copy of one wrapper around an environment


class _ActionArrived(Exception):
    """A step has reached the relay before its next observation is known."""


class Relay(gymnasium.Env[Array, Array]):
    """One spacecraft. Its reward and its `info` hold NaN, since no policy may see them."""

    def __init__(self, like: StationKeepingEnv, info: dict[str, Any]) -> None:
        self.task, self._info = like.task, info
        self.observation_space, self.action_space = like.observation_space, like.action_space
        self.observation: Any = None
        self.action: Any = None

    def _take(self) -> Array:
        observation, self.observation = self.observation, None
        return observation

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Array, dict[str, Any]]:
        return self._take(), dict(self._info)

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if self.observation is None:
            self.action = np.array(action)
            raise _ActionArrived
        if not np.array_equal(action, self.action, equal_nan=True):
            raise InputError("a wrapper changes the action at random: leave it out of `Wrapped`")
        return self._take(), np.nan, False, False, dict(self._info)


def _copied(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _copied(entry) for key, entry in value.items()}
    return copy.copy(value) if isinstance(value, np.ndarray | list | deque) else value


def _throwaway(env: Any) -> Any:
    """These wrappers, with arrays and containers of their own, so that a step leaves no trace."""
    if not isinstance(env, gymnasium.Wrapper):
        return env
    twin = object.__new__(type(env))
    vars(twin).update(_copied(vars(env)), env=_throwaway(env.env))
    return twin


class RelayBatch(DummyVecEnv):
    """A batch of relays, each inside its own copy of some Gymnasium wrappers.

    Set `observations` and `starts` before `reset` or `step_wait`. Read `sent` after `step_async`.
    """

    observations: Array
    starts: Array
    sent: Array

    def __init__(self, task: Task, layers: Sequence[Layer], count: int) -> None:
        like = StationKeepingEnv(task)
        real_info = like.reset(seed=0)[1]
        info = {key: np.nan * np.ones(np.shape(value)) for key, value in real_info.items()}

        def build() -> Any:
            env = Relay(like, info | {"is_success": False})
            for layer in layers:
                env = layer(env)
            return env

        super().__init__([build] * count)
        self._bare = not layers

    def reset(self) -> Any:
        return self.step_wait()[0]

    def step_async(self, actions: Array) -> None:
        """A wrapper's `step` waits for the next observation, so a copy is stopped half-way."""
        self.actions = self.sent = actions
        if self._bare:
            return
        envs: Any = self.envs
        for env, action in zip(envs, actions, strict=True):
            try:
                _throwaway(env).step(copy.copy(action))
            except _ActionArrived:
                continue
            raise InputError(
                "a wrapper returns from its step without stepping the environment: leave it "
                "out of `Wrapped`"
            )
        self.sent = np.array([env.unwrapped.action for env in envs])

    def step_wait(self) -> Any:
        count, space = self.num_envs, self.observation_space
        seen: Any
        batch: Any
        if self._bare:
            seen = batch = self.observations.copy()
        else:
            seen = [self._seen(i) for i in range(count)]
            batch = create_empty_array(space, count)
            batch = concatenate(space, seen, batch)
        infos = [{"terminal_observation": seen[i]} if self.starts[i] else {} for i in range(count)]
        return batch, np.full(count, np.nan), self.starts.copy(), infos

    def _seen(self, i: int) -> Any:
        env: Any = self.envs[i]
        env.unwrapped.observation = self.observations[i].copy()
        try:
            return (env.reset() if self.starts[i] else env.step(self.actions[i]))[0]
        except _ActionArrived:
            raise InputError(
                "a wrapper takes several steps for one action, and every policy must decide at "
                "each step: lower the task's steps_per_revolution instead"
            ) from None
