"""Training by backpropagation through whole episodes.

The forward pass is the real environment. The backward pass uses the transition matrices of the
reference, and takes the filter's news and the thruster's errors for inputs that no policy moves.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.agents._gains import Decision, GainPilot, Layers, first_layers
from cislunar_env.agents.recipe import Recipe
from cislunar_env.control import Memory
from cislunar_env.envs import Task, load_task
from cislunar_env.envs.core import Core
from cislunar_env.evaluation.seeds import gradient_seeds

_DECAYS = 0.9, 0.99  # Adam's
_WARM_UPDATES = 10
_LARGEST_NORM = 2.0  # of a gradient, over the running mean of those before
# An episode's last decisions cannot see what they cause, and teach nothing.
_BLIND_SHARE = 0.1
# The outer quarter of the soft corridor is a wall, or rare failures would be worth their fuel.
_WALL_DEPTH, _WALL_STEEPNESS = 0.75, 40.0
_GATE_MARGIN = 1.15
_LENIENCE = 3.0  # episodes go on beyond the corridor, or leaving it would have no gradient


@dataclass(frozen=True)
class _Flown:
    decisions: list[Decision]
    flying: Array  # [step, episode]
    deviations: Array  # the true ones after each step, and their rows
    rows: Array
    metrics: dict[str, Array]


def _fly(pilot: GainPilot, layers: Layers, task: Task, seeds: range) -> _Flown:
    core, steps, count = Core(task, len(seeds)), task.config.steps, len(seeds)
    core.widen(_LENIENCE)
    observations, starts, nobody = core.reset(seeds), np.ones(count, bool), np.zeros(count, bool)
    flying, states, rows = (
        np.empty((steps, count), bool),
        np.empty((steps, count, 6)),
        np.empty((steps, count), int),
    )
    memory: Memory = {}
    decisions, episodes, first = [], core.episodes, observations
    for step in range(steps):
        flying[step] = ~episodes["over"]
        actions, decision = pilot.act(layers, observations, memory, starts)
        observations, *_ = core.step(actions.astype(float))
        states[step], rows[step], starts = episodes["state"], episodes["row"], nobody
        decisions.append(decision)
        if not flying[step].all():  # an episode that is over shows its first observation for ever
            starts = ~flying[step]
            observations[starts] = first[starts]
    shares = np.maximum(
        episodes["max_deviation"] / task.scaled.corridor, _LENIENCE * episodes["perilune_share"]
    )
    metrics = {
        "delta_v_m_s": episodes["delta_v_m_s"],
        "is_success": ~episodes["failed"] & (shares <= 1),
    }
    return _Flown(decisions, flying, states - task.model.states[rows], rows, metrics)


def _penalty_slopes(pilot: GainPilot, task: Task, flown: _Flown) -> Array:
    """Of the soft corridor, on each of its bounds, and of the charge for a shut gate."""
    config, slopes, z = task.config, np.zeros_like(flown.deviations), flown.deviations
    start, distance = config.soft_corridor_start, task.distance(z)
    near = flown.flying & ((distance > start * task.scaled.corridor) | config.bounds_perilune)
    gauges = pilot.law.tables.gauges[flown.rows[near]]
    shares = np.einsum("kij,kj->ki", gauges, z[near])
    sizes = np.abs(shares) + 1e-300
    sizes[:, :6] = np.linalg.norm(shares[:, :6], axis=1, keepdims=True)
    depth = ((sizes - start) / (1 - start)).clip(0, 2)
    depth += _WALL_STEEPNESS * np.maximum(depth - _WALL_DEPTH, 0)
    pull = 2 * config.soft_corridor_m_s / (1 - start) * depth / sizes
    slopes[near] = np.einsum("kij,ki->kj", gauges, pull * shares)
    if config.shut_gate_m_s and (gate := task.scaled.gate):
        within = flown.flying & (distance < _GATE_MARGIN * gate)
        inward = (
            z[within] * (np.arange(6) < task.scaled.norm_size) / (distance[within, None] + 1e-300)
        )
        slopes[within] -= config.shut_gate_m_s / gate * inward
    return slopes


def gradient(
    pilot: GainPilot, layers: Layers, task: Task, seeds: range
) -> tuple[Layers, dict[str, Array]]:
    """Of these episodes' summed delta-v and penalties, by the weights; and their metrics."""
    flown, costates = _fly(pilot, layers, task, seeds), np.zeros((len(seeds), 6))
    slopes, sums = _penalty_slopes(pilot, task, flown), [(0 * w, 0 * b) for w, b in layers]
    seeing = len(flown.decisions) * (1 - _BLIND_SHARE)
    for step, decision in reversed(list(enumerate(flown.decisions))):
        costates += slopes[step]
        pilot.back(layers, decision, flown.flying[step], costates, sums if step < seeing else None)
    return sums, flown.metrics


class GradientLearner:
    """Adam on fresh episodes at each update, so that a checkpoint holds no episode."""

    def __init__(self, task: Task, recipe: Recipe, seed: int) -> None:
        self._recipe, self._seed, self._pilot = recipe, seed, GainPilot(task, recipe.design)
        self._tasks = [load_task(task, **recipe.env | each) for each in recipe.variations or [{}]]
        self._layers, self.steps = first_layers(recipe.hidden, seed), 0
        self._arrays = [array for layer in self._layers for array in layer]
        self._moments = np.zeros((2, sum(array.size for array in self._arrays)))
        self._updates, self._usual_norm = 0, math.inf

    def layers(self) -> Layers:
        return [(weight.copy(), bias.copy()) for weight, bias in self._layers]

    def begin(self) -> None:
        """There is no warm start."""

    def learn_stage(self, stages_done: int, logger: Any) -> None:
        recipe = self._recipe
        each = recipe.num_envs * np.mean([task.config.steps for task in self._tasks])
        updates = max(1, round(recipe.stage_steps / each))
        for update in range(updates):
            task = self._tasks[self._updates % len(self._tasks)]
            first = gradient_seeds(self._seed) + self._updates * recipe.num_envs
            sums, metrics = gradient(
                self._pilot, self._layers, task, range(first, first + recipe.num_envs)
            )
            done = (stages_done + update / updates) / recipe.stages
            self._descend(
                sums,
                recipe.learning_rate + done * (recipe.final_learning_rate - recipe.learning_rate),
            )
            logger.record_mean("rollout/delta_v_m_s", metrics["delta_v_m_s"].mean())
            logger.record_mean("rollout/success_rate", metrics["is_success"].mean())
        self.steps += recipe.stage_steps
        logger.record("train/gradient_norm", self._usual_norm / recipe.num_envs)
        logger.dump(self.steps)

    def _descend(self, sums: Layers, rate: float) -> None:
        slope = np.nan_to_num(
            np.concatenate([a.ravel() for layer in sums for a in layer]), posinf=0, neginf=0
        )
        norm, self._updates = float(np.linalg.norm(slope.astype(float))), self._updates + 1
        if not norm:  # no episode could act
            return
        kept = min(norm, _LARGEST_NORM * self._usual_norm)
        self._usual_norm = kept + 0.9 * (min(self._usual_norm, 10 * kept) - kept)
        for power, (moment, decay) in enumerate(zip(self._moments, _DECAYS, strict=True), 1):
            moment += (1 - decay) * ((slope * (kept / norm)) ** power - moment)
        mean, square = (
            m / (1 - d**self._updates) for m, d in zip(self._moments, _DECAYS, strict=True)
        )
        change = rate * min(1, self._updates / _WARM_UPDATES) * mean / (np.sqrt(square) + 1e-12)
        for array in self._arrays:
            array -= change[: array.size].reshape(array.shape)
            change = change[array.size :]

    def capture(self) -> tuple[dict[str, Array], dict[str, Any]]:
        arrays = {f"network/{i}": array for i, array in enumerate(self._arrays)}
        facts = {"steps": self.steps, "updates": self._updates, "usual_norm": self._usual_norm}
        return arrays | {"moments": self._moments}, facts

    def restore(self, arrays: dict[str, Array], facts: dict[str, Any]) -> None:
        for i, array in enumerate(self._arrays):
            array[...] = arrays[f"network/{i}"]
        self._moments[...], self.steps = arrays["moments"], facts["steps"]
        self._updates, self._usual_norm = facts["updates"], facts["usual_norm"]
