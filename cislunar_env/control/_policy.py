"""What a policy is."""

from abc import ABC, abstractmethod
from typing import Any, Protocol

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.envs.task import task_of

# What a stateful policy carries between steps: named arrays, each with one row per environment.
Memory = dict[str, Array]


class Policy(Protocol):
    """Anything with Stable-Baselines3's batched `predict`."""

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        """The actions, and the `state` to pass to the next call."""


class BatchPolicy(ABC):
    """The base of a policy: write `act`, and this supplies `predict`.

    `env` is a task, its name or any of its environments.
    """

    method = "user's policy"  # how results describe it

    def __init__(self, env: Any) -> None:
        self.task = task_of(env)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        """Act on one observation or a batch. Pass the returned `state` to the next call."""
        observation, size = np.asarray(observation), self.task.observation_size
        if observation.ndim not in (1, 2) or observation.shape[-1] != size:
            raise InputError(
                f"this policy takes observations of {size} numbers, got shape {observation.shape}"
            )
        batch = observation.reshape(-1, size)
        if state is None:
            state, starts = {}, np.ones(len(batch), bool)
        elif episode_start is None:
            starts = np.zeros(len(batch), bool)
        else:
            starts = np.asarray(episode_start, bool).reshape(len(batch))
        actions = self.act(batch, state, starts)
        return actions[0] if observation.ndim == 1 else actions, state or None

    @abstractmethod
    def act(self, observations: Array, memory: Memory, starts: Array) -> Array:
        """A batch of actions. `starts` marks the episodes that begin with these observations.

        `memory` is empty at first. Keep in it whatever must last from one step to the next.
        """
