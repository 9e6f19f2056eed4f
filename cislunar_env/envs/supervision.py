"""The rules of a training run, which every environment that is built during the run obeys.

They guard against mistakes. Python cannot hide anything from code that is set on finding it.
"""

import contextlib
import os
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np

from cislunar_env._errors import InputError
from cislunar_env.envs.task import Task

_TRAINING_BIT = 2**63  # no seed of a test, a validation or a tuning has it
_TRUE_STATE_KEYS = "state", "control", "max_deviation_km", "max_thrust_m_s2", "state_icrf_km"
_STATED = (
    *("config", "step_days", "failure_penalty_m_s"),
    *("observation_size", "observation_parts", "phase"),
    *("action_from_thrust", "thrust_from_action"),
)
_REMEDY = 'is not allowed in the division "plain": give --division aided'


class BudgetSpent(BaseException):
    """A step beyond the budget. Like an interruption, it passes through `except Exception`."""


class WithheldError(InputError, AttributeError):
    """Something that the run's division does not give a learner."""


class StatedTask:
    """What a task's page states, without its model. It is `env.task` in the division "plain"."""

    def __init__(self, task: Task) -> None:
        self._task = task

    def __getattr__(self, name: str) -> Any:
        if name in _STATED:
            return getattr(self._task, name)
        raise WithheldError(f"task.{name} {_REMEDY}. A learner has {', '.join(_STATED)}")

    def _spaces(self) -> Any:
        return self._task._spaces()


class Supervisor:
    """Counts a run's steps, chooses its episodes, and withholds what its division does not give.

    Args:
        task: The task to learn.
        budget: The most steps.
        seed: The run's training seed.
        changeable: The task settings that the run may change. With none, it is "plain".
    """

    def __init__(self, task: Task, budget: int, seed: int, changeable: Sequence[str]) -> None:
        self.task, self.budget, self.steps = task, budget, 0
        self.is_spent = False  # whether a step has been refused
        self.is_plain, self._changeable = not changeable, changeable
        self._random = np.random.default_rng([seed, _TRAINING_BIT])
        self._offset = self._drawn_seed()
        self._process, self._lock = os.getpid(), threading.Lock()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Supervisor":
        return self  # a copy of an environment spends the same budget

    def __getstate__(self) -> dict[str, Any]:
        """A pickled one goes along with a policy, but can count nothing."""
        return vars(self) | {"_process": None, "_lock": None}

    def _drawn_seed(self) -> int:
        return int(self._random.integers(_TRAINING_BIT))

    def admit(self, task: Task) -> None:
        """Refuse the episodes of any other task."""
        own, asked = self.task.config.plain(), task.config.plain()
        for key in sorted(own.keys() | asked.keys()):
            if own.get(key) != asked.get(key) and key not in self._changeable:
                if self.is_plain:
                    raise WithheldError(f'the division "plain" may not change the setting {key}')
                allowed = ", ".join(self._changeable)
                raise WithheldError(f"a run may not change the setting {key}, but only {allowed}")

    def training_seeds(self, seeds: Sequence[int | None], is_first: bool) -> list[int | None]:
        """This run's own episode for each seed. After the first reset, None follows on as usual."""
        seeds = [self._drawn_seed() if seed is None and is_first else seed for seed in seeds]
        return [
            None if seed is None else _TRAINING_BIT + (self._offset + int(seed)) % _TRAINING_BIT
            for seed in seeds
        ]

    def check_placed_starts(self) -> None:
        if self.is_plain:
            raise WithheldError(f"choosing a start or a size with the options of reset {_REMEDY}")

    def check_privilege(self) -> None:
        if self.is_plain:
            raise WithheldError(f"privileged=True {_REMEDY}")

    def count(self, steps: int) -> None:
        """Call it before the steps are taken."""
        if os.getpid() != self._process:
            raise InputError(
                "the steps of another process, or of a pickled environment, cannot be counted: "
                "use one batch, from run.make_vec or run.make_sb3"
            )
        with self._lock:
            if self.steps + steps > self.budget:
                self.is_spent = True
                raise BudgetSpent
            self.steps += steps

    def shown_task(self, task: Task) -> Any:
        return StatedTask(task) if self.is_plain else task

    def shown_info(self, info: Mapping[str, Any]) -> dict[str, Any]:
        hidden = _TRUE_STATE_KEYS if self.is_plain else ()
        return {key: value for key, value in info.items() if key not in hidden}


_ACTIVE: ContextVar[Supervisor | None] = ContextVar("supervisor", default=None)


def active_supervisor() -> Supervisor | None:
    return _ACTIVE.get()


@contextlib.contextmanager
def supervised(supervisor: Supervisor | None) -> Iterator[None]:
    """Inside it, new environments obey this supervisor. None lifts an outer one."""
    token = _ACTIVE.set(supervisor)
    try:
        yield
    finally:
        _ACTIVE.reset(token)
