"""A trained agent, and its weight file. Flying one needs neither torch nor pickle."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.agents._gains import GainPilot, Layers
from cislunar_env.agents._harness import Harness
from cislunar_env.agents._tensors import load_tensors, save_tensors
from cislunar_env.agents._transfer import as_trained
from cislunar_env.agents.recipe import Recipe, stored_recipe
from cislunar_env.control import BatchPolicy, Memory
from cislunar_env.envs import Task


def observation_layout(task: Task) -> dict[str, int]:
    return {name: part.stop - part.start for name, part in task.observation_parts.items()}


@dataclass(frozen=True)
class Weights:
    """An actor network, with all that is needed to use it and to train it again."""

    layers: Layers
    recipe: Recipe
    seed: int
    steps: int
    task: dict[str, Any]
    layout: dict[str, int]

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
        recipe = stored_recipe(header["recipe"], int(header["format_version"]))
        layout = dict(header["layout"])
        return cls(
            layers_in(arrays), recipe, header["seed"], header["steps"], header["task"], layout
        )


def layers_in(arrays: dict[str, Array]) -> Layers:
    count = sum(name.startswith("layer") for name in arrays) // 2
    return [(arrays[f"layer{i}.weight"], arrays[f"layer{i}.bias"]) for i in range(count)]


class Agent(BatchPolicy):
    """A network's mean action. It computes in float64, so batch size does not move the result."""

    def __init__(self, task: Task, weights: Weights) -> None:
        super().__init__(task)
        if (layout := observation_layout(task)) != weights.layout:
            odd = sorted({name for name, _ in layout.items() ^ weights.layout.items()})
            raise InputError(
                f"the policy's observation layout does not fit task {task.config.name!r}: it was "
                f"trained on {weights.task['name']!r} with {sum(weights.layout.values())} numbers, "
                f"the task gives {sum(layout.values())}, and they differ in {', '.join(odd)}"
            )
        self.weights, self.method = weights, weights.recipe.method
        design, trained, self._pilot = weights.recipe.design, as_trained(task, weights.task), None
        if weights.recipe.algorithm == "gradient":
            self._pilot = GainPilot(task, design)  # its law is in the task's own terms
            self.method = self.method.replace(
                ", Kalman filter", ", Kalman filter" * task.config.operational
            )
        else:
            self._harness = Harness(task, design, trained)
        self._layers = [(w.astype(float), b.astype(float)) for w, b in weights.layers]
        # Stable-Baselines3's defaults: tanh inside for PPO; ReLU and a squashed output otherwise.
        self._on_policy = weights.recipe.algorithm == "ppo"

    def act(self, observations: Array, memory: Memory, starts: Array) -> Array:
        if self._pilot:
            return self._pilot.act(self._layers, observations, memory, starts)[0]
        x = inputs = self._harness.inputs(observations, memory, starts)
        for weight, bias in self._layers[:-1]:
            x = x @ weight.T + bias
            x = np.tanh(x) if self._on_policy else np.maximum(x, 0)
        x = x @ self._layers[-1][0].T + self._layers[-1][1]
        outputs = x if self._on_policy else np.tanh(x)
        return self._harness.actions(outputs, observations, inputs, memory, starts)
