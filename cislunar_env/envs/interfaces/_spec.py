"""An environment's spec, which shows the task's time limit and does not pass it on."""

import dataclasses
import sys

from gymnasium.envs.registration import EnvSpec

# The modules that read a spec to build another environment, or another spec, from it.
_REBUILDERS = ("gymnasium.envs.registration", "dataclasses")


class TaskSpec(EnvSpec):
    """Wrappers and programs look for the time limit in `max_episode_steps`, and find the task's.

    `gymnasium.make` reads the same attribute, and adds a `TimeLimit` of that length. That would cut
    short an environment rebuilt for a longer episode, so it sees only a limit that a user has set.
    """

    _task_steps: int | None = None
    _users_limit: int | None = None

    @classmethod
    def of(cls, spec: EnvSpec, task_steps: int) -> "TaskSpec":
        fields = [field.name for field in dataclasses.fields(spec) if field.init]
        own = cls(**{name: getattr(spec, name) for name in fields})
        own._task_steps, own._users_limit = task_steps, None
        return own

    @property
    def max_episode_steps(self) -> int | None:
        reader = sys._getframe(1).f_globals.get("__name__")
        return self._users_limit if reader in _REBUILDERS else self._users_limit or self._task_steps

    @max_episode_steps.setter
    def max_episode_steps(self, limit: int | None) -> None:
        self._users_limit = limit
