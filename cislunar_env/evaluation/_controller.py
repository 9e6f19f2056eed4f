"""A plain function as a policy."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cislunar_env._arrays import Array, finite_vectors
from cislunar_env._errors import InputError
from cislunar_env.control import BatchPolicy, Memory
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


class Controller(BatchPolicy):
    """A policy from a function that maps a `Reading` to a thrust in m/s^2.

    A function from one observation to one action works too. The first call tells them apart.
    """

    method = "user's controller"

    def __init__(self, function: Callable[[Reading], ArrayLike], env: Any) -> None:
        super().__init__(env)
        self._function: Callable[[Any], ArrayLike] = function
        self._plain: bool | None = None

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

    def act(self, observations: Array, memory: Memory, starts: Array) -> Array:
        task, system = self.task, self.task.system
        notes = memory.setdefault("notes", np.empty(len(starts), object))
        for i in np.flatnonzero(starts).tolist():
            notes[i] = {}
        deviations, phases = task.deviation(observations), task.phase(observations).tolist()
        positions_m = deviations[:, :3] * (1e3 * system.length_unit_km)
        velocities_m_s = deviations[:, 3:] * system.velocity_unit_m_s
        thrusting, gate_open = task.thrusting(observations), task.gate_open(observations)
        thrusts: Any = []
        for i, seen in enumerate(observations):
            flags = bool(thrusting[i]), bool(gate_open[i])
            reading = Reading(
                positions_m[i], velocities_m_s[i], phases[i], *flags, seen, task, notes[i]
            )
            thrusts.append(self._call(reading))
        if self._plain:
            # Stable-Baselines3's predict gives (action, state).
            actions = [a[0] if isinstance(a, tuple) and len(a) == 2 else a for a in thrusts]
            return finite_vectors("the function's action", actions, 3).reshape(len(starts), -1)
        thrusts_m_s2 = finite_vectors("the controller's thrust", thrusts, 3)
        if thrusts_m_s2.shape != (len(starts), 3):
            raise InputError("the controller must return three numbers: a thrust in m/s^2")
        return task.action_from_thrust(thrusts_m_s2)
