"""A view at work on a batch, of which only some episodes may move on at a time."""

from typing import Any

import gymnasium
import numpy as np

from cislunar_env._arrays import Array, untensored
from cislunar_env._errors import InputError
from cislunar_env.control import Memory
from cislunar_env.envs.loading import task_of
from cislunar_env.envs.records import OBSERVATION_LIMIT
from cislunar_env.envs.supervision import StatedTask
from cislunar_env.wrappers.views import View


def _inner_view(env: Any) -> View | None:
    """That of the nearest of these wrappers inside `env`. No other may change what it passes on."""
    changing = (
        gymnasium.ObservationWrapper,
        gymnasium.ActionWrapper,
        gymnasium.vector.VectorObservationWrapper,
        gymnasium.vector.VectorActionWrapper,
    )
    harmless = gymnasium.wrappers.FlattenObservation, gymnasium.wrappers.ClipAction
    while env is not None:
        own = vars(env)
        if "viewing" in own:
            return own["viewing"].view
        if (isinstance(env, changing) and not isinstance(env, harmless)) or own.get("norm_obs"):
            raise InputError(
                f"{type(env).__name__} changes the observations or the actions: apply this "
                "package's wrappers first, and that one around them"
            )
        batch = own.get("envs")
        env = batch[0] if batch else own.get("env", own.get("venv"))
    return None


class Viewing:
    """Keeps a view's memory, and what it last showed.

    Args:
        env: What the wrapper wraps.
        space: That environment's observation space, for one spacecraft.
        kind: The view's class.
        **settings: Its further arguments.
    """

    def __init__(self, env: Any, space: Any, kind: type[View], **settings: Any) -> None:
        task = task_of(getattr(getattr(env, "unwrapped", env), "envs", [env])[0])
        if isinstance(task, StatedTask):
            raise InputError(
                'our wrappers are not allowed in the division "plain": give --division aided'
            )
        inner = _inner_view(env) or View(task)
        if space.shape != inner.odd.shape:
            raise InputError(
                f"this wrapper takes observations of shape {inner.odd.shape}, and would get "
                f"{space.shape}: apply it before any wrapper that changes them"
            )
        self.view = kind(task, inner, **settings)
        self.space = gymnasium.spaces.Box(
            -OBSERVATION_LIMIT, OBSERVATION_LIMIT, self.view.odd.shape
        )
        self._memory: Memory = {}
        self._shown = np.empty(0)

    def reset(self, observations: Array, mask: Array | None = None) -> Array:
        """Start all episodes, or those in `mask`."""
        if mask is None or mask.all():
            self._memory = {}
            return self.observe(observations, np.ones(len(observations), bool))
        memory = self._memory_of(mask)
        self._shown[mask] = self.view.observe(observations[mask], memory, mask[mask])
        for name, rows in memory.items():
            self._memory[name][mask] = rows
        return self._shown.copy()

    def observe(self, observations: Array, starts: Array) -> Array:
        self._shown = np.array(self.view.observe(observations, self._memory, starts))
        return self._shown.copy()

    def last_views(self, observations: list[Array], ended: Array) -> Array:
        """Of the last observations of the episodes that `ended`, before the next ones start."""
        going_on = np.zeros(len(observations), bool)
        return self.view.observe(np.array(observations), self._memory_of(ended), going_on)

    def act(self, actions: Any) -> Any:
        """Anything but finite actions after a reset goes on untouched, for the task to refuse."""
        try:
            given = np.asarray(untensored(actions), float)
        except (TypeError, ValueError):
            return actions
        if given.shape != (len(self._shown), 3) or not np.isfinite(given).all():
            return actions
        return self.view.act(given, self._memory)

    def _memory_of(self, chosen: Array) -> Memory:
        return {name: rows[chosen] for name, rows in self._memory.items()}
