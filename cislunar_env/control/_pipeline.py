"""The one path from observations to actions that every baseline and agent takes:

observation -> controller input -> estimator -> law -> actuator rules -> safety filter -> action
"""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from cislunar_env._arrays import Array, finite_vectors, untensored
from cislunar_env._c_data import CData, Facts
from cislunar_env._compiled import Call
from cislunar_env._errors import InputError
from cislunar_env.control._actuator_rules import ActuatorRules
from cislunar_env.control._policy import ESTIMATE, MODEL, OBSERVATION, BatchPolicy, Memory, track_of
from cislunar_env.control.estimation._estimator import Estimate, Estimator
from cislunar_env.control.estimation._kalman import KalmanFilter
from cislunar_env.control.linear._riccati import linear_feedback
from cislunar_env.control.safety._safe_set import SafeSet
from cislunar_env.envs import Task

_NEVER_DROP_A_BURN = ActuatorRules(round_up_from=0.0)


@contextlib.contextmanager
def memory_part(prefix: str, memory: Memory) -> Iterator[Memory]:
    """A memory within a memory. Its keys get a prefix, since checkpoints store flat arrays."""
    own = {k.removeprefix(prefix): v for k, v in memory.items() if k.startswith(prefix)}
    yield own
    memory.update({prefix + key: value for key, value in own.items()})


class Law(ABC):
    """The part of a controller that decides which control it wants, given an estimate.

    Args:
        task: The task to fly.

    Attributes:
        method: How results describe it.
        classical: Whether results count it among the controllers with nothing learned.
        track: What it is given: "observation", "estimate" or "model".
        gives_actions: Whether `decide` returns the task's actions, as a network that was trained on
            them does. They then skip the actuator rules.

    Example:
        >>> class Damper(Law):
        ...     def decide(self, estimate, memory, starts):
        ...         return -2.0 * estimate.deviations[:, 3:]
        >>> policy = Pipeline(Damper(load_task("halo-ops")))
    """

    method = "user's law"
    classical = False
    track = MODEL
    gives_actions = False

    def __init__(self, task: Task) -> None:
        self.task = task

    @property
    def runs_users_code(self) -> bool:
        """If so, it may raise anything, draw random numbers, or change between two commands."""
        return not type(self).__module__.startswith("cislunar_env.")

    @abstractmethod
    def decide(self, estimate: Estimate, memory: Memory, starts: Array) -> Array:
        """The model's nondimensional control u for each spacecraft, of shape (count, 3).

        Args:
            estimate: What is known. `estimate.inputs` has the measurement and the thruster's state.
            memory: Empty at first. Keep in it the arrays that must last from step to step.
            starts: Marks the episodes that begin at this step.
        """

    def command(self, memory: Memory, actions: Array) -> None:  # noqa: B027
        """Note the actions that were sent to the thruster in the end. Few laws need to.

        Args:
            memory: The arrays that last from step to step.
            actions: The task's actions, of shape (count, 3).
        """

    def linear_gains(self) -> Array | None:
        """The gains K at each node, if this law is u = -K z plus a part that is known ahead."""
        return None

    def calls(self, estimate: Estimate, controls: Array) -> list[Call] | None:
        """`decide` as kernels that write the `controls`, if a compiled loop can run this law."""
        return None

    def add_to_c(self, data: CData) -> Facts:
        """Add the tables of this law's C code, and name its template. Only built-in laws can."""
        raise InputError(f"{self.method} has no C code: export the policy that it is built on")


class LinearLaw(Law):
    """The linear feedback u = -K[node] z.

    Args:
        task: The task to fly.
        gains: The nondimensional gains K, of shape (nodes, 3, 6).
        method: How results describe it.

    Example:
        >>> task = load_task("halo")
        >>> policy = Pipeline(LinearLaw(task, held_thrust_gains(task.model, LQRWeights())))
    """

    classical = True

    def __init__(self, task: Task, gains: Array, method: str = "linear feedback") -> None:
        super().__init__(task)
        self.gains, self.method = gains, method

    def decide(self, estimate: Estimate, memory: Memory, starts: Array) -> Array:
        return linear_feedback(self.gains, estimate.nodes, estimate.deviations)

    def linear_gains(self) -> Array:
        return self.gains

    def add_to_c(self, data: CData) -> Facts:
        data.table("gains", "K", self.gains)
        return {"kind": "linear"}


class Pipeline(BatchPolicy):
    """A policy made of parts.

    Args:
        law: The `Law` that decides. The pipeline flies that law's task.
        estimator: Such as a `KalmanFilter`. By default the law gets the measurement as it is.
        actuator: By default a control below the smallest burn coasts.
        safety_filter: Whether to replace any action after which the corridor could no longer be
            held by the nearest safe one. The returned `state` then counts the `interventions`.

    Example:
        >>> task = load_task("halo-ops")
        >>> law = LinearLaw(task, held_thrust_gains(task.model, LQRWeights()))
        >>> policy = Pipeline(law, KalmanFilter(task), ActuatorRules(round_up_from=0.5))
        >>> bool(evaluate(policy, task, seeds=range(2)).is_success.all())
        True
    """

    def __init__(
        self,
        law: Law,
        estimator: Estimator | None = None,
        actuator: ActuatorRules | None = None,
        safety_filter: bool = False,
    ) -> None:
        super().__init__(law.task)
        self.law = law
        self.estimator = estimator or Estimator()
        self.actuator = actuator or ActuatorRules()
        self.classical = law.classical
        if type(self).track == MODEL:  # a subclass may declare its own
            self.track = MODEL if safety_filter else track_of(law)
        if self.track == OBSERVATION and isinstance(estimator, KalmanFilter):
            self.track = ESTIMATE
        self.method = f"{law.method} {self.estimator.method}".strip()
        self.safe_set = SafeSet(self.task) if safety_filter else None
        self._safety_estimator = None
        if safety_filter:
            self.method += ", behind a safety filter"
            if not isinstance(estimator, KalmanFilter):  # safety needs a covariance
                self._safety_estimator = KalmanFilter(self.task)

    def act(self, observations: Array, memory: Memory, starts: Array) -> Array:
        estimate = self.observe(observations, memory, starts)
        decision = self.law.decide(estimate, memory, starts)
        return self.actuate(decision, estimate, memory, starts)

    def observe(self, observations: Array, memory: Memory, starts: Array) -> Estimate:
        """The parts before the law. A trainer whose network is the law calls the two halves."""
        inputs = self.task.decode(observations)
        self.estimator.advance(inputs, memory, starts)
        return self.estimator.estimate(inputs, memory)

    def actuate(self, decision: Any, estimate: Estimate, memory: Memory, starts: Array) -> Array:
        """The parts after the law: the actions for what it has decided."""
        decision = np.asarray(untensored(decision))
        if decision.shape != (len(starts), 3):
            raise InputError(
                f"{self.law.method} must give three numbers for each of {len(starts)} spacecraft, "
                f"got shape {decision.shape}"
            )
        actions = decision
        if not self.law.gives_actions:
            actions = self.actuator.actions(self.task, decision, estimate)
        if self.safe_set is not None:
            actions = self._made_safe(self.safe_set, actions, estimate, memory, starts)
        self.command(memory, actions)
        return actions

    def calls(self, observations: Array, starts: Array, actions: Array) -> list[Call] | None:
        """`act` for a compiled loop: the kernels that write `actions`, if every part has them."""
        if runs_users_code(self) or self.safe_set or type(self.law).calls is Law.calls:
            return None
        inputs, decoding = self.task.decoder.calls(observations)
        estimate, estimating, noting = self.estimator.calls(inputs, starts, actions)
        controls = np.empty((len(starts), 3))
        deciding = self.law.calls(estimate, controls)
        actuating = self.actuator.calls(self.task, controls, estimate, actions)
        if deciding is None or actuating is None:
            return None
        return [*decoding, *estimating, *deciding, *actuating, *noting]

    def command(self, memory: Memory, actions: Array) -> None:
        """Tell each part which actions were sent to the thruster."""
        memory = {} if memory is None else memory  # the state of a policy that remembers nothing
        actions = np.reshape(actions, (-1, 3))
        self.estimator.command(memory, actions)
        if self._safety_estimator is not None:
            with memory_part("guard/", memory) as own:
                self._safety_estimator.command(own, actions)
        self.law.command(memory, actions)

    def _made_safe(
        self, safe_set: SafeSet, wanted: Array, estimate: Estimate, memory: Memory, starts: Array
    ) -> Array:
        if self._safety_estimator is not None:
            with memory_part("guard/", memory) as own:
                self._safety_estimator.advance(estimate.inputs, own, starts)
                estimate = self._safety_estimator.estimate(estimate.inputs, own)
        actions = finite_vectors("the action", wanted, 3).copy()
        controls = estimate.delivered(self.task.control_from_action(actions))
        safe_controls, changed = safe_set.nearest(estimate, controls)
        changed &= estimate.inputs.gate_open
        if changed.any():
            safe_actions = _NEVER_DROP_A_BURN.actions(self.task, safe_controls, estimate)
            actions[changed] = safe_actions[changed]
        memory["interventions"] = np.where(starts, 0, memory.get("interventions", 0)) + changed
        return actions


def runs_users_code(policy: Any) -> bool:
    """Whether any part of a policy comes from outside this package."""
    if not isinstance(policy, Pipeline):
        return True
    modules = (type(part).__module__ for part in (policy, policy.estimator, policy.actuator))
    return policy.law.runs_users_code or not all(m.startswith("cislunar_env.") for m in modules)
