"""What a controller is told at each step, and the one place that reads it from an observation."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cislunar_env._arrays import Array
from cislunar_env._compiled import Call, kernel, run, subkernel
from cislunar_env._errors import InputError
from cislunar_env.envs.records import (
    DEVIATION,
    FIX_AGE,
    GATE_OPEN,
    MODES,
    PHASE,
    PUSH,
    SQUASH_KNEE,
    SQUASH_SCALE,
    SUN,
    THRUSTING,
    TIME_LEFT,
    UNSTABLE,
)
from cislunar_env.envs.reference._family_nodes import FamilyIndex

# The most that float32 rounding moves the observed direction of the Sun. Nodes of the same phase
# lie at least `SUN_GAP` radians apart in it.
_SUN_ROUNDING = 3e-7
SUN_GAP = 2e-6


@dataclass(slots=True)
class ControllerInput:
    """A batch of observations, decoded. Each field has one entry per spacecraft.

    Attributes:
        nodes: Where on the reference the step starts, as an index into the model's arrays.
        epochs: The time at that node, in the model's unit. In the ephemeris it counts from J2000
            in TDB, on a periodic orbit from phase zero, and in the ER3BP it is the true anomaly.
        deviations: The measurement: the navigation solution minus the reference, nondimensional.
        fix_ages: The measurement's age, in steps since the last navigation fix.
        srp: The model's s, the acceleration by solar radiation pressure of nominal strength.
        thrusting: Whether the last step thrusted.
        gate_open: Whether this step may thrust.
        observations: The task's own observations, from which the rest was read.
        steps_left: In a recovery, the steps until the corridor must hold. Otherwise zero.
    """

    nodes: Array
    epochs: Array
    deviations: Array
    fix_ages: Array
    srp: Array
    thrusting: Array
    gate_open: Array
    observations: Array
    steps_left: Array


class NodeIndex(NamedTuple):
    """A grid's nodes in the order of their phase. Nodes of one phase form a group."""

    boundaries: Array  # the phase at which each group gives way to the next
    group_starts: Array  # into the two arrays below, with one more entry at the end
    nodes: Array
    sun_directions: Array  # NaN where the nodes have no date

    def finding(self, grid: Array, batch: Array, nodes: Array) -> Call:
        """The call that writes the node of each observation in `batch` into `nodes`."""
        return Call(find_nodes, (grid, *self, batch, nodes))


def index_nodes(grid: Array) -> NodeIndex | FamilyIndex:
    """Sort the records of a grid's nodes, so that an observation's node is quick to find."""
    if grid["orbit_features"][0].any():
        return FamilyIndex(grid)
    phases = np.round(np.arctan2(grid["phase_sin"], grid["phase_cos"]) / (2 * np.pi), 12) % 1
    order = np.argsort(phases, kind="stable")
    distinct, group_starts = np.unique(phases[order], return_index=True)
    boundaries = (distinct + np.append(distinct[1:], distinct[0] + 1)) / 2
    angles = grid["sun_angle"][order]
    sun_directions = np.column_stack([np.cos(angles), np.sin(angles)])
    return NodeIndex(boundaries, np.append(group_starts, len(grid)), order, sun_directions)


@subkernel
def _phase_group(boundaries: Array, seen: Array) -> int:
    """The group whose phase is nearest the observed one, by bisection."""
    phase = math.atan2(np.float64(seen[PHASE]), np.float64(seen[PHASE + 1])) / (2 * math.pi)
    if phase < boundaries[-1] - 1:
        phase += 1
    low, high = 0, len(boundaries) - 1
    while low < high:
        middle = (low + high) // 2
        if phase < boundaries[middle]:
            high = middle
        else:
            low = middle + 1
    return low


@subkernel
def _has_phase(node: Array, seen: Array) -> bool:
    same_sin = np.float32(node["phase_sin"]) == seen[PHASE]
    return same_sin and np.float32(node["phase_cos"]) == seen[PHASE + 1]


@subkernel
def _sun_misfit(direction: Array, seen: Array) -> float:
    if math.isnan(direction[0]):
        return 0.0
    return (direction[0] - seen[SUN]) ** 2 + (direction[1] - seen[SUN + 1]) ** 2


@subkernel
def _mode_misfit(node: Array, seen: Array) -> float:
    """How badly a node's modes and push direction explain those parts of an observation."""
    misfit = 0.0
    for i in range(6):
        mode = 0.0
        for j in range(6):
            mode += node["to_modes"][i, j] * seen[DEVIATION + j]
        misfit += (mode - seen[MODES + i]) ** 2
    for axis in range(3):
        misfit += (seen[UNSTABLE] * node["push"][axis] - seen[PUSH + axis]) ** 2
    return misfit


@subkernel
def _find_node(grid: Array, index: NodeIndex, seen: Array) -> int:
    """The node that explains an observation best, among those at its phase.

    An untouched observation matches one node's Sun to rounding error. But two revolutions can lie
    within a milliradian of each other, so any other is also held against the nodes' modes.
    """
    group = _phase_group(index.boundaries, seen)
    first, stop = index.group_starts[group], index.group_starts[group + 1]
    if stop - first == 1:
        return index.nodes[first]
    if not math.isnan(index.sun_directions[first, 0]):
        sun_cos, sun_sin = seen[SUN], seen[SUN + 1]
        for place in range(first, stop):
            same_cos = abs(index.sun_directions[place, 0] - sun_cos) < _SUN_ROUNDING
            if same_cos and abs(index.sun_directions[place, 1] - sun_sin) < _SUN_ROUNDING:
                return index.nodes[place]
    best, least = first, math.inf
    for place in range(first, stop):
        misfit = _sun_misfit(index.sun_directions[place], seen)
        if misfit < least:
            misfit += _mode_misfit(grid[index.nodes[place]], seen)
        if misfit < least:
            best, least = place, misfit
    return index.nodes[best]


@kernel
def find_nodes(
    grid: Array,
    boundaries: Array,
    group_starts: Array,
    sorted_nodes: Array,
    sun_directions: Array,
    observations: Array,
    nodes: Array,
) -> None:
    """Write each observation's node into `nodes`. The four arrays in between are a `NodeIndex`.

    It is quickest if `nodes` holds the nodes of the step before, and it must hold some nodes.
    """
    index = NodeIndex(boundaries, group_starts, sorted_nodes, sun_directions)
    has_no_dates = len(boundaries) == len(grid)  # the phase alone then tells the node
    for i in range(len(observations)):
        seen, following = observations[i], grid[nodes[i]].next
        is_next = has_no_dates and _has_phase(grid[following], seen)
        nodes[i] = following if is_next else _find_node(grid, index, seen)


@subkernel
def _stretch(seen: Array) -> float:
    """The factor that undoes the squashing of a recovery's deviation."""
    square = 0.0
    for j in range(6):
        square += np.float64(seen[DEVIATION + j]) ** 2
    length = math.sqrt(square)
    return SQUASH_KNEE * math.sinh(length / SQUASH_SCALE) / length if length else 1.0


@kernel
def _read_parts(
    all_rules: Array,
    srp_size: float,
    observations: Array,
    grid: Array,
    nodes: Array,
    epochs: Array,
    deviations: Array,
    fix_ages: Array,
    srp: Array,
    thrusting: Array,
    gate_open: Array,
    steps_left: Array,
) -> None:
    rules = all_rules[0]
    for i in range(len(observations)):
        seen = observations[i]
        epochs[i] = grid[nodes[i]].time
        unit = rules.observation_unit
        if rules.return_steps:
            unit *= _stretch(seen)
            steps_left[i] = round(seen[TIME_LEFT] * rules.return_steps)
        for j in range(6):
            deviations[i, j] = seen[DEVIATION + j] * unit
        fix_ages[i] = round(seen[FIX_AGE] * rules.fix_interval) if rules.fix_interval else 0
        for axis in range(2):  # the pressure pushes away from the Sun
            srp[i, axis] = -srp_size * seen[SUN + axis] if srp_size else 0.0
        thrusting[i] = seen[THRUSTING] > 0
        gate_open[i] = seen[GATE_OPEN] > 0


def as_batch(observations: ArrayLike, size: int) -> Array:
    """One or more observations of at least `size` numbers, as the rows that kernels take."""
    seen = np.asarray(observations, order="C")
    if seen.dtype != np.float32 or not seen.flags.writeable:
        seen = np.array(seen, np.float64)
    if not seen.ndim or seen.shape[-1] < size:
        raise InputError(f"expected a batch of the task's observations, but got shape {seen.shape}")
    return seen if seen.ndim == 2 else seen.reshape(-1, seen.shape[-1])


@dataclass(frozen=True)
class Decoder:
    """Reads a task's observations."""

    rules: Array
    grid: Array
    index: NodeIndex | FamilyIndex
    observation_size: int
    srp_size: float  # the nominal pressure, less the one that the reference flies with

    def __call__(self, observations: ArrayLike) -> ControllerInput:
        inputs, calls = self.calls(as_batch(observations, self.observation_size))
        run(calls)
        return inputs

    def calls(self, batch: Array) -> tuple[ControllerInput, list[Call]]:
        """Inputs, and the calls that fill them from whatever observations `batch` then holds."""
        count = len(batch)
        inputs = ControllerInput(
            nodes=np.zeros(count, np.int64),
            epochs=np.empty(count),
            deviations=np.empty((count, 6)),
            fix_ages=np.empty(count, np.int64),
            srp=np.empty((count, 2)),
            thrusting=np.empty(count, bool),
            gate_open=np.empty(count, bool),
            observations=batch,
            steps_left=np.zeros(count, np.int64),
        )
        timing = self.grid, inputs.nodes, inputs.epochs
        parts = inputs.deviations, inputs.fix_ages, inputs.srp, inputs.thrusting, inputs.gate_open
        return inputs, [
            self.index.finding(self.grid, batch, inputs.nodes),
            Call(
                _read_parts, (self.rules, self.srp_size, batch, *timing, *parts, inputs.steps_left)
            ),
        ]
