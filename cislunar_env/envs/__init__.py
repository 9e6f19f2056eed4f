"""The station-keeping task and its environments: four thin interfaces to one compiled core."""

import importlib
from typing import TYPE_CHECKING, Any

from cislunar_env.envs._single import StationKeepingEnv
from cislunar_env.envs._vector import StationKeepingVectorEnv
from cislunar_env.envs.config import TaskConfig
from cislunar_env.envs.model import Model
from cislunar_env.envs.task import Task, load_task

if TYPE_CHECKING:
    from cislunar_env.envs.differentiable import DifferentiableEnv
    from cislunar_env.envs.sb3 import StationKeepingVecEnv

__all__ = [
    "DifferentiableEnv",
    "Model",
    "StationKeepingEnv",
    "StationKeepingVecEnv",
    "StationKeepingVectorEnv",
    "Task",
    "TaskConfig",
    "load_task",
]
# Imported on demand, because they bring in torch.
_WITH_TORCH = {"StationKeepingVecEnv": "sb3", "DifferentiableEnv": "differentiable"}


def __getattr__(name: str) -> Any:
    if name in _WITH_TORCH:
        return getattr(importlib.import_module(f"{__name__}.{_WITH_TORCH[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
