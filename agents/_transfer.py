"""Flying an agent on another task than the one that it was trained on."""

import math
import warnings
from typing import Any

from cislunar_env.envs import Task, TaskConfig
from cislunar_env.envs.loading import variant
from cislunar_env.envs.reference.building import orbit_modes
from cislunar_env.envs.settings.meanings import MEANINGS, changed_meanings

_MEANINGS_ON_ANY_ORBIT = {
    "corridor_km": "the room that it has",
    "deviation_norm": "the shape of that room",
    "z_th_km": "when it may burn",
    "actuator": "how it burns",
}
# The factors by which a task may lie beyond a family's range with no warning.
_MARGINS = {"period": 1.02, "stability index": 1.2, "step in days": 1.2}
_PLANAR_DIGITS = 3
_SAME_TIME_UNIT = 0.1  # relative: beyond it the task is in another system, whose thrust differs


def _beyond_family(trained: TaskConfig, task: Task) -> list[str]:
    """How this task's orbits and step lie outside the range of a family's training orbits."""
    known = [orbit for orbit in trained.family.orbits or () if orbit.kind == "train"]
    ranges = {
        "period": [orbit.period for orbit in known],
        "stability index": [orbit.stability_index for orbit in known if orbit.stability_index],
        "step in days": [
            orbit_modes(trained.orbit).orbit.period_days / trained.steps_per_revolution
        ],
    }
    own = {
        "period": [modes.orbit.period for modes in task.every_modes],
        "stability index": [modes.stability_index for modes in task.every_modes],
        "step in days": [task.step_days],
    }
    causes = []
    for name, values in ranges.items():
        least, most = min(values, default=0), max(values, default=math.inf)
        margin = _MARGINS[name]
        if beyond := [value for value in own[name] if not least / margin <= value <= most * margin]:
            span = f"{least:.3g}" + f" to {most:.3g}" * (most > least)
            causes.append(f"its {name}, which is {beyond[0]:.3g}, where training had {span}")
    is_planar = not task.model.states[:, 2].round(_PLANAR_DIGITS).any()
    if is_planar and all(orbit.state[2] for orbit in known):
        causes.append("its orbit, which is planar")
    return causes


def _differences(trained: TaskConfig, task: Task, any_orbit: bool) -> list[str]:
    """What a network that was `trained` there cannot know of this task."""
    config, meanings, causes = task.config, MEANINGS, []
    if any_orbit and trained.is_family:
        meanings, causes = _MEANINGS_ON_ANY_ORBIT, _beyond_family(trained, task)
    causes += changed_meanings(trained, config, meanings)
    low_key, high_key = config.actuator_keys
    least, most = getattr(trained, low_key), getattr(trained, high_key)
    unit = "m/s" if config.impulsive else "m/s^2"
    if getattr(config, low_key) > least:
        causes.append(f"{low_key}, so its burns from {least:g} {unit} are rounded")
    if getattr(config, high_key) < most:
        causes.append(f"{high_key}, so its burns up to {most:g} {unit} are cut")
    return causes


def as_trained(task: Task, settings: dict[str, Any], any_orbit: bool = False) -> Task:
    """The task with the thruster that the agent knows. It warns of what cannot be converted."""
    trained, config = TaskConfig(**settings), task.config
    if causes := _differences(trained, task, any_orbit):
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
    return variant(task, **thruster)
