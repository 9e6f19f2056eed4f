"""The law of a Stable-Baselines3 agent: its actor, and the help that a design puts around it."""

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._c_data import CData, Facts
from cislunar_env.agents.algorithm import PipelineParts
from cislunar_env.agents.design import Design
from cislunar_env.agents.sb3._c_tables import add_actor
from cislunar_env.agents.sb3._steering import Steering
from cislunar_env.agents.sb3.networks import ActorNetwork
from cislunar_env.baselines.by_name import BASELINES
from cislunar_env.control import (
    ActuatorRules,
    Estimate,
    KalmanFilter,
    Law,
    Memory,
    filter_if_needed,
    memory_part,
)
from cislunar_env.envs import Task
from cislunar_env.legacy.baselines import BY_VERSION
from cislunar_env.wrappers.views import HistoryView, KalmanView, MirrorView, View


class Actor(Law):
    """`inputs`, then the network, then `decision`. A trainer runs its own network in between.

    Args:
        task: The task to fly.
        design: What surrounds the network.
        network: The network, unless a trainer has it.
        trained: The task with the thruster that the network knows, if that is another.
    """

    def __init__(
        self,
        task: Task,
        design: Design,
        network: ActorNetwork | None = None,
        trained: Task | None = None,
    ) -> None:
        super().__init__(task)
        if not task.config.floquet_features:
            design = design.replace(floquet_modes=False)
        self.design = design
        self.network = network
        self.trained = trained or task
        self._estimator = filter_if_needed(task, design.kalman_filter, design.thrust_scale_error)
        self.kalman = KalmanView(task) if isinstance(self._estimator, KalmanFilter) else None
        self.history = HistoryView(task, fixes=design.history) if design.history else None
        self.view = self.history or View(task)
        self.mirror = MirrorView(task, self.view, design.floquet_modes) if design.mirror else None
        self.steering = Steering(task, design.steering_slack) if design.steering else None
        self.baseline = None
        if design.residual_on:
            version = design.baseline_version
            baselines = BY_VERSION[version] if version else BASELINES
            self.baseline = baselines[design.residual_on](self.trained)
        self.gives_actions = self.trained is task and not design.steering

    def pipeline_parts(self) -> PipelineParts:
        """The arguments of this law's `Pipeline`.

        A burn for another thruster is rounded to the nearest. The network learns any bias itself.
        """
        round_up_from = 1.0 if self.design.steering else 0.5
        rules = ActuatorRules(round_up_from, corrects_bias=False)
        return self, self._estimator, rules, self.design.safety_filter

    def decide(self, estimate: Estimate, memory: Memory, starts: Array) -> Array:
        inputs = self.inputs(estimate, memory, starts)
        assert self.network is not None
        outputs = self.network.outputs(inputs, memory, starts)
        return self.decision(outputs, inputs, estimate, memory, starts)

    def add_to_c(self, data: CData) -> Facts:
        return add_actor(data, self)

    def inputs(self, estimate: Estimate, memory: Memory, starts: Array) -> Array:
        """The observations as the network sees them, through the design's views."""
        inputs = estimate.inputs.observations
        if self.kalman is not None:
            inputs = self.trained.with_deviations(inputs, self.kalman.deviations(estimate))
        elif self.trained is not self.task:
            inputs = self.trained.with_deviations(inputs, estimate.deviations)
        for view in filter(None, (self.history, self.mirror)):
            inputs = view.observe(inputs, memory, starts)
        return inputs if self.design.floquet_modes else inputs * ~self.view.floquet

    def mirrored_actions(self, actions: Array, memory: Memory) -> Array:
        """Between actions and the network's outputs, either way, after the last `inputs`."""
        return self.mirror.act(actions, memory) if self.mirror else actions

    def decision(
        self, outputs: Array, inputs: Array, estimate: Estimate, memory: Memory, starts: Array
    ) -> Array:
        """What the network's `outputs` for these `inputs` ask for."""
        outputs = outputs.clip(-1, 1)
        actions = self.mirrored_actions(outputs, memory)
        if self.history is not None:
            self.history.act(actions, memory)
        if self.steering is not None:
            tilts = np.column_stack([outputs[:, 0], actions[:, 1:]])  # the first output is even
            seen = self.task.decode(
                self.mirror.reflected(inputs, memory) if self.mirror else inputs
            )
            return self.steering.controls(tilts, seen)
        if self.baseline is not None:
            with memory_part("baseline/", memory) as own:
                base = self.baseline.act(estimate.inputs.observations, own, starts)
            actions = np.clip(base + self.design.residual_scale * actions, -1, 1)
        if self.gives_actions:
            return actions.astype(np.float32, copy=False)
        return self.trained.control_from_action(actions)
