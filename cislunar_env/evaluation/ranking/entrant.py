"""A policy in a comparison: how each job gets a copy of it, and what is said if it breaks."""

import contextlib
import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any, TypeVar

import cloudpickle
from numpy.typing import ArrayLike

from cislunar_env._errors import InputError, origin
from cislunar_env.control import Policy, runs_users_code, track_of
from cislunar_env.envs import Task
from cislunar_env.evaluation.rollout import (
    History,
    LastRecords,
    UnusableActionError,
    fly,
    fly_for,
    record,
)
from cislunar_env.evaluation.score import Episodes, evaluate

Result = TypeVar("Result")


class PolicyError(InputError):
    """A user's policy broke in fly. The message names it, the seed and the step."""


def described(error: BaseException) -> str:
    """A user's error in one line, with the place in their code."""
    if isinstance(error, InputError):
        return str(error)
    return f"{type(error).__name__}: {error}, {origin(error)}"


def pickled(policy: Any, module: ModuleType | None = None) -> bytes | None:
    """With a `module`, its code goes along, for a cluster whose workers lack the user's file."""
    with contextlib.ExitStack() as stack, contextlib.suppress(Exception):
        if module and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return cloudpickle.dumps(policy)
    return None


class Pilot:
    """Flies a fresh copy of a policy at each call, so that no job changes the next one's result.

    One that cannot be pickled is not `portable`: it is built again by `rebuild`, in this process.
    """

    def __init__(
        self, name: str, policy: Policy, rebuild: Callable[[], Policy], module: ModuleType | None
    ) -> None:
        self._name, self._rebuild, self._users = name, rebuild, runs_users_code(policy)
        self._snapshot = pickled(policy)
        try:
            self._copy()
        except Exception:  # it pickles, and does not unpickle
            self._snapshot = None
        self._to_send = self._snapshot and (pickled(policy, module) if module else self._snapshot)
        self.portable = bool(self._to_send)

    def __getstate__(self) -> dict[str, Any]:
        return {"_name": self._name, "_users": self._users, "_snapshot": self._to_send}

    def _copy(self) -> Policy:
        return pickle.loads(self._snapshot) if self._snapshot else self._rebuild()

    def episodes(self, task: Task, seeds: Sequence[int]) -> Episodes:
        return self._guarded(lambda: evaluate(self._copy(), task, seeds), task, seeds)

    def history(self, task: Task, seed: int) -> History:
        return self._guarded(lambda: record(self._copy(), task, seed), task, [seed])

    def last_records(
        self, task: Task, seeds: Sequence[int], steps: ArrayLike, options: dict[str, Any] | None
    ) -> LastRecords:
        return self._guarded(
            lambda: fly_for(self._copy(), task, seeds, steps, options), task, seeds
        )

    def _guarded(self, fly: Callable[[], Result], task: Task, seeds: Sequence[int]) -> Result:
        try:
            return fly()
        except (Exception, SystemExit) as error:
            if not self._users:
                raise
            cause = error
        if len(seeds) > 1 and not isinstance(cause, UnusableActionError):
            cause = self._first_alone(task, seeds) or cause
        place = "".join(f" {note}" for note in getattr(cause, "__notes__", [])[-1:])
        raise PolicyError(f"policy {self._name} failed{place}: {described(cause)}")

    def _first_alone(self, task: Task, seeds: Sequence[int]) -> Exception | None:
        """A batch cannot tell which of its episodes raised an error, so each is flown alone."""
        for seed in seeds:
            try:
                fly(self._copy(), task, [seed])
            except Exception as error:
                return error
        return None


@dataclass(frozen=True)
class Entrant:
    """A named policy.

    Attributes:
        name: As the user gave it.
        policy: The policy.
        method: How results describe it.
        recipe: The same for runs that differ in their training seed alone.
        training_seed: That seed.
        fingerprint: Equal for two entrants only if they act alike. A user's code has none, since
            nothing can prove that it does.
        rebuild: Builds the policy again, in case it cannot be copied.
        module: The user's module that it came from, if other machines may lack that.
    """

    name: str
    policy: Policy
    method: str
    recipe: str | None = None
    training_seed: int | None = None
    fingerprint: str | None = None
    rebuild: Callable[[], Policy] | None = None
    module: ModuleType | None = None

    @property
    def track(self) -> str:
        return track_of(self.policy)

    @cached_property
    def pilot(self) -> Pilot:
        return Pilot(self.name, self.policy, self.rebuild or (lambda: self.policy), self.module)
