"""A plain function as a policy."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cislunar_env._arrays import Array, finite_vectors
from cislunar_env._errors import InputError
from cislunar_env.control import ControllerInput, Estimate, Law, Memory, Pipeline, task_for_policy
from cislunar_env.envs import Task


@dataclass(frozen=True)
class Reading:
    """One spacecraft's observation in physical units, along the axes of the rotating frame."""

    position_error_m: Array
    velocity_error_m_s: Array
    phase: float
    thrusting: bool
    gate_open: bool
    observation: Array
    task: Task
    memory: dict[str, Any]  # the controller's own, empty at the start of each episode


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


class _FunctionLaw(Law):
    """Calls a user's function for one spacecraft at a time."""

    method = "user's controller"
    gives_actions = True

    def __init__(self, task: Task, function: Callable[[Any], ArrayLike]) -> None:
        super().__init__(task)
        self._function = function
        self._plain: bool | None = None  # whether it maps an observation to an action

    def _first_call(self, reading: Reading) -> ArrayLike:
        watched = _WatchedReading(**vars(reading))
        try:
            thrust = self._function(watched)
            self._plain = "was_read" not in vars(watched) and _names_an_observation(self._function)
            return thrust
        except Exception as error:
            if "was_read" in vars(watched):
                raise
            try:
                action = self._function(reading.observation.copy())
            except TypeError:
                raise InputError(
                    f"the function takes neither a Reading ({error}) nor an observation: give it "
                    "one argument, or write a class with a predict method"
                ) from None
        self._plain = True
        return action

    def _call(self, reading: Reading) -> ArrayLike:
        if self._plain is None:
            return self._first_call(reading)
        return self._function(reading.observation.copy() if self._plain else reading)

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
        thrusts: Any = [self._call(reading) for reading in self._readings(estimate.inputs, notes)]
        if self._plain:
            # Stable-Baselines3's predict gives (action, state).
            actions = [a[0] if isinstance(a, tuple) and len(a) == 2 else a for a in thrusts]
            return finite_vectors("the function's action", actions, 3).reshape(len(starts), -1)
        thrusts_m_s2 = finite_vectors("the controller's thrust", thrusts, 3)
        if thrusts_m_s2.shape != (len(starts), 3):
            raise InputError("the controller must return three numbers: a thrust in m/s^2")
        return self.task.action_from_thrust(thrusts_m_s2)


class Controller(Pipeline):
    """A policy from a function that maps a `Reading` to a thrust in m/s^2, or a burn in m/s.

    A function from one observation to one action works too. The first call tells them apart.

    Args:
        function: It is called once a step for each spacecraft.
        env: A task, its name or any of its environments.
    """

    def __init__(self, function: Callable[[Reading], ArrayLike], env: Any) -> None:
        super().__init__(_FunctionLaw(task_for_policy(env), function))
