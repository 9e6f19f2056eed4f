"""The law of a gradient agent: a network that sets the gains of `gain_law.py`."""

import itertools

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._c_data import CData, Facts
from cislunar_env._compiled import Call, run
from cislunar_env.agents._network import Layers
from cislunar_env.agents.algorithm import PipelineParts
from cislunar_env.agents.design import Design
from cislunar_env.agents.gradient._c_tables import add_gain_law
from cislunar_env.agents.gradient.gain_law import OUTPUTS, GainLaw, input_count
from cislunar_env.control import ActuatorRules, Estimate, Law, Memory, filter_if_needed
from cislunar_env.envs import Task


def first_layers(task: Task, design: Design, hidden: tuple[int, ...], seed: int) -> Layers:
    """The last layer is zero, so an untrained agent flies the base burn alone."""
    random = np.random.default_rng(seed)
    sizes = [input_count(task, design.law_form), *hidden]
    weights = [random.normal(0, m**-0.5, (n, m)) for m, n in itertools.pairwise(sizes)]
    weights.append(np.zeros((OUTPUTS, sizes[-1])))
    return [(w.astype(np.float32), np.zeros(len(w), np.float32)) for w in weights]


class GainNetwork(Law):
    """The gain law, with a network of these `layers`.

    Attributes:
        work: The arrays that its `calls` work in, where a trainer wants to keep their values.
    """

    def __init__(self, task: Task, design: Design, layers: Layers) -> None:
        super().__init__(task)
        self._design, self._assumed = design, design.assumed(task)
        self.gain_law = GainLaw(self._assumed, layers, design.law_form)
        self.work: dict[str, Array] | None = None

    def decide(self, estimate: Estimate, memory: Memory, starts: Array) -> Array:
        controls = np.empty((len(starts), 3))
        run(self.calls(estimate, controls))
        return controls

    def calls(self, estimate: Estimate, controls: Array) -> list[Call]:
        layout = self.gain_law.layout(len(controls))
        work = self.work or {name: np.empty(shape, kind) for name, (kind, shape) in layout.items()}
        return self.gain_law.forward(estimate, work, controls)

    def add_to_c(self, data: CData) -> Facts:
        return add_gain_law(data, self.gain_law, self.task)

    def pipeline_parts(self) -> PipelineParts:
        """The arguments of this law's `Pipeline`."""
        design = self._design
        estimator = filter_if_needed(self._assumed, design.kalman_filter, design.thrust_scale_error)
        return self, estimator, ActuatorRules(round_up_from=0.5), False
