"""A network that sets the gains of `control.gain_law`: how it flies, and its gradient."""

import itertools
from dataclasses import dataclass

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.agents.recipe import Design
from cislunar_env.control import KalmanFilter, Memory
from cislunar_env.control.activation import add_and_squash, unsquash
from cislunar_env.control.gain_law import INPUTS, OUTPUTS, GainLaw, Seen
from cislunar_env.envs import Task

Layers = list[tuple[Array, Array]]


def first_layers(hidden: tuple[int, ...], seed: int) -> Layers:
    """The last layer is zero, so an untrained agent flies the base burn alone."""
    random, sizes = np.random.default_rng(seed), [INPUTS, *hidden]
    weights = [random.normal(0, m**-0.5, (n, m)) for m, n in itertools.pairwise(sizes)]
    weights.append(np.zeros((OUTPUTS, sizes[-1])))
    return [(w.astype(np.float32), np.zeros(len(w), np.float32)) for w in weights]


@dataclass(frozen=True)
class Decision:
    seen: Seen
    activations: list[Array]  # from the inputs to the outputs
    gate_open: Array


class GainPilot:
    """From observations to actions, through the filter, the network and the law."""

    def __init__(self, task: Task, design: Design) -> None:
        self.task, self.law = task, GainLaw(task, design.computed_burn)
        self._filter = (
            KalmanFilter(task) if design.kalman_filter and task.config.operational else None
        )

    def act(
        self, layers: Layers, observations: Array, memory: Memory, starts: Array
    ) -> tuple[Array, Decision]:
        task, gate_open = self.task, self.task.gate_open(observations)
        if self._filter:
            estimate = self._filter.update(observations, memory, starts)
            rows, known = estimate.rows, (estimate.deviations, estimate.sunlight)
        else:
            rows, known = (
                task.model.row(observations),
                (task.deviation(observations), task.sunlight(observations)),
            )
        seen = self.law.read(rows, task.fix_age(observations), *known)
        activations = [seen.inputs]
        for depth, (weight, bias) in enumerate(layers, 1):
            x = activations[-1] @ weight.T
            if depth == len(layers):
                x = (x + bias).astype(np.float32, copy=False)
            elif x.dtype == np.float32:
                add_and_squash(x, bias)
            else:
                x = np.tanh(x + bias)
            activations.append(x)
        controls = self.law.controls(seen, activations[-1], gate_open)
        if self._filter:
            controls = estimate.commands(controls)
        share = np.sqrt(np.einsum("ki,ki->k", controls, controls)) / task.scaled.weakest_control
        rounding = (share > 0.5) / np.minimum(np.maximum(share, 0.5), 1.0)
        actions = task.action_from_control(controls * rounding[:, None])
        if self._filter:
            self._filter.command(memory, actions)
        return actions, Decision(seen, activations, gate_open)

    def back(
        self,
        layers: Layers,
        decision: Decision,
        flying: Array,
        costates: Array,
        sums: Layers | None,
    ) -> None:
        """Carry `costates` back over a step, and add the cost's slopes by the weights to `sums`."""
        seen, activations = decision.seen, decision.activations
        slope, rest = self.law.by_outputs(
            seen, activations[-1], decision.gate_open & flying, costates
        )
        for depth in reversed(range(len(layers))):
            if sums:
                sums[depth][0][...] += slope.T @ activations[depth]
                sums[depth][1][...] += np.ones(len(slope), slope.dtype) @ slope
            slope = slope @ layers[depth][0]
            if depth:
                unsquash(slope, activations[depth])
        self.law.carry_back(seen, slope, rest, costates)
