"""The station-keeping task and its environments: four thin interfaces to one compiled core."""

import importlib
from typing import TYPE_CHECKING, Any

from cislunar_env.envs.interfaces._single import StationKeepingEnv
from cislunar_env.envs.interfaces._vector import StationKeepingVectorEnv
from cislunar_env.envs.loading import load_task
from cislunar_env.envs.reference.model import Model
from cislunar_env.envs.settings.config import TaskConfig
from cislunar_env.envs.task import Task
from cislunar_env.legacy import names as _legacy

if TYPE_CHECKING:
    from cislunar_env.envs.interfaces.differentiable import DifferentiableEnv
    from cislunar_env.envs.interfaces.sb3 import StationKeepingVecEnv

_legacy.add_old_names(Model, Task, TaskConfig)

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
        return getattr(importlib.import_module(f"{__name__}.interfaces.{_WITH_TORCH[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
