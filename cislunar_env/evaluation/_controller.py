"""A plain function in physical units, as a policy."""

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


class Controller(BatchPolicy):
    """A policy from a function that maps a `Reading` to a thrust in m/s^2."""

    method = "user's controller"

    def __init__(self, function: Callable[[Reading], ArrayLike], env: Any) -> None:
        super().__init__(env)
        self._function = function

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
            thrusts.append(self._function(reading))
        thrusts_m_s2 = finite_vectors("the controller's thrust", thrusts, 3)
        if thrusts_m_s2.shape != (len(starts), 3):
            raise InputError("the controller must return three numbers: a thrust in m/s^2")
        return task.action_from_thrust(thrusts_m_s2)
