"""The native Gymnasium vector environment."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError, unknown
from cislunar_env.envs.core import Core, whole_number
from cislunar_env.envs.interfaces._single import FixedTask, require_task
from cislunar_env.envs.loading import TaskSource


def _autoreset_mode(mode: AutoresetMode | str) -> AutoresetMode:
    try:
        return AutoresetMode(mode)
    except ValueError:
        raise unknown("autoreset mode", mode, [known.value for known in AutoresetMode]) from None


def _batched(values: dict[str, Array], mask: Array) -> dict[str, Any]:
    """Gymnasium's form for what only some environments report."""
    info, chosen = {}, np.flatnonzero(mask)
    for name, reported in values.items():
        info[name], info[f"_{name}"] = (
            np.zeros((len(mask), *reported.shape[1:]), reported.dtype),
            mask.copy(),
        )
        info[name][chosen] = reported
    return info


class StationKeepingVectorEnv(VectorEnv):
    """A Gymnasium vector environment whose episodes all step in one compiled call.

    `gymnasium.make_vec` builds it. `reset(seed=s)` gives environment i the episode of seed s + i,
    and takes Gymnasium's option `reset_mask`. `info` holds the metrics of the episodes that have
    just ended.

    Args:
        num_envs: How many episodes run side by side.
        config: The name of a built-in task, the path of a task file, or a `Task`.
        num_threads: How many threads share the work. This changes no result.
        render_mode: It must be None. To render, use `vectorization_mode="sync"`.
        autoreset_mode: When a finished episode restarts, as in Gymnasium's `SyncVectorEnv`.
        max_episode_steps: A time limit in steps, if you want one before the task's own.
        privileged: Whether `info` also holds the truth behind every observation, for a critic: the
            state, the orbit and the faults. The manual's page on the environment lists the keys.
        **overrides: Task settings to change, such as the training aids.

    Example:
        >>> observations, info = StationKeepingVectorEnv(8, "halo-ops").reset(seed=0)
        >>> observations.shape
        (8, 24)
    """

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP, "render_modes": []}  # noqa: RUF012
    task = FixedTask()

    def __init__(
        self,
        num_envs: int = 1,
        config: TaskSource | None = None,
        num_threads: int = 1,
        render_mode: None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        *,
        privileged: bool = False,
        **overrides: Any,
    ) -> None:
        if render_mode is not None:
            raise InputError('to render, pass vectorization_mode="sync" to gymnasium.make_vec')
        self.autoreset_mode = _autoreset_mode(autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        self._limit = None
        if max_episode_steps not in (None, -1):
            self._limit = whole_number("max_episode_steps", max_episode_steps, 1, 2**62)
        self._core = Core(require_task(config, overrides), num_envs, num_threads)
        self.task = self._core.shown_task
        self._privileged = self._core.allow_privilege(privileged)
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
        options = dict(options or {})
        mask = self._checked_mask(options.pop("reset_mask")) if "reset_mask" in options else None
        observations = self._core.reset(seeds, options, mask)
        super().reset(seed=int(seed) if isinstance(seed, numbers.Integral) else None)
        self._ended = self._ended[:0] if mask is None else self._ended[~mask[self._ended]]
        return observations, self._truth() if self._privileged else {}

    def _truth(self) -> dict[str, Any]:
        return _batched(self._core.privileged_info(), np.ones(self.num_envs, bool))

    def _checked_mask(self, given: Any) -> Array:
        mask = np.asarray(given)
        if mask.dtype != bool or mask.shape != (self.num_envs,):
            raise InputError(
                f"reset_mask must be {self.num_envs} booleans, got {mask.dtype}, shape {mask.shape}"
            )
        return mask

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        core, waiting = self._core, self._ended
        if len(waiting) and self.autoreset_mode == AutoresetMode.DISABLED:
            raise ResetNeeded(f"episode {waiting[0]} is over: reset it with the option reset_mask")
        actions = core.checked_actions(actions, (self.num_envs, 3))
        observations, rewards, terminated, truncated, ended = core.step(actions)
        if len(waiting):
            core.restart(waiting, observations)
        if self._limit is not None:
            truncated |= core.episodes["step"] >= self._limit
            ended = ended or int(truncated.any())
        self._ended = waiting[:0]
        info = self._finish(terminated | truncated, observations) if ended else {}
        if self._privileged:
            info |= self._truth()
        return observations, rewards, terminated, truncated, info

    def _finish(self, over: Array, observations: Array) -> dict[str, Any]:
        core, chosen = self._core, np.flatnonzero(over)
        info = _batched(core.last_info(chosen), over)
        if self.autoreset_mode != AutoresetMode.SAME_STEP:
            core.episodes["over"][chosen], self._ended = True, chosen
            return info
        if self._privileged:
            info |= _batched({k: v[chosen] for k, v in core.privileged_info().items()}, over)
        last = np.full(core.count, None, object)
        for i in chosen:
            last[i] = observations[i].copy()
        core.restart(chosen, observations)
        return {
            "final_obs": last,
            "_final_obs": over,
            "final_info": info,
            "_final_info": over.copy(),
        }

    def close_extras(self, **kwargs: Any) -> None:
        self._core.close()
