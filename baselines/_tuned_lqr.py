"""The Floquet LQR, discretised for held thrust, with weights and a restart threshold of its own."""

from pathlib import Path

from cislunar_env._arrays import Array
from cislunar_env._settings import Fraction, NonNegative, Settings, read_toml
from cislunar_env.baselines._floquet_lqr import linear_feedback
from cislunar_env.baselines._riccati import LQRWeights, held_thrust_gains
from cislunar_env.envs import Task
from cislunar_env.envs._records import DISTANCE, THRUSTING
from cislunar_env.evaluation._policy import BatchPolicy, Memory


class Tuning(Settings):
    """A tuned LQR's settings, and what they scored on the tuning seeds."""

    weights: LQRWeights
    restart_km: NonNegative = 0.0
    task: str | None = None
    tuning_success_rate: Fraction | None = None
    tuning_delta_v_m_s: NonNegative | None = None

    @classmethod
    def read(cls, path: Path) -> "Tuning":
        return cls(**read_toml(path))


class TunedLQR(BatchPolicy):
    """u = -K[k] z. Once off, it waits until the deviation exceeds `restart_km`."""

    method = "tuned Floquet-mode LQR"

    def __init__(self, task: Task, tuning: Tuning) -> None:
        super().__init__(task)
        self._gains = held_thrust_gains(task, tuning.weights)
        self._restart = tuning.restart_km / task.system.length_unit_km / task._observation_unit

    def _act(self, observations: Array, memory: Memory, starts: Array) -> Array:
        wanted = (observations[:, THRUSTING] > 0) | (observations[:, DISTANCE] >= self._restart)
        controls = linear_feedback(self.task, self._gains, observations)
        return self.task._actions(controls * wanted[:, None])
