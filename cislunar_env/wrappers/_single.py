"""The public wrappers. Given a batch of environments, each becomes the wrapper for that kind."""

import functools
from typing import Any, ClassVar

import gymnasium
import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.wrappers._vector import VectorCost, VectorView
from cislunar_env.wrappers._viewing import Viewing
from cislunar_env.wrappers.views import HistoryView, KalmanView, MirrorView, View

_Wrapper = gymnasium.Wrapper[Array, Array, Array, Array]


def _is_vec_env(env: Any) -> bool:
    """Without importing Stable-Baselines3, which loads torch."""
    return any(kind.__name__ == "VecEnv" for kind in type(env).__mro__)


class _SingleView(_Wrapper, gymnasium.utils.RecordConstructorArgs):
    kind: ClassVar[type[View]]

    def __new__(cls, env: Any = None, **settings: Any) -> Any:
        for_single = functools.partial(cls, **settings)
        if isinstance(env, gymnasium.vector.VectorEnv):
            return VectorView(env, for_single, cls.kind, **settings)
        if _is_vec_env(env):
            from cislunar_env.wrappers._vec_env import VecView

            return VecView(env, for_single, cls.kind, **settings)
        return super().__new__(cls)

    def __init__(self, env: Any, **settings: Any) -> None:
        if not isinstance(env, gymnasium.Env):
            raise InputError(f"{type(self).__name__} wraps an environment, got {env!r}")
        gymnasium.utils.RecordConstructorArgs.__init__(self, **settings)
        gymnasium.Wrapper.__init__(self, env)
        self.viewing = Viewing(env, env.observation_space, self.kind, **settings)
        self.observation_space = self.viewing.space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return self.viewing.reset(observation[None])[0], info

    def step(self, action: Array) -> tuple[Array, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(
            self.viewing.act([action])[0]
        )
        shown = self.viewing.observe(observation[None], np.zeros(1, bool))[0]
        return shown, reward, terminated, truncated, info


class KalmanObservation(_SingleView):
    """Shows the Kalman estimate in place of the last navigation fix, in the same layout.

    A policy that learns behind it is in the track "estimate". Apply it before any other wrapper.

    Args:
        env: A single environment, a Gymnasium vector environment or a Stable-Baselines3 `VecEnv`.

    Example:
        >>> KalmanObservation(gymnasium.make("cislunar/HaloOps-v0")).observation_space.shape
        (24,)
    """

    kind = KalmanView


class FixHistory(_SingleView):
    """Appends the jumps that the last few navigation fixes made, and the actions before them.

    It adds 10 numbers for each fix, and one more. It needs no model, so a policy that learns behind
    it is still in the track "observation".

    Args:
        env: A single environment, a Gymnasium vector environment or a Stable-Baselines3 `VecEnv`.
        fixes: How many fixes to remember. It is a keyword, and 3 by default.

    Example:
        >>> FixHistory(gymnasium.make("cislunar/HaloOps-v0"), fixes=2).observation_space.shape
        (45,)
    """

    kind = HistoryView


class MirrorSymmetry(_SingleView):
    """Reflects the observation whenever its unstable mode is negative, and the action back.

    That halves what there is to learn. Apply it after `KalmanObservation` and `FixHistory`.

    Args:
        env: A single environment, a Gymnasium vector environment or a Stable-Baselines3 `VecEnv`.

    Example:
        >>> observation, info = MirrorSymmetry(gymnasium.make("cislunar/Halo-v0")).reset(seed=0)
        >>> bool(observation[6] >= 0)  # the unstable mode
        True
    """

    kind = MirrorView


def corridor_cost(env: Any) -> Any:
    """The environment, with `info["cost"]` at every step: 1 on leaving the corridor, and else 0.

    A single environment has it already. A batch otherwise reports only when an episode ends.

    Args:
        env: A single environment, a Gymnasium vector environment or a Stable-Baselines3 `VecEnv`.

    Example:
        >>> envs = corridor_cost(gymnasium.make_vec("cislunar/Halo-v0", 2))
        >>> observations, info = envs.reset(seed=0)
        >>> envs.step(np.zeros((2, 3)))[4]["cost"].tolist()
        [0.0, 0.0]
    """
    if _is_vec_env(env):
        from cislunar_env.wrappers._vec_env import VecCost

        return VecCost(env)
    return VectorCost(env) if isinstance(env, gymnasium.vector.VectorEnv) else env
