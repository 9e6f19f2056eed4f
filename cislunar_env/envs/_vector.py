"""The native Gymnasium vector environment."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.envs._single import require_task
from cislunar_env.envs.core import Core
from cislunar_env.envs.task import TaskSource


class StationKeepingVectorEnv(VectorEnv):
    """Many `StationKeepingEnv`s in one compiled step. `gymnasium.make_vec` builds it.

    `reset(seed=s)` gives environment i the episode of seed s + i. An episode that ends is
    restarted by the next step. `info` holds the metrics of the episodes that have just ended.
    `num_threads` shares the work out among threads, with identical results.
    """

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP, "render_modes": []}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        config: TaskSource | None = None,
        num_threads: int = 1,
        render_mode: None = None,
        **overrides: Any,
    ) -> None:
        if render_mode is not None:
            raise InputError('to render, pass vectorization_mode="sync" to gymnasium.make_vec')
        self.task = require_task(config, overrides)
        self._core = Core(self.task, num_envs, num_threads)
        self.num_envs = self._core.count
        self.single_observation_space, self.single_action_space = self.task._spaces()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._ended = np.empty(0, np.int64)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        if isinstance(seed, numbers.Integral):
            seeds: Any = range(int(seed), int(seed) + self.num_envs)
        else:
            seeds = seed if isinstance(seed, Sequence | np.ndarray) else [seed] * self.num_envs
        observations = self._core.reset(seeds, options)
        super().reset(seed=int(seed) if isinstance(seed, numbers.Integral) else None)
        self._ended = self._ended[:0]
        return observations, {}

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        core, info = self._core, {}
        actions = core.checked_actions(actions, (self.num_envs, 3))
        observations, rewards, terminated, truncated, ended = core.step(actions)
        if len(self._ended):
            core.restart(self._ended, observations)
        self._ended = np.flatnonzero(terminated | truncated) if ended else self._ended[:0]
        if ended:
            for name, values in core.metrics(self._ended).items():
                info[name], info[f"_{name}"] = (
                    np.zeros(core.count, values.dtype),
                    terminated | truncated,
                )
                info[name][self._ended] = values
        return observations, rewards, terminated, truncated, info

    def close_extras(self, **kwargs: Any) -> None:
        self._core.close()
