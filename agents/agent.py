"""A trained agent, and its weight file. Flying one needs neither torch nor pickle."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.agents._network import Layers
from cislunar_env.agents._tensors import load_tensors, save_tensors
from cislunar_env.agents._transfer import as_trained
from cislunar_env.agents.gradient.gains import GainNetwork
from cislunar_env.agents.recipe import Recipe
from cislunar_env.agents.sb3.actor import Actor
from cislunar_env.control import KalmanFilter, Pipeline
from cislunar_env.envs import Task


def observation_layout(task: Task) -> dict[str, int]:
    return {name: part.stop - part.start for name, part in task.observation_parts.items()}


@dataclass(frozen=True)
class Weights:
    """An actor network, with all that is needed to use it and to train it again.

    `checksum` is the SHA-256 that the file it came from records.
    """

    layers: Layers
    recipe: Recipe
    seed: int
    steps: int
    task: dict[str, Any]
    layout: dict[str, int]
    checksum: str | None = None

    def arrays(self) -> dict[str, Array]:
        return {
            f"layer{i}.{part}": array
            for i, layer in enumerate(self.layers)
            for part, array in zip(("weight", "bias"), layer, strict=True)
        }

    def save(self, path: Path) -> None:
        header = {key: getattr(self, key) for key in ("seed", "steps", "task")}
        header |= {"layout": list(self.layout.items()), "recipe": self.recipe.plain()}
        save_tensors(path, "policy", self.arrays(), header)

    @classmethod
    def load(cls, path: Path) -> "Weights":
        arrays, header = load_tensors(path, "policy")
        recipe = Recipe(**header["recipe"])
        origin = header["seed"], header["steps"], header["task"], dict(header["layout"])
        return cls(layers_in(arrays), recipe, *origin, checksum=header["sha256"])


def layers_in(arrays: dict[str, Array]) -> Layers:
    count = sum(name.startswith("layer") for name in arrays) // 2
    return [(arrays[f"layer{i}.weight"], arrays[f"layer{i}.bias"]) for i in range(count)]


def _require_layout(task: Task, weights: Weights) -> None:
    """The gain law reads the estimate, so not every part of the observation matters to it."""
    layout, recipe = observation_layout(task), weights.recipe
    differing = {name for name, _ in layout.items() ^ weights.layout.items()}
    if recipe.algorithm == "gradient":
        differing -= {"orbit", "sun", "fix_age"} if recipe.design.any_orbit else {"orbit"}
    if odd := sorted(differing):
        raise InputError(
            f"the policy's observation layout does not fit task {task.config.name!r}: it was "
            f"trained on {weights.task['name']!r} with {sum(weights.layout.values())} numbers, "
            f"the task gives {sum(layout.values())}, and they differ in {', '.join(odd)}"
        )


class Agent(Pipeline):
    """A network's mean action. The size of a batch does not move it."""

    def __init__(self, task: Task, weights: Weights) -> None:
        _require_layout(task, weights)
        recipe = weights.recipe
        trained = as_trained(task, weights.task, recipe.design.any_orbit)
        # With perfect navigation, a burn's last digits decide when the restart gate next opens.
        single = recipe.algorithm == "gradient" and task.config.has_navigation_error
        kind = np.float32 if single else np.float64
        layers = [(weight.astype(kind, "F"), bias.astype(kind)) for weight, bias in weights.layers]
        if recipe.algorithm == "gradient":  # its law is in the task's own terms
            super().__init__(*GainNetwork(task, recipe.design, layers).pipeline_parts())
            filtered = isinstance(self.estimator, KalmanFilter)
            recipe = recipe.replace(design=recipe.design.replace(kalman_filter=filtered))
        else:
            super().__init__(
                *Actor(task, recipe.design, layers, recipe.algorithm, trained).pipeline_parts()
            )
        self.weights = weights
        self.method = recipe.method
        self.track = recipe.track(filtered=isinstance(self.estimator, KalmanFilter))
