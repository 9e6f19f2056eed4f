"""The step as a pure function of an episode's record. `cislunar_env.jax` calls it from the host."""

import threading
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.envs.core import Core
from cislunar_env.envs.records import EPISODE
from cislunar_env.envs.supervision import active_supervisor, supervised
from cislunar_env.envs.task import Task

RECORD_WORDS = EPISODE.itemsize // 4
# The first columns of what a step reports. The last observation follows, and then the next one.
REWARD, TERMINATED, TRUNCATED, DELTA_V, IS_SUCCESS, OBSERVATIONS = range(6)
_KEPT_CORES = 8


class StatelessBatch:
    """Episodes of one task, as rows of 32-bit words. The caller keeps them, and gives the memory.

    A batch may have any size. It obeys the run of the suite, if it was made in one.
    """

    def __init__(self, task: Task) -> None:
        self.task, self._supervisor = task, active_supervisor()
        self._cores: dict[int, Core] = {}
        self._lock = threading.Lock()
        self.shown_task = self._core(1).shown_task
        self.report_size = OBSERVATIONS + 2 * task.observation_size

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cores": {}, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def _core(self, count: int) -> Core:
        if count not in self._cores:
            if len(self._cores) >= _KEPT_CORES:
                self._cores.clear()
            with supervised(self._supervisor):
                self._cores[count] = Core(self.task, count)
        return self._cores[count]

    def reset(self, seeds: Array, records: Array, observations: Array) -> None:
        """Fill in the records and the observations of these seeds' episodes."""
        with self._lock:
            core = self._core(len(seeds))
            records[:] = 0
            core.episodes = records.view(EPISODE)[:, 0]
            core.episodes["sizes"] = 1.0
            observations[:] = core.reset(seeds.tolist())

    def step(self, records: Array, actions: Array, limits: Array, reports: Array) -> None:
        """Step the records in place, and start the next episode wherever one ends.

        Args:
            records: Of shape (count, `RECORD_WORDS`).
            actions: Of shape (count, 3).
            limits: The most steps of each episode. With zero, an episode does not restart.
            reports: Gets the results, in `report_size` columns.
        """
        if limits.max() > self.task.config.steps:
            raise InputError(
                f"max_steps_in_episode is above the task's own {self.task.config.steps} steps: "
                "for longer episodes, give `make` the setting revolutions"
            )
        with self._lock:
            core, size = self._core(len(records)), self.task.observation_size
            episodes = core.episodes = records.view(EPISODE)[:, 0]
            observations, rewards, terminated, truncated, _ = core.step(actions.astype(float))
            reports[:, REWARD], reports[:, DELTA_V] = rewards, episodes["delta_v_m_s"]
            reports[:, TERMINATED], reports[:, IS_SUCCESS] = terminated, truncated
            restarts = limits > 0
            truncated |= restarts & (episodes["step"] >= limits)
            reports[:, TRUNCATED], reports[:, OBSERVATIONS:-size] = truncated, observations
            if len(ended := np.flatnonzero((terminated | truncated) & restarts)):
                core.restart(ended, observations)
            reports[:, -size:] = observations
