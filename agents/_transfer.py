"""Flying an agent on another task than the one that it was trained on."""

import warnings
from typing import Any

from cislunar_env._errors import InputError
from cislunar_env.envs import Task, TaskConfig, load_task

# What else sets the meaning of a network's inputs and outputs.
_MEANINGS = {
    "orbit": "the dynamics",
    "steps_per_revolution": "how long an action lasts",
    "corridor_km": "the unit of its observations",
    "deviation_norm": "the distance that it observes",
}
_SAME_TIME_UNIT = 0.1  # relative: beyond it the task is in another system, whose thrust differs


def _differences(trained: TaskConfig, config: TaskConfig) -> list[str]:
    """What a network that was `trained` there cannot know of this task."""
    causes = [
        f"{key}, which sets {meaning}"
        for key, meaning in _MEANINGS.items()
        if getattr(trained, key) != getattr(config, key)
    ]
    low_key, high_key = config.actuator_keys
    least, most = getattr(trained, low_key), getattr(trained, high_key)
    unit = "m/s" if config.impulsive else "m/s^2"
    if getattr(config, low_key) > least:
        causes.append(f"{low_key}, so its burns from {least:g} {unit} are rounded")
    if getattr(config, high_key) < most:
        causes.append(f"{high_key}, so its burns up to {most:g} {unit} are cut")
    return causes


def as_trained(task: Task, settings: dict[str, Any]) -> Task:
    """The task with the thruster that the agent knows. It warns of what cannot be converted."""
    trained, config = TaskConfig(**settings), task.config
    known, met = trained.thruster.actuator, config.thruster.actuator
    if known != met:
        raise InputError(f"the agent knows the actuator {known!r}, and not {met!r}")
    if causes := _differences(trained, config):
        warnings.warn(
            f"an agent trained on {trained.name!r} may fly badly here. The task differs in "
            + "; and in ".join(causes),
            stacklevel=5,
        )
    thruster = {key: getattr(trained, key) for key in config.actuator_keys}
    same_thruster = all(getattr(config, key) == value for key, value in thruster.items())
    time_ratio = trained.orbit.system().time_unit_s / task.system.time_unit_s
    if same_thruster or abs(time_ratio - 1) > _SAME_TIME_UNIT:
        return task
    return load_task(task, **thruster)
