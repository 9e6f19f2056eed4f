"""The law of a gradient agent: a network that sets the gains of `control.gain_law`."""

import itertools
from dataclasses import dataclass

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.agents._network import Layers, backward, forward
from cislunar_env.agents.recipe import Design
from cislunar_env.control import ActuatorRules, Estimate, Estimator, Law, Memory, filter_if_needed
from cislunar_env.control.gain_law import INPUTS, OUTPUTS, Features, GainLaw
from cislunar_env.envs import Task


def first_layers(hidden: tuple[int, ...], seed: int) -> Layers:
    """The last layer is zero, so an untrained agent flies the base burn alone."""
    random = np.random.default_rng(seed)
    sizes = [INPUTS, *hidden]
    weights = [random.normal(0, m**-0.5, (n, m)) for m, n in itertools.pairwise(sizes)]
    weights.append(np.zeros((OUTPUTS, sizes[-1])))
    return [(w.astype(np.float32), np.zeros(len(w), np.float32)) for w in weights]


@dataclass(frozen=True)
class Decision:
    """What the backward pass needs of one step."""

    features: Features
    activations: list[Array]  # from the network's inputs to its outputs
    gate_open: Array


class GainNetwork(Law):
    """The gain law, with a network of these `layers`.

    While `tape` is a list, each step's `Decision` is added to it.
    """

    def __init__(self, task: Task, design: Design, layers: Layers) -> None:
        super().__init__(task)
        self._design = design
        self.gain_law = GainLaw(task, design.computed_burn)
        self.layers = layers
        self.tape: list[Decision] | None = None

    def decide(self, estimate: Estimate, memory: Memory, starts: Array) -> Array:
        gate_open = estimate.inputs.gate_open
        features = self.gain_law.features(estimate)
        activations = forward(self.layers, features.inputs)
        outputs = activations[-1].astype(np.float32, copy=False)
        if self.tape is not None:
            self.tape.append(Decision(features, activations, gate_open))
        return self.gain_law.controls(features, outputs, gate_open)

    def back(self, decision: Decision, flying: Array, costates: Array, sums: Layers | None) -> None:
        """Carry `costates` back over a step, and add the gradients by the weights to `sums`."""
        features, activations = decision.features, decision.activations
        acting = decision.gate_open & flying
        by_outputs, by_kept = self.gain_law.controls_back(
            features, activations[-1], acting, costates
        )
        by_first_layer = backward(self.layers, activations, by_outputs, sums)
        by_inputs = by_first_layer @ self.layers[0][0]
        self.gain_law.features_back(features, by_inputs, by_kept, costates)

    def stages(self) -> tuple[Law, Estimator, ActuatorRules, bool]:
        """The arguments of this law's `Pipeline`."""
        estimator = filter_if_needed(self.task, self._design.kalman_filter)
        return self, estimator, ActuatorRules(round_up_from=0.5), False
