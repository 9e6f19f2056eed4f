"""A user's network or function from observations to actions, with any memory that it keeps."""

import contextlib
import copy
import inspect
import operator
import re
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cislunar_env._arrays import Array, untensored
from cislunar_env._errors import InputError
from cislunar_env.control import Memory
from cislunar_env.evaluation.adapters._networks import (
    each_part,
    is_network,
    is_torch_module,
    module_actions,
    module_outputs,
    session_actions,
)

_MEMORY_NAME = re.compile(r"memory|state|hidden|carry|^(h|hx|hc|h_?0|hxs|mem)$")
_HOW_TO_REMEMBER = (
    "write `def policy(observation, memory=None)`, which returns (action, memory). It then gets "
    "back what it returned, and None at the start of each episode"
)


class _SecondArgument(NamedTuple):
    name: str
    is_required: bool
    may_be_memory: bool


def _second_argument(function: Any) -> _SecondArgument | None:
    """What a function, or a module's `forward`, takes after the observation."""
    called = function.forward if is_torch_module(function) else function
    if schema := getattr(called, "schema", None):  # TorchScript's, which begins with self
        found = [(a.name, not a.has_default_value(), a.default_value) for a in schema.arguments[1:]]
    else:
        try:
            parameters = inspect.signature(called).parameters.values()
        except (TypeError, ValueError):
            return None
        positional = [p for p in parameters if p.kind < p.VAR_POSITIONAL]
        found = [(p.name, p.default is p.empty, p.default) for p in positional]
    if len(found) < 2:
        return None
    name, is_required, default = found[1]
    return _SecondArgument(name, is_required, is_required or default is None)


def takes_memory(function: Any) -> bool:
    """Whether its second argument is named like a memory."""
    second = _second_argument(function)
    return bool(second and second.may_be_memory and _MEMORY_NAME.search(second.name.lower()))


def _keeps_own_memory(module: Any, observations: Any) -> bool:
    """Whether a copy of it answers the same observations in two ways, with the same randomness."""
    torch, answers = sys.modules["torch"], []
    with contextlib.suppress(Exception):
        twin = copy.deepcopy(module)
        for _ in range(2):
            with torch.random.fork_rng(devices=[]):
                answers.append(module_actions(module_outputs(twin, observations)))
        return not np.array_equal(answers[0], answers[1], equal_nan=True)
    return False


def three_each(meaning: str, answers: list[Any]) -> Array:
    with contextlib.suppress(TypeError, ValueError):
        return np.array(untensored(answers), float).reshape(len(answers), 3)
    raise InputError(f"the controller must return three numbers, {meaning}: got {answers[0]!r}")


class UsersActor:
    """Calls a network for all spacecraft at once, and anything with a memory for one at a time.

    Args:
        function: A network, or a function of one observation.
        as_given: What turns an array of the observation into what a function takes.
    """

    def __init__(self, function: Any, as_given: Callable[[Array], Any] = np.copy) -> None:
        self._function, self.as_given = function, as_given
        self._second, self._remembers = _second_argument(function), takes_memory(function)
        self._is_checked = False

    def answer(self, observation: Any, notes: dict[str, Any]) -> Any:
        """The action for one spacecraft. `notes` is empty at the start of its episode."""
        more = [notes.get("memory")] if self._remembers else []
        if is_torch_module(self._function):
            batch = each_part(operator.itemgetter(np.newaxis), observation)
            outputs = self._module_outputs(batch, more)
            action = module_actions(outputs)[0]
        else:
            outputs = self._function(each_part(self.as_given, observation), *more)
            is_pair = isinstance(outputs, tuple) and len(outputs) == 2
            action = outputs[0] if is_pair else outputs
            outputs = outputs if is_pair else None
        if self._remembers and isinstance(outputs, tuple) and len(outputs) == 2:
            notes["memory"] = outputs[1]
        else:
            self._check_forgets_nothing(outputs)
        return action

    def _module_outputs(self, observations: Any, more: list[Any]) -> Any:
        second = self._second
        if second and second.is_required and not more:
            raise InputError(f"the module needs {second.name} too: {_HOW_TO_REMEMBER}")
        try:
            return module_outputs(self._function, observations, *more)
        except (TypeError, AttributeError, RuntimeError) as error:
            if second and second.is_required and more[0] is None:
                cause = f"the module does not take None as its first {second.name}"
                raise InputError(f"{cause}: {_HOW_TO_REMEMBER}") from error
            raise

    def _check_forgets_nothing(self, outputs: Any) -> None:
        second, was_checked, self._is_checked = self._second, self._is_checked, True
        if second and second.may_be_memory and isinstance(outputs, tuple) and not was_checked:
            warnings.warn(
                f"the policy returns several things, and is never given {second.name}. If that "
                f"is its memory, {_HOW_TO_REMEMBER}",
                stacklevel=2,
            )

    def actions(self, observations: Any, memory: Memory, starts: Array) -> Any:
        """The actions for a batch, whose observations are an array, or a dict of arrays."""
        function = self._function
        if is_network(function) and not is_torch_module(function):
            return session_actions(function, observations)
        if is_torch_module(function) and not self._remembers:
            if not self._is_checked and _keeps_own_memory(function, observations):
                warnings.warn(
                    "the module keeps a memory of its own, which nothing clears between "
                    f"episodes: {_HOW_TO_REMEMBER}",
                    stacklevel=2,
                )
            outputs = self._module_outputs(observations, [])
            self._check_forgets_nothing(outputs)
            return module_actions(outputs)
        each = (each_part(operator.itemgetter(i), observations) for i in range(len(starts)))
        notes = episode_notes(memory, starts)
        return [self.answer(*own) for own in zip(each, notes, strict=True)]


def episode_notes(memory: Memory, starts: Array) -> Array:
    """A dict for each spacecraft, which is emptied when its episode starts."""
    notes = memory.setdefault("notes", np.empty(len(starts), object))
    for i in np.flatnonzero(starts).tolist():
        notes[i] = {}
    return notes
