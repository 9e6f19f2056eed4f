"""The Stable-Baselines3 vector environment."""

import time
from typing import Any

import numpy as np
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.envs.core import Core
from cislunar_env.envs.interfaces._single import FixedTask
from cislunar_env.envs.loading import TaskSource, load_task


class StationKeepingVecEnv(VecEnv):
    """A batch of environments for Stable-Baselines3, which all step in one compiled call.

    After `seed(s)`, environment i plays the episode of seed s + i. An episode that ends restarts in
    the same step. Its `info` then holds its metrics, and the `episode` entry of a `Monitor`.

    Args:
        config: The name of a built-in task, the path of a task file, or a `Task`.
        num_envs: How many episodes run side by side.
        num_threads: How many threads share the work. This changes no result.
        privileged: Whether each `info`, and each of `reset_infos`, also holds the truth behind its
            observation, as in `StationKeepingVectorEnv`. That behind a `terminal_observation` is
            under the key `terminal_truth`.
        **overrides: Task settings to change, such as the training aids.

    Example:
        >>> StationKeepingVecEnv("halo", 8, shaping=1.0).reset().shape
        (8, 21)
    """

    task = FixedTask()

    def __init__(
        self,
        config: TaskSource,
        num_envs: int = 1,
        num_threads: int = 1,
        *,
        privileged: bool = False,
        **overrides: Any,
    ) -> None:
        self._core = Core(load_task(config, **overrides), num_envs, num_threads)
        self.task = self._core.shown_task
        self._privileged = self._core.allow_privilege(privileged)
        self.render_mode = None
        self._returns = np.zeros(num_envs)
        self._created = time.time()
        self._actions: Any = None
        super().__init__(num_envs, *self.task._spaces())

    def reset(self) -> Array:
        observations = self._core.reset(list(self._seeds), self._options)
        self._reset_seeds()
        self._reset_options()
        self._returns[:] = 0
        if self._privileged:
            self.reset_infos = self._truths()
        return observations

    def _truths(self) -> list[dict[str, Any]]:
        columns = self._core.privileged_info()
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def step_async(self, actions: Array) -> None:
        self._actions = self._core.checked_actions(actions, (self.num_envs, 3))

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, ended = self._core.step(self._actions)
        self._returns += rewards
        dones = terminated | truncated
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        if ended:
            chosen = np.flatnonzero(dones)
            metrics = {
                name: values.tolist() for name, values in self._core.last_info(chosen).items()
            }
            for place, i in enumerate(chosen):
                infos[i] = {name: values[place] for name, values in metrics.items()} | {
                    "terminal_observation": observations[i].copy(),
                    "TimeLimit.truncated": bool(truncated[i]),
                    "episode": {
                        "r": float(self._returns[i]),
                        "l": int(self._core.episodes["step"][i]),
                        "t": time.time() - self._created,
                    },
                }
            if self._privileged:
                truths = self._truths()
                for i in chosen:
                    infos[i]["terminal_truth"] = truths[i]
            self._returns[chosen] = 0
            self._core.restart(chosen, observations)
        if self._privileged:
            infos = [info | truth for info, truth in zip(infos, self._truths(), strict=True)]
        return observations, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        self._core.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise InputError(f"cannot set {attr_name}: pass settings when you build the environment")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        raise InputError(f"cannot call {method_name}: the batch has no separate environments")

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        """It reports episodes as a `Monitor` does, which is what `evaluate_policy` asks about."""
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]


def save_episodes(env: StationKeepingVecEnv) -> dict[str, Array]:
    """The episodes under way, as plain arrays for a checkpoint."""
    episodes = env._core.episodes
    fields = {f"episodes/{name}": episodes[name] for name in episodes.dtype.names or ()}
    return fields | {"returns": env._returns}


def restore_episodes(env: StationKeepingVecEnv, arrays: dict[str, Array]) -> None:
    """The inverse of `save_episodes`, on an environment that has been reset."""
    for name, array in save_episodes(env).items():
        array[:] = arrays[name]
