"""What a policy is."""

import warnings
from abc import ABC, abstractmethod
from typing import Any, Protocol

import numpy as np
from gymnasium import ObservationWrapper
from gymnasium.vector import VectorObservationWrapper

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError, unknown
from cislunar_env.envs.controller_input import ControllerInput
from cislunar_env.envs.loading import task_of
from cislunar_env.envs.task import Task

#: What a policy carries between steps: named arrays, each with one entry for each environment.
Memory = dict[str, Array]

# What a policy is given: the observations and its own memory of them, also the Kalman estimate, or
# also the model. One that does not say is taken to have had everything.
TRACKS = OBSERVATION, ESTIMATE, MODEL = "observation", "estimate", "model"

_MISMATCH = 0.01  # relative: an observation that is further from its prediction starts an episode


class Policy(Protocol):
    """The protocol of a policy, which is anything with Stable-Baselines3's batched `predict`."""

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        """Choose the actions, and return them with the `state` for the next call.

        Args:
            observation: One observation, or a batch.
            state: What the last call returned, or None at first.
            episode_start: Whether each episode begins with this observation.
            deterministic: Whether to leave out any exploration noise.
        """


def track_of(policy: Any) -> str:
    """The `track` that a policy, a model or a function declares as an attribute."""
    track = getattr(policy, "track", MODEL)
    if not isinstance(track, str) or track not in TRACKS:
        raise unknown("track", str(track), TRACKS)
    return track


def task_for_policy(env: Any) -> Task:
    """The task of an environment, with a warning if a wrapper changes its observations.

    Args:
        env: A task, its name or any of its environments.

    Example:
        >>> task_for_policy(gymnasium.make("cislunar/Halo-v0")).config.name
        'halo'
    """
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


def _follows(task: Task, before: ControllerInput, now: ControllerInput) -> Array:
    """Whether each input can be the next one of the same episode."""
    model = task.model
    follows = model.next_nodes[before.nodes] == now.nodes
    follows &= (before.fix_ages + 1 - now.fix_ages) % task.scaled.fix_interval == 0
    turned_srp = before.srp @ [1, 1j] * np.exp(1j * model.sun_turns[before.nodes])
    follows &= np.abs(now.srp @ [1, 1j] - turned_srp) <= _MISMATCH * np.abs(turned_srp)
    if task.config.coast_is_predictable:
        missed = task.distance(now.deviations - model.fly(before.nodes, before.deviations))
        follows &= now.thrusting | (missed <= _MISMATCH * task.distance(before.deviations))
    return follows


class BatchPolicy(ABC):
    """The base class of a policy. Write `act`, and this class supplies `predict`.

    For a model-based controller, a `Law` in a `Pipeline` is less to write.

    Args:
        env: A task, its name or any of its environments.

    Example:
        >>> class Damper(BatchPolicy):
        ...     def act(self, observations, memory, starts):
        ...         return -observations[:, 3:6].clip(-1, 1)
        >>> actions, state = Damper("halo").predict(np.zeros((4, 21)))
        >>> actions.shape
        (4, 3)
    """

    method = "user's policy"  # how results describe it
    classical = False  # whether results count it among the controllers with nothing learned
    track = MODEL  # what it is given: "observation", "estimate" or "model"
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
        """Choose the actions, and return them with the `state` for the next call.

        Args:
            observation: One observation, or a batch.
            state: What the last call returned. Without it, a policy keeps its own memory for as
                long as each observation follows on from the last. That serves one environment, or
                one batch, at a time.
            episode_start: Whether each episode begins with this observation.
            deterministic: It is accepted for Stable-Baselines3, and has no effect.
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
        earlier, memory = self._unclaimed
        now = self.task.decode(batch)
        if len(earlier) == len(batch):
            fresh = ~_follows(self.task, self.task.decode(earlier), now)
        else:
            fresh = ~starts
        under_way = now.thrusting | (now.fix_ages > 0)
        if (fresh & ~starts & under_way).any():
            warnings.warn(
                "this policy has memory, and lost it in mid-episode, because the observation does "
                "not follow its last one: pass the state that predict returns to the next call",
                stacklevel=3,
            )
        starts = starts | fresh
        return {} if starts.all() else memory, starts

    def command(self, memory: Memory, actions: Array) -> None:  # noqa: B027
        """Tell the policy which actions were really taken, if they were not those that it chose.

        Call it after `predict`, whenever you add noise. A filter that is not told takes the noise
        for an error of navigation, and the policy then wastes fuel.

        Args:
            memory: The state that `predict` returned.
            actions: The task's actions, of shape (count, 3).
        """

    @abstractmethod
    def act(self, observations: Array, memory: Memory, starts: Array) -> Array:
        """Choose a batch of actions, of shape (count, 3).

        Args:
            observations: The task's observations, with one in each row.
            memory: Empty at first. Keep in it the arrays that must last from step to step.
            starts: Whether each episode begins with this observation.
        """
