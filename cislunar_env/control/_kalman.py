"""An extended Kalman filter for the deviation, solar radiation pressure and the thruster's bias."""

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.control._covariance import (
    PRESSURE,
    THRUST_SIZE,
    Plant,
    correct,
    correct_covariances,
    predict,
)
from cislunar_env.control._estimator import Estimate, Estimator, biased
from cislunar_env.control._policy import Memory
from cislunar_env.control._unloads import unload_noise
from cislunar_env.envs import Task
from cislunar_env.envs.controller_input import ControllerInput
from cislunar_env.legacy.names import NODE_KEY, SRP_KEY

# Standard deviations that keep the filter open to what its model leaves out: some 4 m a step, a
# drift of the pressure, and 0.4 m for a fix that the task calls perfect.
_PROCESS_FLOOR = 1e-8
_PRESSURE_WALK = 1e-4
_FIX_FLOOR = 1e-9
_SETTLING_FIXES = 8


class KalmanFilter(Estimator):
    """Estimates the deviation and the task's lasting errors, from observations and commands.

    It knows the sizes of the task's errors, and never their values. The mean flies in the nonlinear
    model, and the covariance in the linear one.

    Give it to a `Pipeline`. Outside one, call `update` with each observation, then `command` with
    the action that was sent. It keeps its state in `memory`, under the keys mean, covariance, row,
    sunlight and command.
    """

    method = "with a Kalman filter"

    def __init__(self, task: Task) -> None:
        config, scaled = task.config, task.scaled
        self._task = task
        self._fix_variances = np.square(scaled.navigation_errors) + _FIX_FLOOR**2

        lasting_errors = [config.srp.solar_pressure_error]
        if config.has_thruster_bias:
            lasting_errors += [config.faults.thrust_scale_error] + [scaled.thrust_misalignment] * 3
        self._first_covariance = np.diag([*self._fix_variances, *np.square(lasting_errors)])
        self._size = len(self._first_covariance)

        process_noise = unload_noise(task) + _PROCESS_FLOOR**2 * np.eye(6)
        magnitude_error = config.execution.thrust_magnitude_error
        thrust_errors = np.array(
            [magnitude_error, scaled.thrust_direction_error, scaled.burn_error]
        )
        self._plant = Plant.of(task.model, process_noise, thrust_errors, _PRESSURE_WALK)

    def update(self, observations: Array, memory: Memory, starts: Array) -> Estimate:
        """Take in a batch of observations. The episodes marked in `starts` begin afresh."""
        inputs = self._task.decode(observations)
        self.advance(inputs, memory, starts)
        return self.estimate(inputs, memory)

    def advance(self, inputs: ControllerInput, memory: Memory, starts: Array) -> None:
        """Predict over the last step, and correct wherever a new fix has come."""
        if "mean" in memory:
            self._predict(memory, inputs.thrusting)
            fixed = ((inputs.fix_ages == 0) & ~starts).nonzero()[0]
            if len(fixed):
                fixes = inputs.deviations[fixed]
                correct(self._fix_variances, fixed, fixes, memory["mean"], memory["covariance"])
        else:
            count = len(inputs.nodes)
            starts = np.ones(count, bool)
            memory["mean"] = np.empty((count, self._size))
            memory["covariance"] = np.empty((count, self._size, self._size))
        if np.count_nonzero(starts):
            self._start(inputs, memory, starts)
        memory[NODE_KEY] = inputs.nodes
        memory[SRP_KEY] = inputs.srp + self._task.model.reference_srp.take(inputs.nodes, axis=0)

    def estimate(self, inputs: ControllerInput, memory: Memory) -> Estimate:
        mean = memory["mean"].copy()
        deviations, pressure, bias = mean[:, :6].copy(), mean[:, PRESSURE], mean[:, THRUST_SIZE:]
        srp = self._estimated_srp(memory)
        return Estimate(inputs.nodes, deviations, pressure, srp, bias, memory["covariance"], inputs)

    def command(self, memory: Memory, actions: Array) -> None:
        """Note the actions that were sent to the thruster."""
        memory["command"] = self._task.control_from_action(actions)

    def settled_covariances(self) -> Array:
        """The deviation's covariance at each node, on a long coast, when a fix is just due."""
        model, scaled = self._task.model, self._task.scaled
        last_nodes = np.arange(len(model))
        no_thrust = np.zeros((len(model), 3))
        covariances = np.tile(self._first_covariance, (len(model), 1, 1))
        for step in range(-_SETTLING_FIXES * scaled.fix_interval, 0):
            if step % scaled.fix_interval == 0:
                correct_covariances(self._fix_variances, covariances)
            nodes = model.ahead(last_nodes, step)
            angles = np.nan_to_num(model.sun_angles[nodes], nan=step * model.sun_turns.mean())
            srp = scaled.solar_pressure * np.column_stack([np.cos(angles), np.sin(angles)])
            predict(self._plant, nodes, srp, no_thrust, covariances)
        return covariances[:, :6, :6]

    def _start(self, inputs: ControllerInput, memory: Memory, starts: Array) -> None:
        """From the first fix, with the nominal pressure and a true thruster."""
        memory["mean"][starts] = np.eye(self._size)[PRESSURE]
        memory["mean"][starts, :6] = inputs.deviations[starts]
        memory["covariance"][starts] = self._first_covariance

    def _estimated_srp(self, memory: Memory) -> Array:
        """The model's s: the acceleration at the estimated pressure, less the reference's."""
        planned = self._task.model.reference_srp.take(memory[NODE_KEY], axis=0)
        return memory[SRP_KEY] * memory["mean"][:, PRESSURE, None] - planned

    def _predict(self, memory: Memory, fired: Array) -> None:
        mean, nodes = memory["mean"], memory[NODE_KEY]
        commands = memory["command"] * fired[:, None]  # a shut gate or an outage blocks them
        controls = biased(commands, mean[:, THRUST_SIZE:], 1)
        mean[:, :6] = self._task.model.fly(
            nodes, mean[:, :6], controls, self._estimated_srp(memory)
        )
        predict(self._plant, nodes, memory[SRP_KEY], commands, memory["covariance"])


def filter_if_needed(task: Task, wanted: bool = True) -> Estimator:
    """A `KalmanFilter` if it is `wanted` and has anything to estimate, or else the measurement."""
    return KalmanFilter(task) if wanted and task.config.needs_filter else Estimator()
