"""What a learner makes of the task's rewards, from nothing but those and its observations."""

import warnings

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.agents.sb3.settings import SB3Settings
from cislunar_env.envs import Task

_CORRIDOR = 3.0  # in the observation's unit


class LearnersReward:
    """A recipe's cap on penalties, its shaping by what is observed, and its scale."""

    def __init__(self, task: Task, settings: SB3Settings) -> None:
        parts, self._settings = task.observation_parts, settings
        if settings.observed_shaping_m_s and not task.config.floquet_features:
            warnings.warn(
                "observed_shaping_m_s has no effect without floquet_features", stacklevel=2
            )
        self._mode = parts["modes"].start
        bounded = 3 if task.config.corridor.deviation_norm == "position" else 6
        self._bounded = slice(parts["deviation"].start, parts["deviation"].start + bounded)
        self.reads_observations = bool(
            settings.observed_shaping_m_s or settings.observed_corridor_m_s
        )

    def __call__(self, rewards: Array, before: Array, after: Array) -> Array:
        """For a batch's step from these observations to those."""
        settings = self._settings
        if settings.largest_penalty_m_s:
            rewards = np.maximum(rewards, -settings.largest_penalty_m_s)
        if self.reads_observations:
            sizes = (np.minimum(np.abs(seen[:, self._mode]), _CORRIDOR) for seen in (before, after))
            credit = settings.observed_shaping_m_s * np.subtract(*sizes)
            squared_share = np.square(after[:, self._bounded]).sum(axis=1) / _CORRIDOR**2
            charge = settings.observed_corridor_m_s * np.minimum(squared_share, 1)
            rewards = rewards + credit - charge
        return rewards * settings.reward_scale
