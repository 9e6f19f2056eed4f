"""The first part of a pipeline: the best guess of the state."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._compiled import Call, inlined, kernel
from cislunar_env.control._policy import Memory
from cislunar_env.envs.controller_input import ControllerInput
from cislunar_env.envs.reference.node_arcs import cross

LEAST_THRUST_SCALE = 0.1  # a thruster is never taken to be weaker than this


@inlined
def biased(u: Array, bias: Array, forward: bool) -> tuple[float, float, float]:
    """What a biased thruster delivers for a command u or, if not `forward`, must be told for u:

        (1 + e) (u + a x u),    or    (u - a x u) / (1 + e)

    `bias` is the error of size e and the three small angles a of the misalignment, or else empty.
    """
    if not len(bias):
        return u[0], u[1], u[2]
    scale = max(1 + bias[0], LEAST_THRUST_SCALE)
    sign, scale = (1.0, scale) if forward else (-1.0, 1 / scale)
    x, y, z = cross(bias[1:], u[0], u[1], u[2])
    return (u[0] + sign * x) * scale, (u[1] + sign * y) * scale, (u[2] + sign * z) * scale


@kernel
def apply_bias(controls: Array, biases: Array, forward: bool, out: Array) -> None:
    for i in range(len(controls)):
        out[i, 0], out[i, 1], out[i, 2] = biased(controls[i], biases[i], forward)


def _with_bias(controls: Array, biases: Array, forward: bool) -> Array:
    if not biases.size:
        return controls
    out = np.array(np.broadcast_to(controls, (len(biases), 3)), float, order="C")
    apply_bias(out, np.array(biases, float, order="C"), forward, out)
    return out


@dataclass(frozen=True)
class Estimate:
    """What is known of a batch of spacecraft, in the nondimensional terms of `task.model`.

    Attributes:
        nodes: Where on the reference each step starts.
        deviations: The best guess of z.
        pressure: The strength of solar radiation pressure, over the nominal one.
        srp: The model's s at that pressure.
        thruster_bias: The thruster's lasting error of size, and its three angles of misalignment
            in radians. It has no columns if the task has no such error, or none is estimated.
        covariance: Of (deviation, pressure, thruster_bias), or None if it is not known.
        inputs: The `ControllerInput` that the estimate was made from.
        error_scale: From a filter that adapts: the uncertainty of the unstable mode before the last
            fix, over what the task's median errors would give. Otherwise it is None.
        log_variances: From such a filter: the logarithms of its variances of a fix's position, a
            fix's velocity and a momentum unload, each over the median's. Otherwise it is None.
    """

    nodes: Array
    deviations: Array
    pressure: Array
    srp: Array
    thruster_bias: Array
    covariance: Any
    inputs: ControllerInput = None  # type: ignore[assignment]
    error_scale: Any = None
    log_variances: Any = None

    def delivered(self, commands: Array) -> Array:
        """The controls that the thruster is expected to give, with its estimated bias.

        Args:
            commands: The nondimensional controls that it is asked for.
        """
        return _with_bias(commands, self.thruster_bias, True)

    def commands(self, controls: Array) -> Array:
        """What to ask the thruster for, to make up for its estimated bias.

        Args:
            controls: The nondimensional controls that it should give.
        """
        return _with_bias(controls, self.thruster_bias, False)


class Estimator:
    """The base class of an estimator. It takes the measurement for the truth.

    At each step a pipeline calls `advance`, then `estimate`, and at last `command`. A filter
    overrides these methods, as `KalmanFilter` does, and keeps all its state in `memory`.

    Example:
        >>> task = load_task("halo-ops")
        >>> law = LinearLaw(task, held_thrust_gains(task.model, LQRWeights()))
        >>> unfiltered = Pipeline(law, Estimator())
    """

    method = ""  # how results describe it, after the law

    def advance(self, inputs: ControllerInput, memory: Memory, starts: Array) -> None:
        """Take in the measurements of this step.

        Args:
            inputs: The decoded observations.
            memory: The arrays that last from step to step.
            starts: Whether each episode begins at this step.
        """

    def estimate(self, inputs: ControllerInput, memory: Memory) -> Estimate:
        """What is known once `advance` has taken in the measurements.

        Args:
            inputs: The decoded observations.
            memory: The arrays that last from step to step.
        """
        count = len(inputs.nodes)
        nominal_pressure, no_bias = np.ones(count), np.empty((count, 0))
        return Estimate(
            inputs.nodes, inputs.deviations, nominal_pressure, inputs.srp, no_bias, None, inputs
        )

    def command(self, memory: Memory, actions: Array) -> None:
        """Note the actions that were sent to the thruster.

        Args:
            memory: The arrays that last from step to step.
            actions: The task's actions, of shape (count, 3).
        """

    def fix_gains(self, nodes: Array) -> Array:
        """The matrices L by which a fix y moves the estimate by L (y - estimate), with no thrust.

        Args:
            nodes: Those of an episode's steps. The result has an entry for each, of which only
                those with a fix count.
        """
        return np.tile(np.eye(6), (len(nodes), 1, 1))

    def calls(self, inputs: ControllerInput, starts: Array, actions: Array) -> "EstimatorCalls":
        """The same three steps for a compiled loop, on arrays that keep their places."""
        return EstimatorCalls(self.estimate(inputs, {}), [], [])


class EstimatorCalls(NamedTuple):
    estimate: Estimate
    before_law: list[Call]
    after_action: list[Call]
