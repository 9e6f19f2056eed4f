"""What surrounds a network: a Kalman filter before it; a baseline or a steered burn after it."""

import contextlib
from collections.abc import Iterator

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.agents._steering import Steering
from cislunar_env.agents._transfer import same_thrust
from cislunar_env.agents.recipe import Design
from cislunar_env.baselines.by_name import BASELINES, VERSION_1
from cislunar_env.baselines.safety_filter import Guard
from cislunar_env.control import KalmanFilter, Memory, forced_response
from cislunar_env.envs import Task


@contextlib.contextmanager
def _part(prefix: str, memory: Memory) -> Iterator[Memory]:
    """Memory is flat so that checkpoints can store it: each part's keys get a prefix."""
    own = {k.removeprefix(prefix): v for k, v in memory.items() if k.startswith(prefix)}
    yield own
    memory.update({prefix + key: value for key, value in own.items()})


def _odd_parts(task: Task) -> Array:
    """What changes sign with the deviation. To first order, the best action then does too."""
    odd = np.zeros(task.observation_size, bool)
    for name, part in task.observation_parts.items():
        odd[part] = name in ("deviation", "modes", "unstable", "push", "sun")
    return odd


class Harness:
    """Turns observations into a network's inputs, and its outputs into actions.

    `trained` is the task with the thruster that the network knows, if that is another.
    """

    def __init__(self, task: Task, design: Design, trained: Task | None = None) -> None:
        self._task, self._trained, self._scale = task, trained or task, design.residual_scale
        baselines = VERSION_1 if design.baseline_version == 1 else BASELINES
        self._baseline = (
            baselines[design.residual_on](self._trained) if design.residual_on else None
        )
        self._steering = Steering(task, design.steering_slack) if design.steering else None
        self._guard = Guard(task) if design.safety_filter else None
        self._filter, self._odd = None, _odd_parts(task) if design.mirror else None
        if design.kalman_filter and task.config.operational:
            self._filter = KalmanFilter(task)
            self._forced = forced_response(task)

    def inputs(self, observations: Array, memory: Memory, starts: Array) -> Array:
        """With `mirror`, the unstable mode is never negative: there is half as much to learn."""
        inputs = self._estimated(observations, memory, starts)
        if self._odd is None:
            return inputs
        memory["mirrored"] = inputs[:, self._task.observation_parts["unstable"]] < 0
        return self._reflected(inputs, memory)

    def _reflected(self, inputs: Array, memory: Memory) -> Array:
        return np.where(memory["mirrored"] & self._odd, -inputs, inputs)

    def outputs(self, actions: Array, memory: Memory) -> Array:
        """Between actions and the network's outputs, either way, after the last `inputs`."""
        return actions if self._odd is None else np.where(memory["mirrored"], -actions, actions)

    def _estimated(self, observations: Array, memory: Memory, starts: Array) -> Array:
        """The observations, with the estimate filtered and measured from sunlight's free motion."""
        if self._filter is None and self._trained is self._task:
            return observations
        if self._filter is None:
            return self._trained.with_deviations(observations, self._task.deviation(observations))
        estimate = self._filter.update(observations, memory, starts)
        forced = (self._forced[estimate.rows] @ estimate.sunlight[:, :, None])[:, :, 0]
        return self._trained.with_deviations(observations, estimate.deviations - forced)

    def actions(
        self, outputs: Array, observations: Array, inputs: Array, memory: Memory, starts: Array
    ) -> Array:
        actions = self.outputs(outputs.clip(-1, 1), memory)
        if self._steering is not None:
            seen = inputs if self._odd is None else self._reflected(inputs, memory)
            tilts = np.column_stack(
                [outputs[:, 0].clip(-1, 1), actions[:, 1:]]
            )  # the first is even
            actions = self._steering.actions(tilts, seen)
        elif self._baseline is not None:
            with _part("baseline/", memory) as own:
                base = self._baseline.act(observations, own, starts)
            actions = np.clip(base + self._scale * actions, -1, 1)
        if self._trained is not self._task and self._steering is None:
            actions = same_thrust(actions, self._trained, self._task)
        if self._guard is not None:
            with _part("guard/", memory) as own:
                actions = self._guard.actions(actions, observations, own, starts)
            memory["interventions"] = own["interventions"]
        actions = actions.astype(np.float32, copy=False)
        self.command(memory, actions)
        return actions

    def command(self, memory: Memory, actions: Array) -> None:
        """Tell the filter what was sent to the thruster."""
        if self._filter is not None:
            self._filter.command(memory, actions)
