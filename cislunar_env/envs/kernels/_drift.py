"""A start after lost control: the spacecraft coasts until it is a drawn distance away."""

import math
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._compiled import kernel, local_array, subkernel
from cislunar_env.dynamics.arcs import PackedWorkspace, Workspace, integrate_arcs, unpacked
from cislunar_env.envs._random import DRIFT, uniform
from cislunar_env.envs.kernels._observation import position_error
from cislunar_env.envs.kernels._start import begin
from cislunar_env.envs.reference.node_arcs import Propagator, load_arc, node_after, turn_end

_TOLERANCE = 1e-7  # of the drawn distance
_MOST_TRIALS = 30
_ONE: Any = np.int64(1)  # numba would compile a callee afresh for a plain constant


@subkernel
def _coast(
    grid: Array, frames: Any, workspace: Workspace, node: int, state: Array, steps: Any
) -> int:
    """Move a state so many steps on, under the reference's own forces. Returns its new node."""
    arcs = workspace.arcs
    later, duration = node_after(grid, node, steps)
    load_arc(arcs, 0, grid, frames, node, state, (0.0, 0.0, 0.0), (0.0, 0.0))
    arcs.duration[0, 0] = duration
    integrate_arcs(workspace, _ONE)
    turn_end(arcs, 0, frames, later)
    for i in range(6):
        state[i] = arcs.end[0, i]
    return later


@subkernel
def _steps_to_reach(
    rules: Any, propagator: Propagator, episode: Any, distance: float, state: Array
) -> int:
    """The first step that ends beyond this distance, or the last that is allowed. Fills `state`."""
    grid, node, steps = propagator.grid, episode.node, 0
    for i in range(6):
        state[i] = episode.state[i]
    while steps < rules.drift_steps and position_error(grid[node], state) < distance:
        node = _coast(propagator.grid, propagator.frames, propagator.workspace, node, state, _ONE)
        steps += 1
    return steps


@subkernel
def _hit_distance(
    propagator: Propagator, episode: Any, steps: int, distance: float, state: Array
) -> None:
    """The last step overshoots. Shrink the insertion error until that step ends at the distance.

    The factor lies between 0 and 1, and is found by the secant method within a bracket.
    """
    grid = propagator.grid
    first, last = grid[episode.node], grid[node_after(grid, episode.node, steps)[0]]
    low, high = 0.0, 1.0
    factor, miss = 1.0, position_error(last, state) - distance
    earlier_factor, earlier_miss = 0.0, -distance
    if miss < 0:  # the drift ran out of time before it got that far
        return
    for _ in range(_MOST_TRIALS):
        if abs(miss) < _TOLERANCE * distance:
            return
        guess = factor - miss * (factor - earlier_factor) / (miss - earlier_miss)
        earlier_factor, earlier_miss = factor, miss
        factor = guess if low < guess < high else (low + high) / 2
        for i in range(6):
            state[i] = first.state[i] + factor * (episode.state[i] - first.state[i])
        _coast(propagator.grid, propagator.frames, propagator.workspace, episode.node, state, steps)
        miss = position_error(last, state) - distance
        low, high = (factor, high) if miss < 0 else (low, factor)


@kernel
def drift(
    all_rules: Array,
    faults: Any,
    grid: Array,
    frames: Any,
    episodes: Array,
    packed: PackedWorkspace,
    chosen: Array,
    observations: Array,
) -> None:
    """Begin each of the `chosen` episodes again, where a drift from its present start ends."""
    rules, state = all_rules[0], local_array((6,))
    propagator = Propagator(grid, frames, unpacked(packed))
    for index in chosen:
        episode = episodes[index]
        decades = uniform(episode.seed, DRIFT, 0) * math.log10(rules.drift_max / rules.drift_min)
        distance = rules.drift_min * 10.0**decades
        steps = _steps_to_reach(rules, propagator, episode, distance, state)
        _hit_distance(propagator, episode, steps, distance, state)

        node, last_step = node_after(grid, episode.node, steps)[0], episode.last_step
        for i in range(6):
            state[i] -= grid[node].state[i]
        begin(rules, faults, grid, episode, node, state, observations[index])
        episode.last_step = last_step
