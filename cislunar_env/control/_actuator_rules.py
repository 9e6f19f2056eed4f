"""The part of a pipeline that turns the control which a law wants into an action."""

from dataclasses import dataclass

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._compiled import Call
from cislunar_env._errors import InputError
from cislunar_env.control.estimation._estimator import Estimate, apply_bias
from cislunar_env.envs import Task


@dataclass(frozen=True)
class ActuatorRules:
    """When to start a burn, and what to do about one that the thruster cannot give.

    A control above the strongest is always cut to it. The task's own restart gate and its outages
    need no rule, since the environment enforces them.

    Attributes:
        round_up_from: A share of the smallest burn. From there up, a control that is too weak
            becomes the smallest burn, and below it, none. So 0.5 rounds to the nearer of the two.
        restart_distance: A burn starts only where the estimated deviation is this large,
            nondimensional.
        restart_control: It also starts only where the control is this large, nondimensional.
        corrects_bias: Whether to make up for the thruster's bias, where that is estimated.

    Example:
        >>> task = load_task("halo-ops")
        >>> law = LinearLaw(task, held_thrust_gains(task.model, LQRWeights()))
        >>> policy = Pipeline(law, actuator=ActuatorRules(round_up_from=0.5))
    """

    round_up_from: float = 1.0
    restart_distance: float = 0.0
    restart_control: float = 0.0
    corrects_bias: bool = True

    def __post_init__(self) -> None:
        if not 0 <= self.round_up_from <= 1:
            raise InputError(f"round_up_from must lie from 0 to 1, got {self.round_up_from!r}")

    def actions(self, task: Task, controls: Array, estimate: Estimate) -> Array:
        """The task's actions for a batch of controls.

        Args:
            task: The task to fly.
            controls: The nondimensional u that the law wants, of shape (count, 3).
            estimate: What the law was given.
        """
        if self.restart_distance or self.restart_control:
            controls = controls * self._may_burn(task, controls, estimate)[:, None]
        if self.corrects_bias:
            controls = estimate.commands(controls)
        return task.action_from_control(controls, self.round_up_from)

    def calls(
        self, task: Task, controls: Array, estimate: Estimate, actions: Array
    ) -> list[Call] | None:
        """The same for a compiled loop, which has no thresholds for restarting."""
        if self.restart_distance or self.restart_control:
            return None
        calls = [task.encoding(controls, self.round_up_from, actions)]
        if self.corrects_bias and estimate.thruster_bias.size:
            calls.insert(0, Call(apply_bias, (controls, estimate.thruster_bias, False, controls)))
        return calls

    def _may_burn(self, task: Task, controls: Array, estimate: Estimate) -> Array:
        """A held thrust that has started may go on. Each impulse is a start of its own."""
        far_enough = task.distance(estimate.deviations) >= self.restart_distance
        strong_enough = np.linalg.norm(controls, axis=1) >= self.restart_control
        may_start = far_enough & strong_enough
        return may_start if task.model.impulsive else may_start | estimate.inputs.thrusting
