"""The last step of gradient training: scaling the gain law's four factors by what they score.

The gradient passes straight through the rounding to the smallest burn, and sees the corridor only
as a soft charge. So it leaves the dead zone and the margin from the corridor a little off.
"""

from collections.abc import Callable

from cislunar_env.agents._network import Layers
from cislunar_env.control import Policy
from cislunar_env.envs import Task
from cislunar_env.evaluation.store import Store
from cislunar_env.evaluation.tuning.racing import Choice, Race
from cislunar_env.evaluation.workers import Workers

_FACTORS = "gain", "edge", "tilt", "sideways"  # their logarithms are the network's last outputs
_SHIFTS = tuple(round(0.15 * step, 2) for step in range(-8, 9))
_SWEEPS = 2, 1  # by so many of those steps


def _shifted(layers: Layers, shifts: Choice) -> Layers:
    weight, bias = layers[-1]
    bias = bias.copy()
    bias[-len(_FACTORS) :] += [shifts[name] for name in _FACTORS]
    return [*layers[:-1], (weight, bias)]


def calibrated(
    task: Task, layers: Layers, agent_with: Callable[[Layers], Policy], episodes: int
) -> Layers:
    """By the same races on the tuning seeds as the MPC's settings, with heats of these episodes."""

    def build(shifts: Choice) -> Policy:
        return agent_with(_shifted(layers, shifts))

    race = Race(task, build, dict.fromkeys(_FACTORS, 0.0), episodes, Workers(), Store())
    for places in _SWEEPS:
        race.sweep(dict.fromkeys(_FACTORS, _SHIFTS), places)
    return _shifted(layers, race.leader)
