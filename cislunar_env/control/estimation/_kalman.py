"""An extended Kalman filter for the deviation, solar radiation pressure and the thruster's bias."""

from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._compiled import Call, inlined, kernel, local_array, run
from cislunar_env.control._policy import Memory
from cislunar_env.control.estimation._covariance import (
    PRESSURE,
    THRUST_SIZE,
    Plant,
    correct,
    correct_covariances,
    predict,
    predicting,
)
from cislunar_env.control.estimation._estimator import Estimate, Estimator, EstimatorCalls, biased
from cislunar_env.control.estimation._fix_model import fix_model
from cislunar_env.control.estimation._unloads import unload_noise
from cislunar_env.dynamics.arcs import Arcs
from cislunar_env.envs import Task
from cislunar_env.envs.controller_input import ControllerInput
from cislunar_env.envs.reference.node_arcs import arcs_of, fly_from_nodes
from cislunar_env.legacy.names import NODE_KEY, SRP_KEY

# Standard deviations that keep the filter open to what its model leaves out: some 4 m a step, a
# drift of the pressure, and 0.4 m for a fix that the task calls perfect.
_PROCESS_FLOOR = 1e-8
_PRESSURE_WALK = 1e-4
_FIX_FLOOR = 1e-9
_SETTLING_FIXES = 8


@inlined
def _estimated_srp(mean: Array, srp: Array, planned: Array) -> tuple[float, float]:
    """The model's s: the acceleration at the estimated pressure, less the reference's."""
    return srp[0] * mean[PRESSURE] - planned[0], srp[1] * mean[PRESSURE] - planned[1]


@kernel
def _queue_means(propagator: Any, reference_srp: Array, state: Any, fired: Array) -> None:
    """Set up each mean's last step. A shut gate or an outage has blocked its command."""
    (means, _, nodes, srp, commands), arcs = state, arcs_of(propagator)
    for e in range(len(nodes)):
        mean = means[e]
        for axis in range(3):
            commands[e, axis] *= fired[e]
        for i in range(6):
            arcs.start[e, i] = mean[i]
        u = arcs.control[e]
        u[0], u[1], u[2] = biased(commands[e], mean[THRUST_SIZE:], True)
        arcs.srp[e, 0], arcs.srp[e, 1] = _estimated_srp(mean, srp[e], reference_srp[nodes[e]])


@kernel
def _take_in(
    predicted: Array, reference_srp: Array, prior: Any, state: Any, inputs: Any, starts: Array
) -> None:
    """Correct where a new fix has come. A start has the nominal pressure and a true thruster."""
    fix_model, first_covariance = prior
    fix_covariances, _, _, missed_srp, _ = fix_model
    fix = local_array((6,))
    means, covariances, last_nodes, last_srp, _ = state
    nodes, fixes, fix_ages, srp = inputs
    for e in range(len(nodes)):
        mean, node, planned = means[e], nodes[e], reference_srp[nodes[e]]
        k = min(node, len(missed_srp) - 1)
        last_nodes[e] = node
        for axis in range(2):
            last_srp[e, axis] = srp[e, axis] + planned[axis]
        for i in range(6):
            mean[i] = fixes[e, i] if starts[e] else predicted[e, i]
        if starts[e]:
            for i in range(len(mean)):
                for j in range(len(mean)):
                    is_state = i < 6 and j < 6
                    first = fix_covariances[k, i, j] if is_state else first_covariance[i, j]
                    covariances[e, i, j] = first
            mean[PRESSURE:] = 0.0
            mean[PRESSURE] = 1.0
        elif fix_ages[e] == 0:
            for i in range(6):
                known = missed_srp[k, i, 0] * planned[0] + missed_srp[k, i, 1] * planned[1]
                fix[i] = fixes[e, i] - known
            correct(fix_model, node, last_srp[e], fix, mean, covariances[e])


@kernel
def _report(reference_srp: Array, state: Any, estimate: Any) -> None:
    means, _, nodes, srp, _ = state
    deviations, pressures, estimated_srp, biases = estimate
    for e in range(len(nodes)):
        mean, s = means[e], estimated_srp[e]
        for i in range(6):
            deviations[e, i] = mean[i]
        pressures[e] = mean[PRESSURE]
        s[0], s[1] = _estimated_srp(mean, srp[e], reference_srp[nodes[e]])
        for i in range(biases.shape[1]):
            biases[e, i] = mean[THRUST_SIZE + i]


def _state(memory: Memory) -> tuple[Array, ...]:
    return tuple(memory[key] for key in ("mean", "covariance", NODE_KEY, SRP_KEY, "command"))


class KalmanFilter(Estimator):
    """Estimates the deviation and the task's lasting errors, from observations and commands.

    It knows the sizes of the task's errors, and never their values. The mean flies in the nonlinear
    model, and the covariance in the linear one.

    Give it to a `Pipeline`. Outside one, call `update` with each observation, then `command` with
    the action that was sent. It keeps its state in `memory`, under the keys mean, covariance, row,
    sunlight and command.

    Args:
        task: The task to fly.
        thrust_scale_error: One standard deviation of the thruster's lasting error of size. It is
            estimated even if the task announces a smaller one, or none.

    Example:
        >>> task = load_task("halo-ops")
        >>> law = LinearLaw(task, held_thrust_gains(task.model, LQRWeights()))
        >>> lqg = Pipeline(law, KalmanFilter(task))
    """

    method = "with a Kalman filter"

    def __init__(self, task: Task, thrust_scale_error: float = 0.0) -> None:
        config, scaled = task.config, task.scaled
        self._task = task
        self.fix_variances = np.square(scaled.navigation_errors) + _FIX_FLOOR**2
        self.fixes = fix_model(task, _FIX_FLOOR**2)

        lasting_errors = [config.srp.solar_pressure_error]
        self.estimates_thruster = bool(config.has_thruster_bias or thrust_scale_error)
        if self.estimates_thruster:
            lasting_errors.append(max(config.faults.thrust_scale_error, thrust_scale_error))
            lasting_errors += [scaled.thrust_misalignment] * 3
        self.first_covariance = np.diag([*self.fix_variances, *np.square(lasting_errors)])
        self._size = len(self.first_covariance)

        process_noise = unload_noise(task) + _PROCESS_FLOOR**2 * np.eye(6)
        magnitude_error = config.execution.thrust_magnitude_error
        thrust_errors = np.array(
            [magnitude_error, scaled.thrust_direction_error, scaled.burn_error]
        )
        walks = [_PRESSURE_WALK] + [0.0] * (len(lasting_errors) - 1)
        self.plant = Plant.of(task.model, process_noise, thrust_errors, walks)
        self._reference_srp = np.array(task.model.reference_srp)

    def update(self, observations: Array, memory: Memory, starts: Array) -> Estimate:
        """Take in a batch of observations, outside a pipeline.

        Args:
            observations: The task's observations, with one in each row.
            memory: A dict that is empty at first, in which the filter keeps its state.
            starts: Whether each episode begins with this observation.
        """
        inputs = self._task.decode(observations)
        self.advance(inputs, memory, starts)
        return self.estimate(inputs, memory)

    def advance(self, inputs: ControllerInput, memory: Memory, starts: Array) -> None:
        """Predict over the last step, and correct wherever a new fix has come."""
        if "mean" not in memory:
            memory |= self._empty_memory(len(inputs.nodes))
            starts = np.ones(len(inputs.nodes), bool)
        run(self._advancing(inputs, _state(memory), np.array(starts, bool)))

    def estimate(self, inputs: ControllerInput, memory: Memory) -> Estimate:
        estimate, reporting = self._reporting(inputs, _state(memory))
        run([reporting])
        return estimate

    def calls(self, inputs: ControllerInput, starts: Array, actions: Array) -> EstimatorCalls:
        memory = self._empty_memory(len(starts))
        estimate, reporting = self._reporting(inputs, _state(memory))
        before_law = [*self._advancing(inputs, _state(memory), starts), reporting]
        return EstimatorCalls(
            estimate, before_law, [self._task.decoding(actions, memory["command"])]
        )

    def command(self, memory: Memory, actions: Array) -> None:
        """Note the actions that were sent to the thruster."""
        memory["command"] = self._task.control_from_action(actions)

    def settled_covariances(self) -> Array:
        """The deviation's covariance at each node, on a long coast, when a fix is just due."""
        model, scaled = self._task.model, self._task.scaled
        last_nodes = np.arange(len(model))
        no_thrust = np.zeros((len(model), 3))
        covariances = np.tile(self.first_covariance, (len(model), 1, 1))
        first = -_SETTLING_FIXES * scaled.fix_interval
        for step in range(first, 0):
            nodes = model.ahead(last_nodes, step)
            angles = np.nan_to_num(model.sun_angles[nodes], nan=step * model.sun_turns.mean())
            srp = scaled.solar_pressure * np.column_stack([np.cos(angles), np.sin(angles)])
            if step % scaled.fix_interval == 0:
                fixes = self.fixes.seeing_unloads() if step == first else self.fixes
                correct_covariances(tuple(fixes), nodes, srp, covariances)
            predict(self.plant, nodes, srp, no_thrust, covariances)
        return covariances[:, :6, :6]

    def _empty_memory(self, count: int) -> Memory:
        return {
            "mean": np.zeros((count, self._size)),
            "covariance": np.zeros((count, self._size, self._size)),
            NODE_KEY: np.zeros(count, np.int64),
            SRP_KEY: np.zeros((count, 2)),
            "command": np.zeros((count, 3)),
        }

    def _advancing(
        self, inputs: ControllerInput, state: tuple[Array, ...], starts: Array
    ) -> list[Call]:
        _, covariances, nodes, srp, commands = state
        propagator = self._task.model.propagator(len(nodes), self._task.config.has_srp)
        predicted = Arcs(*propagator[2][3:]).end
        prior = tuple(self.fixes), self.first_covariance
        seen = inputs.nodes, inputs.deviations, inputs.fix_ages, inputs.srp
        return [
            Call(_queue_means, (propagator, self._reference_srp, state, inputs.thrusting)),
            Call(fly_from_nodes, (propagator, nodes, np.ones(len(nodes), np.int64))),
            predicting(self.plant, nodes, srp, commands, covariances),
            Call(_take_in, (predicted, self._reference_srp, prior, state, seen, starts)),
        ]

    def _reporting(
        self, inputs: ControllerInput, state: tuple[Array, ...]
    ) -> tuple[Estimate, Call]:
        count, biases = len(inputs.nodes), self._size - THRUST_SIZE
        parts = (
            np.empty((count, 6)),
            np.empty(count),
            np.empty((count, 2)),
            np.empty((count, biases)),
        )
        estimate = Estimate(inputs.nodes, *parts, state[1], inputs)
        return estimate, Call(_report, (self._reference_srp, state, parts))


def filter_if_needed(task: Task, wanted: bool = True, thrust_scale_error: float = 0.0) -> Estimator:
    """A `KalmanFilter` if the task has anything to estimate, or else a plain `Estimator`.

    Args:
        task: The task to fly.
        wanted: False gives the plain estimator in any case.
        thrust_scale_error: The standard deviation of the thruster's strength to allow for.

    Example:
        >>> type(filter_if_needed(load_task("halo"))).__name__
        'Estimator'
    """
    if wanted and task.config.needs_filter:
        return KalmanFilter(task, thrust_scale_error)
    return Estimator()
