"""Training by backpropagation through whole episodes.

The forward pass is the real environment. The backward pass uses the transition matrices of the
reference, and takes the filter's innovations and the thruster's errors for inputs that no policy
moves. With c[k] the cost of step k, the costate is its gradient by the deviation:

    costate[k] = dc[k]/dz + (A[k] + B[k] du/dz)' costate[k+1]
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.agents._adam import Adam
from cislunar_env.agents._gains import Decision, GainNetwork, first_layers
from cislunar_env.agents._network import Layers
from cislunar_env.agents.recipe import Design, Recipe
from cislunar_env.control import Memory, Pipeline
from cislunar_env.envs import Task, load_task
from cislunar_env.envs.core import Core
from cislunar_env.evaluation.seeds import gradient_seeds

# An episode's last decisions cannot see what they cause, and teach nothing.
BLIND_SHARE = 0.1
# The outer quarter of the soft corridor is a wall, or rare failures would be worth their fuel.
_WALL_DEPTH, _WALL_STEEPNESS = 0.75, 40.0
_MOST_DEPTH = 2
_GATE_MARGIN = 1.15
_LENIENCE = 3.0  # episodes go on beyond the corridor, or leaving it would have no gradient


@dataclass(frozen=True)
class _Rollout:
    """A batch of episodes as they were flown. Arrays are indexed [step, episode]."""

    decisions: list[Decision]
    flying: Array
    deviations: Array  # the true ones after each step
    nodes: Array  # likewise
    metrics: dict[str, Array]


def _metrics(task: Task, episodes: Array) -> dict[str, Array]:
    """Success is judged by the true corridor, and not by the widened one."""
    distance_share = episodes["max_deviation"] / task.scaled.corridor
    share = np.maximum(distance_share, _LENIENCE * episodes["perilune_share"])
    return {
        "delta_v_m_s": episodes["delta_v_m_s"],
        "is_success": ~episodes["failed"] & (share <= 1),
    }


def _corridor_gradients(task: Task, constraints: Array, deviations: Array) -> Array:
    """Of the soft corridor's charge on each bound, which grows with the square of the depth."""
    aids = task.config.training_aids
    start = aids.soft_corridor_start
    shares = np.einsum("kij,kj->ki", constraints, deviations)
    sizes = np.abs(shares) + 1e-300
    sizes[:, :6] = np.linalg.norm(shares[:, :6], axis=1, keepdims=True)
    depth = ((sizes - start) / (1 - start)).clip(0, _MOST_DEPTH)
    depth += _WALL_STEEPNESS * np.maximum(depth - _WALL_DEPTH, 0)
    pull = 2 * aids.soft_corridor_m_s / (1 - start) * depth / sizes
    return np.einsum("kij,ki->kj", constraints, pull * shares)


def _penalty_gradients(task: Task, constraints: Array, rollout: _Rollout) -> Array:
    """By each true deviation: of the soft corridor, and of the charge for a shut gate."""
    aids, scaled, z = task.config.training_aids, task.scaled, rollout.deviations
    gradients = np.zeros_like(z)
    distance = task.distance(z)
    outer = distance > aids.soft_corridor_start * scaled.corridor
    near = rollout.flying & (outer | task.config.bounds_perilune)
    gradients[near] = _corridor_gradients(task, constraints[rollout.nodes[near]], z[near])
    if aids.shut_gate_m_s and scaled.gate:
        within = rollout.flying & (distance < _GATE_MARGIN * scaled.gate)
        bounded = np.arange(6) < scaled.norm_size
        outward = z[within] * bounded / (distance[within, None] + 1e-300)
        gradients[within] -= aids.shut_gate_m_s / scaled.gate * outward
    return gradients


class Backpropagation:
    """A gradient agent for `task`, which can be differentiated by its `layers`."""

    def __init__(self, task: Task, design: Design, layers: Layers) -> None:
        self._law = GainNetwork(task, design, layers)
        self._pipeline = Pipeline(*self._law.stages())

    def gradient(
        self, task: Task, seeds: range, blind_share: float = BLIND_SHARE
    ) -> tuple[Layers, dict[str, Array]]:
        """The gradient of some episodes' summed delta-v and penalties, and their metrics.

        Args:
            task: The conditions that they fly in, which the agent need not know.
            seeds: One for each episode.
            blind_share: The last decisions, of this share of an episode, add nothing.
        """
        law, rollout = self._law, self._fly(task, seeds)
        penalties = _penalty_gradients(task, law.gain_law.tables.constraints, rollout)
        sums = [(np.zeros_like(weight), np.zeros_like(bias)) for weight, bias in law.layers]
        costates = np.zeros((len(seeds), 6))
        seeing_steps = len(rollout.decisions) * (1 - blind_share)
        for step in reversed(range(len(rollout.decisions))):
            costates += penalties[step]
            learning = sums if step < seeing_steps else None
            law.back(rollout.decisions[step], rollout.flying[step], costates, learning)
        return sums, rollout.metrics

    def _fly(self, task: Task, seeds: range) -> _Rollout:
        steps, count = task.config.steps, len(seeds)
        flying = np.empty((steps, count), bool)
        states = np.empty((steps, count, 6))
        nodes = np.empty((steps, count), int)
        decisions: list[Decision] = []
        self._law.tape = decisions

        core = Core(task, count)
        core.widen(_LENIENCE)
        episodes = core.episodes
        observations = first_observations = core.reset(seeds)
        starts = np.ones(count, bool)
        memory: Memory = {}
        for step in range(steps):
            flying[step] = ~episodes["over"]
            actions = self._pipeline.act(observations, memory, starts)
            observations, *_ = core.step(actions.astype(float))
            states[step], nodes[step] = episodes["state"], episodes["node"]
            starts = ~flying[step]
            if starts.any():  # an episode that is over shows its first observation for ever
                observations[starts] = first_observations[starts]
        self._law.tape = None
        deviations = states - task.model.states[nodes]
        return _Rollout(decisions, flying, deviations, nodes, _metrics(task, episodes))


def _arrays(layers: Layers) -> list[Array]:
    return [array for layer in layers for array in layer]


class GradientLearner:
    """Adam on fresh episodes at each update, so that a checkpoint holds no episode."""

    def __init__(self, task: Task, recipe: Recipe, seed: int) -> None:
        self._recipe, self._seed = recipe, seed
        self._tasks = [load_task(task, **recipe.env | each) for each in recipe.variations or [{}]]
        self._layers = first_layers(recipe.hidden, seed)
        self._agent = Backpropagation(task, recipe.design, self._layers)
        self._adam = Adam(_arrays(self._layers))
        self.steps = 0

    def layers(self) -> Layers:
        return [(weight.copy(), bias.copy()) for weight, bias in self._layers]

    def begin(self) -> None:
        """There is no warm start."""

    def learn_stage(self, stages_done: int, logger: Any) -> None:
        recipe, adam = self._recipe, self._adam
        update_steps = recipe.num_envs * np.mean([task.config.steps for task in self._tasks])
        updates = max(1, round(recipe.stage_steps / update_steps))
        for update in range(updates):
            task = self._tasks[adam.updates % len(self._tasks)]
            first = gradient_seeds(self._seed) + adam.updates * recipe.num_envs
            sums, metrics = self._agent.gradient(task, range(first, first + recipe.num_envs))
            done = (stages_done + update / updates) / recipe.stages
            rate = recipe.learning_rate + done * (recipe.final_learning_rate - recipe.learning_rate)
            adam.descend(_arrays(sums), rate)
            logger.record_mean("rollout/delta_v_m_s", metrics["delta_v_m_s"].mean())
            logger.record_mean("rollout/success_rate", metrics["is_success"].mean())
        self.steps += recipe.stage_steps
        logger.record("train/gradient_norm", adam.usual_norm / recipe.num_envs)
        logger.dump(self.steps)

    def capture(self) -> tuple[dict[str, Array], dict[str, Any]]:
        adam = self._adam
        arrays = {f"network/{i}": array for i, array in enumerate(adam.parameters)}
        facts = {"steps": self.steps, "updates": adam.updates, "usual_norm": adam.usual_norm}
        return arrays | {"moments": adam.moments}, facts

    def restore(self, arrays: dict[str, Array], facts: dict[str, Any]) -> None:
        adam = self._adam
        for i, array in enumerate(adam.parameters):
            array[...] = arrays[f"network/{i}"]
        adam.moments[...] = arrays["moments"]
        adam.updates = facts["updates"]
        adam.usual_norm = facts["usual_norm"]
        self.steps = facts["steps"]
