"""The first stage of a pipeline: the best guess of the state."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.control._policy import Memory
from cislunar_env.envs.controller_input import ControllerInput
from cislunar_env.legacy.names import keeps_old_names

_LEAST_THRUST_SCALE = 0.1  # a thruster is never taken to be weaker than this
_ANGLES_TWICE = np.array([1, 2, 3, 1, 2, 3])


def biased(controls: Array, bias: Array, power: int) -> Array:
    """What a biased thruster delivers for commands u or, if `power` is -1, must be told for them:

        (1 + e)^power (u + power a x u)

    Each row of `bias` is the error of size e, and the three small angles a of the misalignment.
    """
    if not bias.size:
        return controls
    # a x u from slices of each vector written twice, which is faster than np.cross.
    angles = bias.take(_ANGLES_TWICE, axis=1)
    twice = np.concatenate([controls, controls], axis=1)
    turn = angles[:, 1:4] * twice[:, 2:5] - angles[:, 2:5] * twice[:, 1:4]
    scale = np.maximum(1 + bias[:, :1], _LEAST_THRUST_SCALE)
    return (controls + power * turn) * scale**power


@keeps_old_names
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
    """

    nodes: Array
    deviations: Array
    pressure: Array
    srp: Array
    thruster_bias: Array
    covariance: Any
    inputs: ControllerInput = None  # type: ignore[assignment]

    def delivered(self, commands: Array) -> Array:
        """The controls that the thruster is expected to give for these commands."""
        return biased(commands, self.thruster_bias, 1)

    def commands(self, controls: Array) -> Array:
        """What to ask for, so as to get these controls."""
        return biased(controls, self.thruster_bias, -1)


class Estimator:
    """Takes the measurement for the truth. A filter overrides these methods: see `KalmanFilter`.

    At each step a pipeline calls `advance`, then `estimate`, and at last `command`. An estimator
    keeps all its state in `memory`.
    """

    method = ""  # how results describe it, after the law

    def advance(self, inputs: ControllerInput, memory: Memory, starts: Array) -> None:
        """Take in this step's inputs. The episodes marked in `starts` begin afresh."""

    def estimate(self, inputs: ControllerInput, memory: Memory) -> Estimate:
        """What is known once `advance` has taken in these inputs."""
        count = len(inputs.nodes)
        nominal_pressure, no_bias = np.ones(count), np.empty((count, 0))
        return Estimate(
            inputs.nodes, inputs.deviations, nominal_pressure, inputs.srp, no_bias, None, inputs
        )

    def command(self, memory: Memory, actions: Array) -> None:
        """Note the actions that were sent to the thruster."""
