"""Flying an agent on another task than the one that it was trained on."""

import warnings
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.envs import Task, TaskConfig, load_task

# What else sets the meaning of a network's inputs and outputs.
_MEANINGS = {
    "orbit": "the dynamics",
    "steps_per_revolution": "how long an action lasts",
    "corridor_km": "the unit of its observations",
    "deviation_norm": "the distance that it observes",
}


def as_trained(task: Task, settings: dict[str, Any]) -> Task:
    """The task with the thruster that the agent knows. It warns of what cannot be converted."""
    trained, config = TaskConfig(**settings), task.config
    causes = [
        f"{key}, which sets {meaning}"
        for key, meaning in _MEANINGS.items()
        if getattr(trained, key) != getattr(config, key)
    ]
    if trained.actuator != config.actuator:
        raise InputError(
            f"the agent knows the actuator {trained.actuator!r}, and not {config.actuator!r}"
        )
    thruster = {key: getattr(trained, key) for key in config.actuator_keys}
    ((low, least), (high, most)), unit = thruster.items(), "m/s" if config.impulsive else "m/s^2"
    if getattr(config, low) > least:
        causes.append(f"{low}, so its burns from {least:g} {unit} are rounded")
    if getattr(config, high) < most:
        causes.append(f"{high}, so its burns up to {most:g} {unit} are cut")
    if causes:
        warnings.warn(
            f"an agent trained on {trained.name!r} may fly badly here. The task differs in "
            + "; and in ".join(causes),
            stacklevel=5,
        )
    same_thruster = all(getattr(config, key) == value for key, value in thruster.items())
    other_system = abs(trained.orbit.system().time_unit_s / task.system.time_unit_s - 1) > 0.1
    return task if same_thruster or other_system else load_task(task, **thruster)


def same_thrust(actions: Array, trained: Task, task: Task) -> Array:
    """The actions that ask `task` for the thrust which these ask of `trained`, or the nearest."""
    controls, weakest = trained.control_from_action(actions), task.scaled.weakest_control
    size = np.linalg.norm(controls, axis=1, keepdims=True)
    raised = np.where(size > weakest / 2, weakest / np.maximum(size, 1e-300), 0.0)
    return task.action_from_control(controls * np.maximum(raised, 1))
