"""What gradient training charges in place of the corridor and the gate, which have no gradient."""

import math
from typing import NamedTuple

from cislunar_env._arrays import Array
from cislunar_env._compiled import Call, inlined, kernel, local_array
from cislunar_env.envs import Task

# The outer quarter of the soft corridor is a wall, or rare failures would be worth their fuel.
_WALL_DEPTH, _WALL_STEEPNESS = 0.75, 40.0
_MOST_DEPTH = 2.0
# In a recovery the corridor costs nothing before the deadline, and at that one step this many times
# as much as after it. Otherwise it would pay to be a little late.
_DEADLINE_WEIGHT = 300.0
_ROUNDED = 0.1  # a linear charge has its corner rounded within this share
_GATE_MARGIN = 1.15
_BOUNDS = 8  # the six rows of the norm, and the two bounds on perilune


class Reached(NamedTuple):
    """Where each episode's step has ended."""

    nodes: Array
    deviations: Array  # the true ones
    weights: Array  # of the charge there


class _Charges(NamedTuple):
    start: float  # the share of the corridor at which its charge begins
    corridor_m_s: float
    gate: float
    gate_m_s: float
    corridor: float
    is_linear: bool


@inlined
def _pull(size: float, start: float, charge_m_s: float) -> float:
    """The soft corridor's gradient by a share of this size, over that size.

    Its charge grows with the square of the depth beyond `start`.
    """
    depth = min(max((size - start) / (1 - start), 0.0), _MOST_DEPTH)
    depth += _WALL_STEEPNESS * max(depth - _WALL_DEPTH, 0.0)
    return 2 * charge_m_s / (1 - start) * depth / (size + 1e-300)


@kernel
def _note_deviations(
    episodes: Array, references: Array, return_steps: int, reached: Reached
) -> None:
    for e in range(len(episodes)):
        reached.nodes[e], step = episodes[e].node, episodes[e].step
        reached.weights[e] = (
            _DEADLINE_WEIGHT if step == return_steps else 1.0 * (step > return_steps)
        )
        for i in range(6):
            reached.deviations[e, i] = episodes[e].state[i] - references[reached.nodes[e], i]


@kernel
def _add_gradients(
    constraints: Array, aids: _Charges, reached: Reached, finished: Array, costates: Array
) -> None:
    shares = local_array((_BOUNDS,))
    for e in range(len(reached.nodes)):
        if finished[e] or not reached.weights[e]:
            continue
        matrix, square = constraints[reached.nodes[e]], 0.0
        for row in range(_BOUNDS):
            shares[row] = 0.0
            for j in range(6):
                shares[row] += matrix[row, j] * reached.deviations[e, j]
            square += shares[row] ** 2 if row < 6 else 0.0
        size = math.sqrt(square)
        in_norm = _pull(size, aids.start, aids.corridor_m_s)
        if aids.is_linear:
            in_norm = aids.corridor_m_s / math.sqrt(square + _ROUNDED**2)
        if (
            size * aids.corridor < _GATE_MARGIN * aids.gate
        ):  # the charge for a shut gate falls outwards
            in_norm -= aids.gate_m_s * aids.corridor / (aids.gate * size + 1e-300)
        for row in range(_BOUNDS):
            pull = in_norm if row < 6 else _pull(abs(shares[row]), aids.start, aids.corridor_m_s)
            if pull:
                for j in range(6):
                    costates[e, j] += matrix[row, j] * (reached.weights[e] * pull) * shares[row]


def noting_deviations(task: Task, episodes: Array, reached: Reached) -> Call:
    """Writes what these episodes' records have `reached`."""
    return Call(_note_deviations, (episodes, task.model.states, task.config.return_steps, reached))


def adding_penalties(
    task: Task,
    constraints: Array,
    reached: Reached,
    finished: Array,
    costates: Array,
    is_linear: bool,
) -> Call:
    """Adds the gradients of the task's soft corridor and shut gate, by z, to the `costates`.

    If it `is_linear`, the first is a charge in proportion to the distance, as for tracking.
    """
    aids, scaled = task.config.training_aids, task.scaled
    charges = _Charges(
        start=float(aids.soft_corridor_start),
        corridor_m_s=float(aids.soft_corridor_m_s),
        gate=float(scaled.gate),
        gate_m_s=float(aids.shut_gate_m_s),
        corridor=float(scaled.corridor),
        is_linear=is_linear,
    )
    return Call(_add_gradients, (constraints, charges, reached, finished, costates))
