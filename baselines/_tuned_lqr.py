"""The Floquet LQR, discretised for held thrust, with weights and restart thresholds of its own."""

from pathlib import Path

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._settings import Fraction, NonNegative, Settings, read_toml
from cislunar_env.baselines._floquet_lqr import linear_feedback
from cislunar_env.baselines._riccati import LQRWeights, held_thrust_gains
from cislunar_env.baselines._sunlight import estimated_forced_response, nominal_sunlight
from cislunar_env.envs import Task
from cislunar_env.envs._records import DISTANCE, FIX_AGE, THRUSTING
from cislunar_env.evaluation._policy import BatchPolicy, Memory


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
        self._gains = held_thrust_gains(task, tuning.weights)
        self._restart = tuning.restart_km / task.system.length_unit_km / task._observation_unit
        self._restart_thrust = tuning.restart_thrust_m_s2 / task.system.acceleration_unit_m_s2
        self._sun_gains = None
        if task.config.solar_pressure_m_s2:
            forced = estimated_forced_response(task)
            # Near a resonance with the Sun, that motion would itself leave the corridor.
            reach = np.abs(forced[0, :, :3]).max() * task._rules["solar_pressure"][0]
            if reach < task._observation_unit:
                self._sun_gains = self._gains @ forced

    def _act(self, observations: Array, memory: Memory, starts: Array) -> Array:
        task = self.task
        controls = linear_feedback(task, self._gains, observations)
        if self._sun_gains is not None:
            sunlight = nominal_sunlight(task, observations)[:, :, None]
            age = np.rint(observations[:, FIX_AGE] * len(self._sun_gains)).astype(int)
            controls += (self._sun_gains[age, task._row_indices(observations)] @ sunlight)[:, :, 0]
        wanted = observations[:, DISTANCE] >= self._restart
        wanted &= np.linalg.norm(controls, axis=1) >= self._restart_thrust
        wanted |= observations[:, THRUSTING] > 0
        return task._actions(controls * wanted[:, None])
