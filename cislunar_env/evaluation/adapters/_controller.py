"""A plain function as a policy."""

import contextlib
import inspect
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cislunar_env._arrays import Array, untensored
from cislunar_env._errors import InputError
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
from cislunar_env.evaluation.adapters._networks import is_network, network_actions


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


def _names_an_observation(function: Callable[..., Any]) -> bool:
    try:
        return next(iter(inspect.signature(function).parameters), "").lstrip("_").startswith("obs")
    except ValueError:
        return False


def _as_tensor(reading: Reading) -> Any:
    return sys.modules["torch"].tensor(reading.observation)


def _as_array(reading: Reading) -> Array:
    return reading.observation.copy()


class _FunctionLaw(Law):
    """Calls a user's function for one spacecraft at a time, or a network for all at once."""

    method = "user's controller"
    gives_actions = True
    runs_users_code = True

    def __init__(self, task: Task, function: Any) -> None:
        super().__init__(task)
        self._function = function
        self.track = track_of(getattr(function, "__self__", function))
        self._known = False  # whether the first call has shown what it takes
        # If it maps an observation to an action: what gives that from a reading.
        self._observation: Callable[[Reading], Any] | None = None

    def _first_call(self, reading: Reading) -> ArrayLike:
        """Offer a `Reading`, then an observation, then that as a tensor."""
        watched = _WatchedReading(**vars(reading))
        try:
            thrust = self._function(watched)
            if "was_read" not in vars(watched) and _names_an_observation(self._function):
                self._observation = _as_array
            return thrust
        except Exception as error:
            if "was_read" in vars(watched):
                raise
            refusal = error
        for form in (_as_array, _as_tensor) if "torch" in sys.modules else (_as_array,):
            with contextlib.suppress(TypeError):
                self._observation = form
                return self._function(form(reading))
        raise InputError(
            f"the function takes neither a Reading ({refusal}) nor an observation: give it one "
            "argument, or write a class with a predict method"
        )

    def _call(self, reading: Reading) -> ArrayLike:
        if not self._known:
            answer = self._first_call(reading)
            self._known = True
            return answer
        return self._function(self._observation(reading) if self._observation else reading)

    def _is_batched(self, reading: Reading) -> bool:
        """A network takes observations, unless it is a torch module written for a `Reading`."""
        watched = _WatchedReading(**vars(replace(reading, memory={})))
        with contextlib.suppress(Exception):
            self._function(watched)
        return "was_read" not in vars(watched)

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
        notes = memory.setdefault("notes", np.empty(len(starts), object))
        for i in np.flatnonzero(starts).tolist():
            notes[i] = {}
        readings = self._readings(estimate.inputs, notes)
        if is_network(self._function) and not self._known:
            self._known = True
            if self._is_batched(next(self._readings(estimate.inputs, notes))):
                self._observation = _as_array
        if is_network(self._function) and self._observation:
            return network_actions(self._function, estimate.inputs.observations)
        answers = [self._call(reading) for reading in readings]
        if self._observation:
            # Stable-Baselines3's predict gives (action, state).
            actions = [a[0] if isinstance(a, tuple) and len(a) == 2 else a for a in answers]
            return _three_each("an action", actions)
        thrusts = _three_each("a thrust in m/s^2", answers)
        usable = np.isfinite(thrusts).all(axis=1, keepdims=True)
        asked = self.task.action_from_thrust(np.where(usable, thrusts, 0))
        return np.where(usable, asked, np.nan)  # the rollout then names the episode


def _three_each(meaning: str, answers: list[Any]) -> Array:
    with contextlib.suppress(TypeError, ValueError):
        return np.array(untensored(answers), float).reshape(len(answers), 3)
    raise InputError(f"the controller must return three numbers, {meaning}: got {answers[0]!r}")


class Controller(Pipeline):
    """A policy from a function that maps a `Reading` to a thrust in m/s², or a burn in m/s.

    A function from one observation to one action works too. The first call tells them apart.
    So does a `torch.nn.Module` or an ONNX Runtime session from observations to actions.

    Args:
        function: It is called once a step for each spacecraft.
        env: A task, its name or any of its environments.

    Example:
        >>> def damper(craft):
        ...     return -4e-6 * craft.velocity_error_m_s
        >>> policy = Controller(damper, "halo")
    """

    def __init__(self, function: Callable[[Reading], ArrayLike], env: Any) -> None:
        super().__init__(_FunctionLaw(task_for_policy(env), function))
