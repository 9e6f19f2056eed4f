"""Burns that land on the states which never run away, to the rounding of an observation.

With perfect knowledge, a burn that misses is paid for again once the miss has grown. So each is
flown in the nonlinear model, and trimmed.
"""

import math
from typing import NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._compiled import Call, inlined, kernel, local_array, subkernel
from cislunar_env.control import Estimate
from cislunar_env.control.unstable_mode.manifold import manifold_curvature, without_first_mode
from cislunar_env.envs import Task
from cislunar_env.envs.reference.node_arcs import Propagator, cross, fly_from_nodes

_SHOT_GROWTHS = 30.0, 1e3, 3e4  # the growth over which a burn is flown, each time it is trimmed
_LONGEST_SHOT_REVOLUTIONS = 4
_FARTHEST_SHOT = 30  # corridors: a shot that ends further out says nothing of the manifold
_GATE_MARGIN = 1.02
# In smallest burns.
MISJUDGED = 0.2  # the most that the second order may be wrong by
NEARLY_A_BURN = 0.9
WORTH_A_BURN = 1.8  # to which a remainder would grow behind the shut gate
TOP_UP_MARGIN = 1.001


class ShotTables(NamedTuple):
    """What the shots need of the model. The arrays are by node, but for `shot_steps`."""

    neutral_matrices: Array  # the state matrices, without the unstable mode
    growth: Array
    next_nodes: Array
    first_mode: Array
    curvature: Array
    burn_per_mode: Array
    pushes: Array
    shot_steps: Array
    norm_size: int
    gate: float  # a little wider than the true one
    farthest: float
    weakest: float
    strongest: float


class _Batch(NamedTuple):
    """What the shots read of an estimate, with an entry for each spacecraft."""

    nodes: Array
    deviations: Array
    gate_open: Array


class _Scratch(NamedTuple):
    """Working memory, with an entry for each spacecraft."""

    due: Array  # whether its burn is made now
    growths: Array  # of its unstable mode, behind the shut gate
    cancelling: Array  # the burn that cancels that mode
    chosen: Array  # a list of the spacecraft to work on
    shots: Array  # two rows: the node at which each of their shots starts, and its steps


@inlined
def _length(vector: Array) -> float:
    square = 0.0
    for value in vector:
        square += value * value
    return math.sqrt(square)


@subkernel
def _growth_while_shut(tables: ShotTables, k: int, z: Array) -> float:
    """The unstable mode's growth until the other modes next open the gate; 1 if it stays open."""
    growth, work = 1.0, local_array((2, 6))
    for step in range(tables.shot_steps[-1]):
        later = work[step % 2]
        for i in range(6):
            later[i] = 0.0
            for j in range(6):
                later[i] += tables.neutral_matrices[k, i, j] * z[j]
        is_open = _length(later[: tables.norm_size]) >= tables.gate
        if is_open and step == 0:
            break
        growth *= abs(tables.growth[k])
        k, z = tables.next_nodes[k], later
        if is_open:
            break
    return growth


@subkernel
def _missing_burn(tables: ShotTables, node: int, steps: int, z: Array) -> float:
    """The burn at `node` that removes what runs away from z, which lies so many steps later."""
    if not _length(z[: tables.norm_size]) < tables.farthest:
        return 0.0
    last, growth = node, 1.0
    for _ in range(steps):
        growth *= tables.growth[last]
        last = tables.next_nodes[last]
    miss = 0.0
    for i in range(6):
        normal = tables.first_mode[last, i]
        for j in range(6):
            normal += tables.curvature[last, i, j] * z[j]
        miss += normal * z[i]
    return miss / growth * tables.burn_per_mode[node]


@subkernel
def _trim(
    tables: ShotTables,
    propagator: Propagator,
    batch: _Batch,
    chosen: Array,
    burns: Array,
    shots: Array,
) -> None:
    """Change the `chosen` spacecraft's burns along the push direction, so nothing runs away."""
    nodes, deviations, arcs = batch.nodes, batch.deviations, propagator.workspace.arcs
    starts, lengths = shots[0, : len(chosen)], shots[1, : len(chosen)]
    for steps in tables.shot_steps:
        for n, e in enumerate(chosen):
            starts[n], lengths[n] = nodes[e], 1
            for i in range(6):
                arcs.start[n, i] = deviations[e, i]
            for axis in range(3):
                arcs.control[n, axis] = burns[e, axis]
        fly_from_nodes(propagator, starts, lengths)
        for n, e in enumerate(chosen):
            starts[n], lengths[n] = tables.next_nodes[nodes[e]], steps - 1
            arcs.control[n, :] = 0.0
            for i in range(6):
                arcs.start[n, i] = arcs.end[n, i]
        fly_from_nodes(propagator, starts, lengths)
        for n, e in enumerate(chosen):
            missing = _missing_burn(tables, nodes[e], steps, arcs.end[n])
            for axis in range(3):
                burns[e, axis] += missing * tables.pushes[nodes[e], axis]


@inlined
def _split(push: Array, u: Array, sideways: Array) -> float:
    """u's part along the push direction. The rest is left in `sideways`."""
    along = u[0] * push[0] + u[1] * push[1] + u[2] * push[2]
    for axis in range(3):
        sideways[axis] = u[axis] - along * push[axis]
    return along


@subkernel
def _top_up(weakest: float, push: Array, u: Array) -> None:
    """Add enough sideways thrust to stay above the smallest burn, however it is trimmed."""
    sideways = local_array((3,))
    along = _split(push, u, sideways)
    width = _length(sideways)
    least = 0 if abs(push[0]) <= abs(push[1]) else 1
    least = least if abs(push[least]) <= abs(push[2]) else 2
    across = cross(push, 1.0 * (least == 0), 1.0 * (least == 1), 1.0 * (least == 2))
    for axis in range(3):  # for a burn with no sideways part
        sideways[axis] += 1e-9 * weakest * across[axis]
    surely_along = min(max(abs(along) - MISJUDGED * weakest, 0.0), weakest)
    width = max(width, TOP_UP_MARGIN * math.sqrt(weakest**2 - surely_along**2))
    scale = width / _length(sideways)
    for axis in range(3):
        u[axis] = along * push[axis] + scale * sideways[axis]


@subkernel
def _mark_due(tables: ShotTables, batch: _Batch, controls: Array, work: _Scratch) -> int:
    """Mark the burns that are large enough. List the remainders that may be unable to wait."""
    sideways, weakest, count = local_array((3,)), tables.weakest, 0
    for e in range(len(batch.nodes)):
        push = tables.pushes[batch.nodes[e]]
        along = _split(push, controls[e], sideways)
        work.due[e] = _length(sideways) > weakest / 2 or abs(along) > NEARLY_A_BURN * weakest
        if batch.gate_open[e] and not work.due[e]:
            work.growths[e] = _growth_while_shut(tables, batch.nodes[e], batch.deviations[e])
            if work.growths[e] * (abs(along) + MISJUDGED * weakest) > WORTH_A_BURN * weakest:
                work.chosen[count], count = e, count + 1
                for axis in range(3):
                    work.cancelling[e, axis] = along * push[axis]
    return count


@kernel
def _make(
    tables: ShotTables, propagator: Propagator, batch: _Batch, controls: Array, work: _Scratch
) -> None:
    count = _mark_due(tables, batch, controls, work)
    _trim(tables, propagator, batch, work.chosen[:count], work.cancelling, work.shots)
    for e in work.chosen[:count]:
        work.due[e] = _length(work.cancelling[e]) * work.growths[e] > WORTH_A_BURN * tables.weakest
    count = 0
    for e in range(len(controls)):
        if not work.due[e]:
            controls[e, :] = 0.0
        elif _length(controls[e]) < tables.strongest:
            _top_up(tables.weakest, tables.pushes[batch.nodes[e]], controls[e])
            work.chosen[count], count = e, count + 1
    _trim(tables, propagator, batch, work.chosen[:count], controls, work.shots)


class ExactBurns:
    """From controls that nearly cancel the unstable mode, to exact ones that the thruster can give.

    A remainder below the smallest burn waits, unless the gate is about to shut on it for long. A
    burn below the smallest is topped up sideways, which leaves the mode alone.
    """

    def __init__(self, task: Task) -> None:
        model, scaled = task.model, task.scaled
        log_growth = np.log(np.abs(model.growth)).mean()
        longest = _LONGEST_SHOT_REVOLUTIONS * model.steps_per_revolution
        steps = [round(math.log(growth) / log_growth) for growth in _SHOT_GROWTHS]
        arrays = {
            "neutral_matrices": model.state_matrices @ without_first_mode(model),
            "growth": model.growth,
            "next_nodes": model.next_nodes,
            "first_mode": model.to_modes[:, 0],
            "curvature": manifold_curvature(model),
            "burn_per_mode": model.cancel_prices_m_s / model.delta_v_prices_m_s,
            "pushes": model.push_directions,
            "shot_steps": np.clip(steps, 2, longest),
        }
        self._model = model
        self.tables = ShotTables(
            **{name: np.array(array, order="C") for name, array in arrays.items()},
            norm_size=scaled.norm_size,
            gate=_GATE_MARGIN * scaled.gate,
            farthest=_FARTHEST_SHOT * scaled.corridor,
            weakest=scaled.weakest_control,
            strongest=scaled.strongest_control,
        )

    def making(self, estimate: Estimate, controls: Array) -> Call:
        """The call that makes these controls exact, in place."""
        count = len(controls)
        batch = _Batch(estimate.nodes, estimate.deviations, estimate.inputs.gate_open)
        work = _Scratch(
            due=np.empty(count, bool),
            growths=np.empty(count),
            cancelling=np.empty((count, 3)),
            chosen=np.empty(count, np.int64),
            shots=np.empty((2, count), np.int64),
        )
        propagator = self._model.propagator(count, with_srp=False)
        return Call(_make, (self.tables, propagator, batch, controls, work))
