"""The wrappers for a Gymnasium vector environment, in any of its modes of autoreset."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from cislunar_env.wrappers._viewing import Viewing
from cislunar_env.wrappers.views import View

# Arrays, which Gymnasium's versions declare in different ways, and then the `info`.
_Step = tuple[Any, Any, Any, Any, dict[str, Any]]


class VectorView(VectorWrapper):
    """`for_single` gives a single environment the same wrapper."""

    def __init__(
        self, env: VectorEnv, for_single: Callable[[Any], Any], kind: type[View], **settings: Any
    ) -> None:
        super().__init__(env)
        self.for_single = for_single
        self.viewing = Viewing(env, env.single_observation_space, kind, **settings)
        self.single_observation_space = self.viewing.space
        self.observation_space = batch_space(self.viewing.space, env.num_envs)
        # On Gymnasium 1.2.0, all batches of one class of environment share their metadata.
        stated = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        self._mode = AutoresetMode(getattr(env.unwrapped, "autoreset_mode", stated))
        self._ended = np.zeros(env.num_envs, bool)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        mask = (options or {}).get("reset_mask")  # before the environment takes it out
        observations, info = self.env.reset(seed=seed, options=options)
        mask = np.ones(self.num_envs, bool) if mask is None else np.asarray(mask)
        self._ended = self._ended & ~mask
        return self.viewing.reset(observations, mask), info

    def step(self, actions: Any) -> _Step:
        observations, rewards, terminated, truncated, info = self.env.step(
            self.viewing.act(actions)
        )
        starts, self._ended = self._ended, terminated | truncated
        if self._mode == AutoresetMode.SAME_STEP and (starts := self._ended).any():
            last_views = self.viewing.last_views(list(info["final_obs"][starts]), starts)
            for i, view in zip(np.flatnonzero(starts), last_views, strict=True):
                info["final_obs"][i] = view
        return self.viewing.observe(observations, starts), rewards, terminated, truncated, info


class VectorCost(VectorWrapper):
    changes_nothing = True

    def step(self, actions: Any) -> _Step:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        costs = {"cost": terminated.astype(float), "_cost": np.ones(self.num_envs, bool)}
        return observations, rewards, terminated, truncated, info | costs
