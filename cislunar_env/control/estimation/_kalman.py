"""An extended Kalman filter for the deviation, solar radiation pressure and the thruster's bias."""

import math
from typing import NamedTuple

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
from cislunar_env.control.estimation._fix_model import FixModel, fix_model
from cislunar_env.control.estimation._unloads import unload_noise
from cislunar_env.envs import Task
from cislunar_env.envs.controller_input import ControllerInput
from cislunar_env.envs.reference.model import unexplained_noise
from cislunar_env.envs.reference.node_arcs import Propagator, fly_from_nodes
from cislunar_env.envs.settings.ranges import spread_about

# Standard deviations that keep the filter open to what its model leaves out: some 4 m a step, a
# drift of the pressure, and 0.4 m for a fix that the task calls perfect.
_PROCESS_FLOOR = 1e-8
_PRESSURE_WALK = 1e-4
_FIX_FLOOR = 1e-9
_SETTLING_FIXES = 8
# Users and checkpoints know the parts of a `FilterState` by these keys of the memory.
_MEMORY_KEYS = "mean", "covariance", "row", "sunlight", "command"


class FilterState(NamedTuple):
    """What the filter carries from step to step, with an entry for each spacecraft."""

    means: Array
    covariances: Array
    nodes: Array
    srp: Array  # the whole acceleration at the nominal pressure
    commands: Array


class Seen(NamedTuple):
    """The parts of a `ControllerInput` that the filter takes in."""

    nodes: Array
    fixes: Array
    fix_ages: Array
    srp: Array


class _Reported(NamedTuple):
    """The parts of an `Estimate` that come from the means."""

    deviations: Array
    pressures: Array
    srp: Array
    biases: Array


@inlined
def _estimated_srp(mean: Array, srp: Array, planned: Array) -> tuple[float, float]:
    """The model's s: the acceleration at the estimated pressure, less the reference's."""
    return srp[0] * mean[PRESSURE] - planned[0], srp[1] * mean[PRESSURE] - planned[1]


@kernel
def _queue_means(
    propagator: Propagator, reference_srp: Array, state: FilterState, fired: Array
) -> None:
    """Set up each mean's last step. A shut gate or an outage has blocked its command."""
    arcs = propagator.workspace.arcs
    for e in range(len(state.nodes)):
        mean = state.means[e]
        for axis in range(3):
            state.commands[e, axis] *= fired[e]
        for i in range(6):
            arcs.start[e, i] = mean[i]
        u = arcs.control[e]
        u[0], u[1], u[2] = biased(state.commands[e], mean[THRUST_SIZE:], True)
        arcs.srp[e, 0], arcs.srp[e, 1] = _estimated_srp(
            mean, state.srp[e], reference_srp[state.nodes[e]]
        )


@kernel
def _move_on(
    predicted: Array,
    reference_srp: Array,
    fix_model: FixModel,
    first_covariance: Array,
    state: FilterState,
    seen: Seen,
    starts: Array,
) -> None:
    """Take up the prediction. A start has the nominal pressure and a true thruster."""
    fix_covariances = fix_model.covariances
    for e in range(len(seen.nodes)):
        mean, node, planned = state.means[e], seen.nodes[e], reference_srp[seen.nodes[e]]
        k = min(node, len(fix_covariances) - 1)
        state.nodes[e] = node
        for axis in range(2):
            state.srp[e, axis] = seen.srp[e, axis] + planned[axis]
        for i in range(6):
            mean[i] = seen.fixes[e, i] if starts[e] else predicted[e, i]
        if starts[e]:
            for i in range(len(mean)):
                for j in range(len(mean)):
                    is_state = i < 6 and j < 6
                    first = fix_covariances[k, i, j] if is_state else first_covariance[i, j]
                    state.covariances[e, i, j] = first
            mean[PRESSURE:] = 0.0
            mean[PRESSURE] = 1.0


@kernel
def _take_in_fixes(
    reference_srp: Array, fix_model: FixModel, state: FilterState, seen: Seen, starts: Array
) -> None:
    missed_srp, fix, unused = fix_model.missed_srp, local_array((6,)), local_array((6, 2))
    for e in range(len(seen.nodes)):
        if seen.fix_ages[e] == 0 and not starts[e]:
            node, planned = seen.nodes[e], reference_srp[seen.nodes[e]]
            k = min(node, len(missed_srp) - 1)
            for i in range(6):
                known = missed_srp[k, i, 0] * planned[0] + missed_srp[k, i, 1] * planned[1]
                fix[i] = seen.fixes[e, i] - known
            mean, covariance = state.means[e], state.covariances[e]
            correct(fix_model, node, state.srp[e], fix, mean, covariance, (1.0, 1.0), unused)


@kernel
def _report(reference_srp: Array, state: FilterState, reported: _Reported) -> None:
    for e in range(len(state.nodes)):
        mean, s = state.means[e], reported.srp[e]
        for i in range(6):
            reported.deviations[e, i] = mean[i]
        reported.pressures[e] = mean[PRESSURE]
        s[0], s[1] = _estimated_srp(mean, state.srp[e], reference_srp[state.nodes[e]])
        for i in range(reported.biases.shape[1]):
            reported.biases[e, i] = mean[THRUST_SIZE + i]


def filter_state(memory: Memory) -> FilterState:
    return FilterState(*(memory[key] for key in _MEMORY_KEYS))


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

        nominal_m_s2 = config.srp.solar_pressure_m_s2
        drawn_m_s2 = spread_about(nominal_m_s2, "solar_pressure_m_s2", config.size_ranges)
        drawn_share = drawn_m_s2 / (nominal_m_s2 or 1.0)
        lasting_errors = [math.hypot(config.srp.solar_pressure_error, drawn_share)]
        self.estimates_thruster = bool(config.has_thruster_bias or thrust_scale_error)
        if self.estimates_thruster:
            drawn = spread_about(1.0, "thrust_scale", config.size_ranges)
            known = math.hypot(config.faults.thrust_scale_error, drawn)
            lasting_errors.append(max(known, thrust_scale_error))
            lasting_errors += [scaled.thrust_misalignment] * 3
        self.first_covariance = np.diag([*self.fix_variances, *np.square(lasting_errors)])
        self._size = len(self.first_covariance)

        process_noise = unload_noise(task) + unexplained_noise(task.model)
        process_noise = process_noise + _PROCESS_FLOOR**2 * np.eye(6)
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
        run(self._advancing(inputs, memory, np.array(starts, bool)))

    def estimate(self, inputs: ControllerInput, memory: Memory) -> Estimate:
        estimate, reporting = self._reporting(inputs, memory)
        run([reporting])
        return estimate

    def calls(self, inputs: ControllerInput, starts: Array, actions: Array) -> EstimatorCalls:
        memory = self._empty_memory(len(starts))
        estimate, reporting = self._reporting(inputs, memory)
        before_law = [*self._advancing(inputs, memory, starts), reporting]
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
                correct_covariances(fixes, nodes, srp, covariances)
            predict(self.plant, nodes, srp, no_thrust, covariances)
        return covariances[:, :6, :6]

    def fix_gains(self, nodes: Array) -> Array:
        gains, interval = np.zeros((len(nodes), 6, 6)), self._task.scaled.fix_interval
        covariances, no_srp, no_thrust = (
            self.first_covariance[None].copy(),
            np.zeros((1, 2)),
            np.zeros((1, 3)),
        )
        for step, node in enumerate(nodes[:, None].copy()):
            if step % interval == 0:
                own = covariances[0, :6, :6]
                of_fix = self.fixes.covariances[min(node[0], len(self.fixes.covariances) - 1)]
                gains[step] = np.linalg.solve(own + of_fix, own).T
                correct_covariances(self.fixes, node, no_srp, covariances)
            predict(self.plant, node, no_srp, no_thrust, covariances)
        return gains

    def _empty_memory(self, count: int) -> Memory:
        state = FilterState(
            means=np.zeros((count, self._size)),
            covariances=np.zeros((count, self._size, self._size)),
            nodes=np.zeros(count, np.int64),
            srp=np.zeros((count, 2)),
            commands=np.zeros((count, 3)),
        )
        return dict(zip(_MEMORY_KEYS, state, strict=True))

    def _advancing(self, inputs: ControllerInput, memory: Memory, starts: Array) -> list[Call]:
        seen = Seen(inputs.nodes, inputs.deviations, inputs.fix_ages, inputs.srp)
        state, srp = filter_state(memory), self._reference_srp
        nodes = state.nodes
        propagator = self._task.model.propagator(len(nodes), self._task.config.has_srp)
        predicted = propagator.workspace.arcs.end
        return [
            Call(_queue_means, (propagator, srp, state, inputs.thrusting)),
            Call(fly_from_nodes, (propagator, nodes, np.ones(len(nodes), np.int64))),
            *self._predicting(memory),
            Call(
                _move_on, (predicted, srp, self.fixes, self.first_covariance, state, seen, starts)
            ),
            self._correcting(seen, memory, starts),
        ]

    def _predicting(self, memory: Memory) -> list[Call]:
        state = filter_state(memory)
        return [predicting(self.plant, state.nodes, state.srp, state.commands, state.covariances)]

    def _correcting(self, seen: Seen, memory: Memory, starts: Array) -> Call:
        state = filter_state(memory)
        return Call(_take_in_fixes, (self._reference_srp, self.fixes, state, seen, starts))

    def _reporting(self, inputs: ControllerInput, memory: Memory) -> tuple[Estimate, Call]:
        state = filter_state(memory)
        count, biases = len(inputs.nodes), self._size - THRUST_SIZE
        parts = _Reported(
            deviations=np.empty((count, 6)),
            pressures=np.empty(count),
            srp=np.empty((count, 2)),
            biases=np.empty((count, biases)),
        )
        estimate = Estimate(inputs.nodes, *parts, state.covariances, inputs)
        return estimate, Call(_report, (self._reference_srp, state, parts))
