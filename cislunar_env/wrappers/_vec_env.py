"""The wrappers for a Stable-Baselines3 `VecEnv`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from cislunar_env._arrays import Array
from cislunar_env.wrappers._viewing import Viewing
from cislunar_env.wrappers.views import View


class VecView(VecEnvWrapper):
    """`for_single` gives a single environment the same wrapper."""

    def __init__(
        self, venv: VecEnv, for_single: Callable[[Any], Any], kind: type[View], **settings: Any
    ) -> None:
        viewing = Viewing(venv, venv.observation_space, kind, **settings)
        super().__init__(venv, observation_space=viewing.space)
        self.viewing, self.for_single = viewing, for_single

    def reset(self) -> Array:
        return self.viewing.reset(np.asarray(self.venv.reset()))

    def step_async(self, actions: Array) -> None:
        self.venv.step_async(self.viewing.act(actions))

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        ended = [infos[i] for i in np.flatnonzero(dones)]
        if ended and "terminal_observation" in ended[0]:
            views = self.viewing.last_views([info["terminal_observation"] for info in ended], dones)
            for info, view in zip(ended, views, strict=True):
                info["terminal_observation"] = view
        return self.viewing.observe(np.asarray(observations), dones), rewards, dones, infos


class VecCost(VecEnvWrapper):
    changes_nothing = True

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        for done, info in zip(dones, infos, strict=True):
            info["cost"] = float(done and not info.get("TimeLimit.truncated"))
        return observations, rewards, dones, infos
