"""A plain function as a policy."""

import contextlib
import inspect
import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError, unknown
from cislunar_env.control import (
    ControllerInput,
    Estimate,
    Law,
    Memory,
    Pipeline,
    task_for_policy,
    track_of,
)
from cislunar_env.envs import Task
from cislunar_env.evaluation.adapters._actor import UsersActor, episode_notes, three_each
from cislunar_env.evaluation.adapters._networks import is_network

_READING, _OBSERVATION = _FORMS = "reading", "observation"
_THRUST = "a thrust in m/s^2"


@dataclass(frozen=True)
class Reading:
    """One spacecraft's observation in physical units. A controller function gets one at each step.

    Vectors lie along the axes of the rotating frame. In the ER3BP they are the values of the
    pulsating frame, times the constant units.

    Attributes:
        position_error_m: The estimated position minus the reference's.
        velocity_error_m_s: The estimated velocity minus the reference's.
        phase: The fraction of the period that has passed.
        thrusting: Whether the last step thrusted.
        gate_open: Whether this step may thrust.
        observation: The task's own observation.
        task: The task.
        memory: A dict of your own, which is empty at the start of each episode.
    """

    position_error_m: Array
    velocity_error_m_s: Array
    phase: float
    thrusting: bool
    gate_open: bool
    observation: Array
    task: Task
    memory: dict[str, Any]


class _WatchedReading(Reading):
    """Notes whether a function asks for any of its fields."""

    def __getattribute__(self, name: str) -> Any:
        if name in Reading.__dataclass_fields__:
            vars(self)["was_read"] = True
        return super().__getattribute__(name)


def _form_by_name(function: Callable[..., Any]) -> str | None:
    """What its first argument says that it takes, by its name or its annotation."""
    with contextlib.suppress(ValueError, StopIteration):
        first = next(iter(inspect.signature(function).parameters.values()))
        name = first.name.lstrip("_").lower()
        if name.startswith("obs"):
            return _OBSERVATION
        if name in ("craft", "spacecraft", "reading") or "Reading" in str(first.annotation):
            return _READING
    return None


def _as_tensor(observation: Array) -> Any:
    return sys.modules["torch"].tensor(observation)


class _FunctionLaw(Law):
    """Calls a user's function with each spacecraft's `Reading`, or else through a `UsersActor`."""

    method = "user's controller"
    gives_actions = True
    runs_users_code = True

    def __init__(self, task: Task, function: Any, takes: str | None) -> None:
        super().__init__(task)
        self._function, self._actor = function, UsersActor(function)
        self.track = track_of(getattr(function, "__self__", function))
        self._takes = takes
        self._is_sure = takes is not None  # False while it has neither read nor refused a reading
        self._was_called = False

    def _first_answer(self, reading: Reading) -> Any:
        """Offer a `Reading`, then an observation, then that as a tensor."""
        refusal: object = "it is declared to take an observation"
        if self._takes != _OBSERVATION:
            watched = _WatchedReading(**vars(reading))
            try:
                answer = self._function(watched)
            except Exception as error:
                if "was_read" in vars(watched) or self._takes == _READING:
                    raise
                refusal = error
            else:
                was_read = "was_read" in vars(watched)
                known = self._takes or (_READING if was_read else _form_by_name(self._function))
                self._takes, self._is_sure = known or _READING, known is not None
                is_pair = isinstance(answer, tuple) and len(answer) == 2
                return answer[0] if is_pair and known == _OBSERVATION else answer
        self._takes, self._is_sure = _OBSERVATION, True
        for form in (np.copy, _as_tensor) if "torch" in sys.modules else (np.copy,):
            with contextlib.suppress(TypeError):
                self._actor.as_given = form
                return self._actor.answer(reading.observation, reading.memory)
        raise InputError(
            f"the function takes neither a Reading ({refusal}) nor an observation: give it one "
            "argument, or write a class with a predict method"
        )

    def _answer(self, reading: Reading) -> Any:
        if not self._was_called:
            answer, self._was_called = self._first_answer(reading), True
        elif self._takes == _OBSERVATION:
            answer = self._actor.answer(reading.observation, reading.memory)
        elif self._is_sure:
            answer = self._function(reading)
        else:
            answer = self._function(watched := _WatchedReading(**vars(reading)))
            self._is_sure = "was_read" in vars(watched)
        if not self._is_sure and three_each(_THRUST, [answer]).any():
            self._is_sure = True
            warnings.warn(
                f"the function ignores its argument, so its answer is taken for {_THRUST}. Say "
                'which it is: Controller(function, task, takes="reading") for a thrust, or '
                'takes="observation" for an action',
                stacklevel=2,
            )
        return answer

    def _network_takes(self, reading: Reading) -> str:
        """A network takes observations, unless it is a torch module written for a `Reading`."""
        watched = _WatchedReading(**vars(replace(reading, memory={})))
        if not hasattr(getattr(self._function, "forward", None), "schema"):  # as TorchScript has
            with contextlib.suppress(Exception):
                self._function(watched)
        return _READING if "was_read" in vars(watched) else _OBSERVATION

    def _readings(self, inputs: ControllerInput, notes: Array) -> Iterator[Reading]:
        task = self.task
        positions_m = inputs.deviations[:, :3] * (1e3 * task.system.length_unit_km)
        velocities_m_s = inputs.deviations[:, 3:] * task.system.velocity_unit_m_s
        for i, phase in enumerate(task.phase(inputs.observations).tolist()):
            yield Reading(
                position_error_m=positions_m[i],
                velocity_error_m_s=velocities_m_s[i],
                phase=phase,
                thrusting=bool(inputs.thrusting[i]),
                gate_open=bool(inputs.gate_open[i]),
                observation=inputs.observations[i],
                task=task,
                memory=notes[i],
            )

    def decide(self, estimate: Estimate, memory: Memory, starts: Array) -> Array:
        inputs, notes = estimate.inputs, episode_notes(memory, starts)
        if is_network(self._function):
            self._takes = self._takes or self._network_takes(next(self._readings(inputs, notes)))
            if self._takes == _OBSERVATION:
                return np.asarray(self._actor.actions(inputs.observations, memory, starts))
        answers = [self._answer(reading) for reading in self._readings(inputs, notes)]
        if self._takes == _OBSERVATION:
            return three_each("an action", answers)
        thrusts = three_each(_THRUST, answers)
        usable = np.isfinite(thrusts).all(axis=1, keepdims=True)
        asked = self.task.action_from_thrust(np.where(usable, thrusts, 0))
        return np.where(usable, asked, np.nan)  # the rollout then names the episode


class Controller(Pipeline):
    """A policy from a function that maps a `Reading` to a thrust in m/s², or a burn in m/s.

    A function from one observation to one action works too. The first call tells them apart.
    So does a `torch.nn.Module` or an ONNX Runtime session from observations to actions.

    A function or a module that takes `(observation, memory=None)` and returns `(action, memory)`
    gets its memory back at the next step, and None at the start of each episode.

    Args:
        function: It is called once a step for each spacecraft.
        env: A task, its name or any of its environments.
        takes: "reading" or "observation", if the first call cannot tell.

    Example:
        >>> def damper(craft):
        ...     return -4e-6 * craft.velocity_error_m_s
        >>> policy = Controller(damper, "halo")
    """

    def __init__(
        self, function: Callable[[Reading], ArrayLike], env: Any, takes: str | None = None
    ) -> None:
        if takes is not None and takes not in _FORMS:
            raise unknown("form of argument", takes, _FORMS)
        super().__init__(_FunctionLaw(task_for_policy(env), function, takes))
