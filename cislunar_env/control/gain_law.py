"""A control law whose gains a network sets, shaped like the fuel-optimal one.

A least-fuel controller leaves the unstable mode alone within a dead zone, burns it down to the
edge, and points each burn along the primer vector, which is the pull of the modes' costates on the
thrust (Lawden, Optimal Trajectories for Space Navigation, 1963). The law has that form.

From the estimate (z, s) at node k, the model gives

    x    the terms: asinh(b) / 3, the asinh of the five other modes, s, and a constant
    b    the size of the burn that cancels the unstable mode, to second order in z
    v0   the base burn b d, along the push direction d
    L    the influence of a control on each mode
    e0   the edge of the floor's dead zone, for the age of the last fix

From the products x_i x_j, the network gives a 6 x 9 matrix W and four positive factors: g, e / e0,
tau and sigma. The control u is then

    p = -L' W x                          the primer vector, for the costates W x
    p_side = p - (p . d) d               its part that leaves the unstable mode alone
    v = g v0 + 2 (p . d) d               the burn, before the dead zone
    a = max(|v| - e, 0)                  what is left of it outside the dead zone
    u = a v / |v| + (tau a + sigma |p_side|^2) p_side

So u is nearly odd in the state, and a network whose outputs are zero flies the base burn alone.

Two cases differ. With perfect navigation and no SRP on a periodic orbit, the base burn is exact:
v = v0 and e = 0, and `ExactBurns` then trims u in the nonlinear model. On an orbit with no single
real unstable mode, d = 0 and v0 is an LQR's control.
"""

from dataclasses import dataclass

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.control import _gain_kernels as kernels
from cislunar_env.control._estimator import Estimate
from cislunar_env.control._gain_kernels import INPUTS, KEPT, OUTPUTS
from cislunar_env.control._gain_tables import control_unit, gain_tables
from cislunar_env.control.manifold import ExactBurns
from cislunar_env.envs import Task

__all__ = ["INPUTS", "OUTPUTS", "Features", "GainLaw"]


@dataclass(frozen=True)
class Features:
    """A batch of estimates as the law has read them."""

    nodes: Array
    ages: Array  # of the last fix, counted from when a lost one was due
    states: Array  # (z, s)
    kept: Array  # x, b and v0
    inputs: Array  # for the network


class GainLaw:
    """The equations on either side of the network, and their adjoints.

    Args:
        task: The task to fly.
        computed_burn: Whether the base burn cancels the unstable mode. Otherwise it has one mean
            size for all phases, and the network must learn the rest.
    """

    def __init__(self, task: Task, computed_burn: bool = True) -> None:
        self.tables = gain_tables(task.config, computed_burn)
        self._unit = control_unit(task)
        self._fix_interval = task.scaled.fix_interval
        self._exact_burns = ExactBurns(task) if self.tables.exact else None

    def features(self, estimate: Estimate) -> Features:
        """What comes before the network."""
        nodes = estimate.nodes
        ages = estimate.inputs.fix_ages % self._fix_interval
        states = np.concatenate([estimate.deviations, estimate.srp], axis=1)
        kept = np.empty((len(nodes), KEPT))
        inputs = np.empty((len(nodes), INPUTS), np.float32)
        kernels.describe(self.tables, nodes, ages, states, kept, inputs)
        return Features(nodes, ages, states, kept, inputs)

    def controls(self, features: Features, outputs: Array, gate_open: Array) -> Array:
        """The nondimensional u for the network's `outputs`, before any rounding."""
        nodes, ages = features.nodes, features.ages
        controls = np.empty((len(outputs), 3))
        kernels.decide(self.tables, nodes, ages, features.kept, outputs, controls, np.empty((3, 3)))
        controls *= self._unit * gate_open[:, None]
        if self._exact_burns is None:
            return controls
        return self._exact_burns.made(nodes, features.states[:, :6], controls, gate_open)

    def controls_back(
        self, features: Features, outputs: Array, acting: Array, costates: Array
    ) -> tuple[Array, Array]:
        """The adjoint of `controls` and of the step, whose delta-v in m/s it adds to the cost.

        Args:
            features: Of this step.
            outputs: The network's, at this step.
            acting: Marks the spacecraft whose control had any effect.
            costates: The cost's gradient by the next deviation.

        Returns:
            The cost's gradients by the outputs, and by `features.kept`.
        """
        by_outputs = np.empty_like(outputs)
        by_kept = np.empty_like(features.kept)
        given = features.nodes, features.ages, acting, features.kept, outputs, costates
        kernels.decide_back(self.tables, *given, by_outputs, by_kept, np.empty((6, 3)))
        return by_outputs, by_kept

    def features_back(
        self, features: Features, by_inputs: Array, by_kept: Array, costates: Array
    ) -> None:
        """The adjoint of `features`: it turns `costates` into the gradient by this deviation."""
        given = features.nodes, features.states, features.kept, by_inputs, by_kept
        kernels.describe_back(self.tables, *given, costates, np.empty((2, 6)))
