"""From what a user has, such as a model, a network, a function or a class, to a policy."""

import contextlib
import functools
import importlib
import inspect
from typing import Any

import numpy as np

from cislunar_env._arrays import Array, actions_and_state, untensored
from cislunar_env._errors import InputError
from cislunar_env.control import (
    BatchPolicy,
    Law,
    Memory,
    Pipeline,
    Policy,
    filter_if_needed,
    track_of,
)
from cislunar_env.envs import StationKeepingEnv, Task
from cislunar_env.envs.loading import task_of
from cislunar_env.evaluation.adapters._actor import UsersActor
from cislunar_env.evaluation.adapters._controller import Controller
from cislunar_env.evaluation.adapters._expectations import (
    check_expectations,
    check_same_task,
    check_statistics,
    is_stable_baselines3,
    task_behind,
    warn_of_other_task,
)
from cislunar_env.evaluation.adapters._networks import each_part, is_network


class Wrapped(BatchPolicy):
    """A model together with the observation and action wrappers that it was trained behind.

    The wrappers are copied, and their running statistics are frozen. They get the observations and
    the model's actions, and never the reward or the `info`.

    Args:
        model: Anything with Stable-Baselines3's `predict`, a `torch.nn.Module`, an ONNX Runtime
            session, or a function from one observation to one action.
        env: An environment with those wrappers: single, vector or a Stable-Baselines3 `VecEnv`.
        task: The task to fly, if `env` cannot tell it or has another.

    Example:
        >>> env = gymnasium.wrappers.FrameStackObservation(gymnasium.make("cislunar/Halo-v0"), 4)
        >>> policy = Wrapped(lambda observations: -observations[-1, 3:6], env)
    """

    def __init__(self, model: Any, env: Any, task: Any = None) -> None:
        from cislunar_env.evaluation.adapters._wrapper_stack import read_wrappers  # it loads torch

        super().__init__(task_of(task) if task else task_behind(env))
        self._model, self._stack = model, read_wrappers(env)
        self._actor = None if hasattr(model, "predict") else UsersActor(model, self._as_given)
        self.method = getattr(model, "method", self.method)
        self.track = track_of(model)
        if self.track == "observation" and any("Kalman" in name for name in self._stack.names):
            self.track = "estimate"
        if self._stack.names:
            self.method += f", behind {' and '.join(self._stack.names)}"
        _, outer = self._build(1)
        spaces = outer.observation_space, outer.action_space
        check_expectations(model, self.task, spaces, self._stack.names)
        for statistics in self._stack.statistics:
            check_statistics(model, *statistics)
        with contextlib.suppress(InputError, EOFError, OSError):  # `env` may not tell its task
            warn_of_other_task(task_behind(env), self.task)

    def _as_given(self, array: Array) -> Any:
        """As an array of the library that the outermost wrapper gives."""
        return importlib.import_module(self._stack.arrays).asarray(np.array(array))

    def _build(self, count: int) -> tuple[Any, Any]:
        """The relays for so many spacecraft, and the outermost wrapper around them."""
        from cislunar_env.evaluation.adapters._relay import RelayBatch
        from cislunar_env.evaluation.adapters._wrapper_stack import converting

        layers = list(self._stack.each)
        if self._stack.arrays != "numpy":  # a batch is put together in NumPy
            layers.append(functools.partial(converting, self._stack.arrays, "numpy"))
        outer = relays = RelayBatch(self.task, layers, count)
        for layer in self._stack.batch:
            outer = layer(outer)
        return relays, outer

    def act(self, observations: Array, memory: Memory, starts: Array) -> Array:
        own: dict[str, Any] = memory
        first = "wrappers" not in own
        if first:
            own["wrappers"], starts = self._build(len(starts)), np.ones(len(starts), bool)
        relays, outer = own["wrappers"]
        relays.observations, relays.starts = observations, starts
        seen = outer.reset() if first else outer.step_wait()[0]
        each_part(_require_known, seen)
        outer.step_async(np.asarray(self._decide(seen, own, starts)))
        return relays.sent

    def _decide(self, seen: Any, memory: dict[str, Any], starts: Array) -> Any:
        if self._actor:
            return untensored(self._actor.actions(seen, memory, starts))
        if not is_stable_baselines3(self._model):
            seen = each_part(self._as_given, seen)
        state = memory.get("model")
        answer = self._model.predict(seen, state=state, episode_start=starts, deterministic=True)
        actions, memory["model"] = actions_and_state(answer)
        return untensored(actions)


def _require_known(observations: Array) -> None:
    if np.isnan(observations).any():
        raise InputError("a wrapper shows the model the reward or the info, which no policy gets")


def _built(kind: type, task: Task) -> Any:
    """A class gets the task, unless it takes no argument, or is a network that needs none."""
    parameters = inspect.signature(kind).parameters.values()
    required = [p for p in parameters if p.default is p.empty and p.kind < p.VAR_POSITIONAL]
    takes_task = bool(parameters) if hasattr(kind, "predict") else bool(required)
    return kind(task) if takes_task else kind()


def _with_its_wrappers(model: Any, task: Task) -> Policy:
    from cislunar_env.evaluation.adapters._wrapper_stack import read_wrappers

    attached = model.get_env() if hasattr(model, "get_env") else None
    if read_wrappers(attached).names:
        return Wrapped(model, attached, task)
    check_same_task(model, task)
    plain = StationKeepingEnv(task)
    check_expectations(model, task, (plain.observation_space, plain.action_space))
    return model


def as_policy(candidate: Any, env: Any) -> Policy:
    """A policy with Stable-Baselines3's `predict`, from any of the forms that `compare` takes.

    A Stable-Baselines3 model flies behind the wrappers of the environment attached to it. It is
    refused if it shows that it was trained behind others.

    Args:
        candidate: A policy, a model, a `Law`, a network or a function, or a class of one of these.
        env: A task, its name or any of its environments.

    Example:
        >>> policy = as_policy(lambda observation: -observation[3:6], "halo")
    """
    task = task_of(env)
    if inspect.isclass(candidate):
        candidate = _built(candidate, task)
    if isinstance(candidate, Law):
        return Pipeline(candidate, filter_if_needed(task))
    owner = getattr(candidate, "__self__", None)
    if is_stable_baselines3(owner) and candidate.__name__ == "predict":
        policy = _with_its_wrappers(owner, task)
        return Controller(candidate, task) if policy is owner else policy
    if is_stable_baselines3(candidate) and hasattr(candidate, "predict"):
        return _with_its_wrappers(candidate, task)
    if hasattr(candidate, "predict"):
        return candidate
    if not (callable(candidate) or is_network(candidate)):
        kind = type(candidate).__name__
        raise InputError(f"a {kind} is not a function or a network, and has no predict method")
    return Controller(candidate, task)
