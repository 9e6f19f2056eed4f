"""A control law whose gains a network sets, shaped like the fuel-optimal one.

A least-fuel controller leaves the unstable mode alone within a dead zone, burns it down to the
edge, and points each burn along the primer vector, which is the pull of the modes' costates on the
thrust (Lawden, Optimal Trajectories for Space Navigation, 1963). The law has that form.

From the estimate (z, s) at node k, the model gives

    x    the terms: asinh(b) / 3, the asinh of the five other modes, s, and a constant
    b    the size of the burn that cancels the unstable mode, to second order in z
    v0   the base burn b d, along the push direction d
    L    the influence of a control on each mode
    e0   the edge of the floor's dead zone, for the age of the last fix. A filter that adapts
         scales it with its own uncertainty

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

In a recovery the law works on a scaled state, as `_gain_scaling.py` explains.
"""

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._compiled import Call
from cislunar_env.agents._network_kernels import Layers, backward_calls, forward_calls
from cislunar_env.agents.gradient import _gain_kernels as kernels
from cislunar_env.agents.gradient import _gain_scaling as scaling
from cislunar_env.agents.gradient._gain_kernels import (
    INPUTS,
    KEPT,
    OUTPUTS,
    SIGNED,
    SIZE_INPUTS,
    Estimated,
    Features,
)
from cislunar_env.agents.gradient._gain_tables import LawForm, gain_tables
from cislunar_env.agents.gradient._orbit_features import ORBIT_INPUTS
from cislunar_env.agents.gradient.exact_burns import ExactBurns
from cislunar_env.control import Estimate
from cislunar_env.control.loop import copying
from cislunar_env.envs import Task
from cislunar_env.envs.reference.node_arcs import fly_from_nodes

__all__ = ["OUTPUTS", "GainLaw", "LawForm", "Layout", "input_count"]

Layout = dict[str, tuple[type, tuple[int, ...]]]  # each array's name, type and shape


def input_count(task: Task, form: LawForm) -> int:
    """Of the network, on this task."""
    count = INPUTS + scaling.SCALE_INPUTS * form.is_scaled(task)
    return count + ORBIT_INPUTS * form.any_orbit + SIZE_INPUTS * form.adapts


class GainLaw:
    """The law with its network, forward and backward, as calls of kernels.

    Args:
        task: The task to fly.
        layers: The network. It computes in their precision.
        form: What the law is built with.
    """

    def __init__(self, task: Task, layers: Layers, form: LawForm) -> None:
        self.layers, self._model = layers, task.model
        self.tables = gain_tables(task.config, form)
        self.exact_burns = ExactBurns(task) if self.tables.exact else None
        self.is_scaled, self.adapts = form.is_scaled(task), form.adapts

    def layout(self, count: int) -> Layout:
        """The arrays that one step works in. The backward pass needs each step's values of them."""
        precision = self.layers[0][0].dtype.type
        hidden = {
            f"hidden{i}": (precision, (count, len(b))) for i, (_, b) in enumerate(self.layers[:-1])
        }
        return {
            "nodes": (np.int64, (count,)),
            "ages": (np.int64, (count,)),
            "gate_open": (np.bool_, (count,)),
            "states": (np.float64, (count, SIGNED)),
            "kept": (np.float64, (count, KEPT)),
            "inputs": (np.float32, (count, self.layers[0][0].shape[1])),
            "scales": (np.float64, (count,)),
            "outputs": (np.float32, (count, OUTPUTS)),
            **hidden,
        }

    def _hidden(self, work: dict[str, Array]) -> list[Array]:
        return [work[f"hidden{i}"] for i in range(len(self.layers) - 1)]

    def _sizes(self, estimate: Estimate) -> tuple[Array, Array]:
        """The error scales and the logarithms of the variances, as far as this law uses them."""
        if self.adapts and estimate.error_scale is not None:
            return estimate.error_scale, estimate.log_variances
        count = len(estimate.nodes)
        return np.ones(count), np.zeros((count, (SIZE_INPUTS - 1) * self.adapts))

    def _describing(self, estimate: Estimate, features: Features) -> list[Call]:
        seen, tables = estimate.inputs, self.tables
        state = estimate.nodes, seen.fix_ages, estimate.deviations, estimate.srp, seen.gate_open
        whole = Estimated(*state, *self._sizes(estimate))
        if not self.is_scaled:
            features.scales[:] = 1.0
            return [Call(kernels.describe, (tables, whole, features))]
        shrunk = whole._replace(
            deviations=np.empty_like(whole.deviations), srp=np.empty_like(whole.srp)
        )
        return [
            Call(scaling.shrink, (tables, whole, features.scales, shrunk.deviations, shrunk.srp)),
            Call(kernels.describe, (tables, shrunk, features)),
            Call(scaling.describe_scale, (tables, seen.steps_left, features)),
        ]

    def forward(self, estimate: Estimate, work: dict[str, Array], controls: Array) -> list[Call]:
        """From the estimate to the nondimensional u, in arrays of the `layout`."""
        features = Features(*(work[name] for name in Features._fields))
        calls = self._describing(estimate, features)
        inputs, precision = work["inputs"], self.layers[0][0].dtype
        if inputs.dtype != precision:
            inputs = np.empty(inputs.shape, precision)
            calls.append(copying(work["inputs"], inputs))
        calls += forward_calls(self.layers, [inputs, *self._hidden(work)], work["outputs"])
        calls.append(Call(kernels.decide, (self.tables, features, work["outputs"], controls)))
        if self.exact_burns is not None:
            calls.append(self.exact_burns.making(estimate, controls))
        return calls

    def _adding_nonlinearity(
        self, features: Features, costates: Array, by_states: Array
    ) -> list[Call]:
        count = scaling.NUDGED * len(costates)
        propagator = self._model.propagator(count, with_srp=False)
        nodes, steps = np.zeros((2, count), np.int64)
        flown = propagator, nodes, steps
        return [
            Call(scaling.queue_nudged, (propagator, features, nodes, steps)),
            Call(fly_from_nodes, flown),
            Call(scaling.add_nonlinearity, (self.tables, *flown, costates, by_states)),
        ]

    def backward(
        self,
        work: dict[str, Array],
        finished: Array,
        costates: Array,
        sums: Layers,
        learning: Array,
    ) -> list[Call]:
        """The adjoint of one step, whose delta-v in m/s it adds to the cost.

        Args:
            work: The values of that step.
            finished: Marks the episodes that were over before it.
            costates: The cost's gradient by the next deviation, and afterwards by this one.
            sums: The gradients by the layers are added to these.
            learning: Holds whether they are.
        """
        features = Features(*(work[name] for name in Features._fields))
        by_outputs, by_states = np.empty_like(work["outputs"]), np.empty_like(work["states"])
        by_kept = np.empty((len(costates), KEPT + 1))
        activations = [work["inputs"], *self._hidden(work)]
        by_inputs, network = backward_calls(self.layers, activations, by_outputs, sums, learning)
        law = work["outputs"], finished, costates, by_outputs, by_kept
        tables = self.tables
        describing = [
            Call(kernels.describe_back, (tables, features, by_inputs, by_kept, by_states))
        ]
        if self.is_scaled:
            describing = [
                Call(scaling.describe_scale_back, (features, by_inputs, by_kept)),
                *describing,
                Call(scaling.shrink_back, (tables, features, by_kept, by_states)),
                *self._adding_nonlinearity(features, costates, by_states),
            ]
        return [
            Call(kernels.decide_back, (tables, features, *law)),
            *network,
            *describing,
            Call(kernels.step_back, (tables, work["nodes"], by_states, costates)),
        ]
