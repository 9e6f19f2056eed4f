"""The station-keeping task and its environments: three thin fronts on one compiled core."""

from typing import TYPE_CHECKING, Any

from cislunar_env.envs._single import StationKeepingEnv
from cislunar_env.envs._vector import StationKeepingVectorEnv
from cislunar_env.envs.config import TaskConfig
from cislunar_env.envs.model import Model
from cislunar_env.envs.task import Task, load_task

if TYPE_CHECKING:
    from cislunar_env.envs.sb3 import StationKeepingVecEnv

__all__ = [
    "Model",
    "StationKeepingEnv",
    "StationKeepingVecEnv",
    "StationKeepingVectorEnv",
    "Task",
    "TaskConfig",
    "load_task",
]


def __getattr__(name: str) -> Any:
    if name == "StationKeepingVecEnv":  # imported on demand, because it brings in torch
        from cislunar_env.envs.sb3 import StationKeepingVecEnv

        return StationKeepingVecEnv
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
