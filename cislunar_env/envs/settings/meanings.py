"""The settings that decide what a policy's observations and actions mean."""

from collections.abc import Mapping

from cislunar_env.envs.settings.config import TaskConfig

MEANINGS = {
    "orbit": "the dynamics",
    "orbits": "the dynamics",
    "steps_per_revolution": "how long an action lasts",
    "corridor_km": "the unit of its observations",
    "deviation_norm": "the distance that it observes",
}


def action_meanings(config: TaskConfig) -> dict[str, str]:
    """Those that matter too, unless a policy's actions are converted to this task's thruster."""
    return {"actuator": "how it burns"} | dict.fromkeys(config.actuator_keys, "its actions' scale")


def changed_meanings(known: TaskConfig, met: TaskConfig, meanings: Mapping[str, str]) -> list[str]:
    """A phrase for each of these settings in which the task that a policy meets is new to it."""
    return [
        f"{key}, which sets {meaning}"
        for key, meaning in meanings.items()
        if getattr(known, key) != getattr(met, key)
    ]
