"""The Floquet LQR, discretised for held thrust, with weights and restart thresholds of its own."""

from pathlib import Path

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._settings import Fraction, NonNegative, Settings, read_toml
from cislunar_env.control import (
    BatchPolicy,
    LQRWeights,
    Memory,
    forced_response,
    held_thrust_gains,
    linear_feedback,
)
from cislunar_env.envs import Task


class Tuning(Settings):
    """A tuned LQR's settings, and what they scored on the tuning seeds."""

    weights: LQRWeights
    restart_km: NonNegative = 0.0
    restart_thrust_m_s2: NonNegative = 0.0
    task: str | None = None
    tuning_success_rate: Fraction | None = None
    tuning_delta_v_m_s: NonNegative | None = None

    @classmethod
    def read(cls, path: Path) -> "Tuning":
        return cls(**read_toml(path))


class TunedLQR(BatchPolicy):
    """u = -K[k] z. Once off, it waits for both |z| and |u| to pass thresholds of its own.

    Under solar pressure, z is measured from the free motion that the nominal pressure forces.
    """

    method = "tuned Floquet-mode LQR"

    def __init__(self, task: Task, tuning: Tuning) -> None:
        super().__init__(task)
        self._gains = held_thrust_gains(task.model, tuning.weights)
        self._forced = forced_response(task, as_observed=True)
        self._restart_distance = tuning.restart_km / task.system.length_unit_km
        self._restart_control = tuning.restart_thrust_m_s2 / task.system.acceleration_unit_m_s2

    def act(self, observations: Array, memory: Memory, starts: Array) -> Array:
        task = self.task
        rows, deviations = task.model.row(observations), task.deviation(observations)
        far_enough = task.distance(deviations) >= self._restart_distance
        if task.scaled.solar_pressure:
            forced = self._forced[task.fix_age(observations), rows]
            deviations -= (forced @ task.sunlight(observations)[:, :, None])[:, :, 0]
        controls = linear_feedback(self._gains, rows, deviations)
        strong_enough = np.linalg.norm(controls, axis=1) >= self._restart_control
        wanted = task.thrusting(observations) | (far_enough & strong_enough)
        return task.action_from_control(controls * wanted[:, None])
