"""A trained agent, and its weight file. Flying one needs neither torch nor pickle."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.agents._network import Layers
from cislunar_env.agents._tensors import load_tensors, save_tensors
from cislunar_env.agents._transfer import as_trained
from cislunar_env.agents.recipe import Recipe
from cislunar_env.control import KalmanFilter, Pipeline
from cislunar_env.envs import Task, TaskConfig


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


def require_fit(task: Task, weights: Weights) -> None:
    """Refuse a task whose observation or actuator the network cannot know."""
    layout, recipe = observation_layout(task), weights.recipe
    differing = {name for name, _ in layout.items() ^ weights.layout.items()}
    if odd := sorted(differing - recipe.record.unread_parts(recipe)):
        raise InputError(
            f"the policy's observation layout does not fit task {task.config.name!r}: it was "
            f"trained on {weights.task['name']!r} with {sum(weights.layout.values())} numbers, "
            f"the task gives {sum(layout.values())}, and they differ in {', '.join(odd)}"
        )
    trained = TaskConfig(**weights.task)
    differs = trained.floquet_features != task.config.floquet_features
    if differs and recipe.record.reads_floquet_features(recipe):
        raise InputError(
            f"the agent was trained with floquet_features = {trained.floquet_features}, and this "
            "task has the opposite: train an agent on this task"
        )
    known, met = trained.thruster.actuator, task.config.thruster.actuator
    if known != met and not recipe.design.any_orbit:
        raise InputError(
            f"the agent was trained with the actuator {known!r}, and this task has "
            f"{met!r}: train an agent on this task"
        )


class Agent(Pipeline):
    """A network's mean action. The size of a batch does not move it."""

    def __init__(self, task: Task, weights: Weights) -> None:
        require_fit(task, weights)
        recipe = weights.recipe
        trained = as_trained(task, weights.task, recipe.design.any_orbit)
        super().__init__(*recipe.record.pipeline_parts(task, recipe, weights.layers, trained))
        filtered = isinstance(self.estimator, KalmanFilter)
        if recipe.record.uses_model:  # its description names the filter only if it has one here
            recipe = recipe.replace(design=recipe.design.replace(kalman_filter=filtered))
        self.weights = weights
        self.method = recipe.method
        self.track = recipe.track(filtered)
