"""What a policy is."""

import warnings
from abc import ABC, abstractmethod
from typing import Any, Protocol

import numpy as np
from gymnasium import ObservationWrapper
from gymnasium.vector import VectorObservationWrapper

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.envs.task import Task, task_of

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


def task_for_policy(env: Any) -> Task:
    """The task of `env`, with a warning if a wrapper changes what its observations mean."""
    layer = env
    while layer is not None:
        name = type(layer).__name__
        changes = isinstance(layer, ObservationWrapper | VectorObservationWrapper)
        if (changes and not name.startswith("Flatten")) or getattr(layer, "norm_obs", False):
            warnings.warn(
                f"{name} changes the observations, and this policy reads the task's own: fly it "
                "on the environment without that wrapper",
                stacklevel=3,
            )
        inner = getattr(layer, "__dict__", {})
        layer = inner.get("env", inner.get("venv"))
    return task_of(env)


def _follows(task: Task, before: Array, now: Array) -> Array:
    """Whether each observation can be the next one of the same episode."""
    model, rows = task.model, task.model.row(before)
    ages = (task.fix_age(before) + 1 - task.fix_age(now)) % task.scaled.fix_interval == 0
    sun = task.sunlight(before) @ [1, 1j] * np.exp(1j * model.sun_turns[rows])
    same_sun = np.abs(task.sunlight(now) @ [1, 1j] - sun) <= 0.01 * np.abs(sun)
    follows = (model.next_rows[rows] == model.row(now)) & ages & same_sun
    if not (
        task.config.operational or task.config.momentum_unload_m_s
    ):  # then a coast is exactly predictable
        missed = task.distance(task.deviation(now) - model.fly(rows, task.deviation(before)))
        follows &= task.thrusting(now) | (missed <= 0.01 * task.distance(task.deviation(before)))
    return follows


class BatchPolicy(ABC):
    """The base of a policy: write `act`, and this supplies `predict`.

    `env` is a task, its name or any of its environments.
    """

    method = "user's policy"  # how results describe it
    _unclaimed: tuple[Array, Memory] | None = None  # the last call, if it brought no state

    def __init__(self, env: Any) -> None:
        self.task = task_for_policy(env)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        """Act on one observation or a batch. Pass the returned `state` to the next call.

        With no `state`, a policy keeps its own memory for as long as each observation follows on
        from the last. That serves one environment, or one batch, at a time.
        """
        observation, size = np.asarray(observation), self.task.observation_size
        if observation.ndim not in (1, 2) or observation.shape[-1] != size:
            raise InputError(
                f"this policy takes observations of {size} numbers, got shape {observation.shape}"
            )
        batch = observation.reshape(-1, size)
        starts = np.zeros(len(batch), bool)
        if episode_start is not None:
            starts = np.asarray(episode_start, bool).reshape(len(batch))
        memory = state
        if state is None:
            memory, starts = self._recall(batch, starts)
        actions = self.act(batch, memory, starts)
        self._unclaimed = (batch.copy(), memory) if memory and state is None else None
        return actions[0] if observation.ndim == 1 else actions, memory or None

    def _recall(self, batch: Array, starts: Array) -> tuple[Memory, Array]:
        """The memory to go on with when the caller kept none, and the episodes that start anew."""
        if self._unclaimed is None or starts.all():
            return {}, np.ones(len(batch), bool)
        (before, memory), task = self._unclaimed, self.task
        fresh = ~_follows(task, before, batch) if len(before) == len(batch) else ~starts
        if (fresh & ~starts & (task.thrusting(batch) | (task.fix_age(batch) > 0))).any():
            warnings.warn(
                "this policy has memory, and lost it in mid-episode, because the observation does "
                "not follow its last one: pass the state that predict returns to the next call",
                stacklevel=3,
            )
        starts = starts | fresh
        return {} if starts.all() else memory, starts

    @abstractmethod
    def act(self, observations: Array, memory: Memory, starts: Array) -> Array:
        """A batch of actions. `starts` marks the episodes that begin with these observations.

        `memory` is empty at first. Keep in it whatever must last from one step to the next.
        """
