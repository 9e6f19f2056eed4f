"""From a node's rotating frame into an integrator's arc, and back."""

import math
from typing import Any, NamedTuple

from cislunar_env._arrays import Array
from cislunar_env._compiled import inlined, kernel, subkernel
from cislunar_env.dynamics.arcs import Arcs, Workspace, integrate_arcs

Vector = tuple[float, float, float]


class Propagator(NamedTuple):
    """What a kernel needs to fly a model. Put z, u and s in `workspace.arcs`, and find z there."""

    grid: Array
    frames: Array | None
    workspace: Workspace


@subkernel
def _times(matrix: Array, x: float, y: float, z: float) -> Vector:
    return (
        matrix[0, 0] * x + matrix[0, 1] * y + matrix[0, 2] * z,
        matrix[1, 0] * x + matrix[1, 1] * y + matrix[1, 2] * z,
        matrix[2, 0] * x + matrix[2, 1] * y + matrix[2, 2] * z,
    )


@subkernel
def _transposed_times(matrix: Array, x: float, y: float, z: float) -> Vector:
    return (
        matrix[0, 0] * x + matrix[1, 0] * y + matrix[2, 0] * z,
        matrix[0, 1] * x + matrix[1, 1] * y + matrix[2, 1] * z,
        matrix[0, 2] * x + matrix[1, 2] * y + matrix[2, 2] * z,
    )


@subkernel
def cross(a: Array, x: float, y: float, z: float) -> Vector:
    return a[1] * z - a[2] * y, a[2] * x - a[0] * z, a[0] * y - a[1] * x


@subkernel
def _to_inertial(frame: Any, s: Array) -> None:
    x = s[0] - frame.moon_x
    u, v, w = cross(frame.spin, x, s[1], s[2])
    s[3], s[4], s[5] = _times(frame.axes, s[3] + u, s[4] + v, s[5] + w)
    s[0], s[1], s[2] = _times(frame.axes, x, s[1], s[2])


@subkernel
def _to_rotating(frame: Any, s: Array) -> None:
    x, y, z = _transposed_times(frame.axes, s[0], s[1], s[2])
    u, v, w = cross(frame.spin, x, y, z)
    s[3], s[4], s[5] = _transposed_times(frame.axes, s[3], s[4], s[5])
    s[0], s[1], s[2], s[3], s[4], s[5] = x + frame.moon_x, y, z, s[3] - u, s[4] - v, s[5] - w


@inlined
def load_arc(
    arcs: Arcs, i: int, grid: Array, frames: Any, k: int, state: Array, control: Any, srp: Any
) -> None:
    """The step of node k. `srp` is the model's s, which leaves out the reference's own."""
    node, (x, y, z) = grid[k], control
    for j in range(6):
        arcs.start[i, j] = state[j]
    if frames is not None:
        frame = frames[k]
        _to_inertial(frame, arcs.start[i])
        x, y, z = _times(frame.thrust_axes, x, y, z)
        srp = node.pressure - srp[0] * frame.sun_cos - srp[1] * frame.sun_sin, 0.0
    if node.impulsive:
        arcs.start[i, 3] += x
        arcs.start[i, 4] += y
        arcs.start[i, 5] += z
        x = y = z = 0.0
    arcs.control[i, 0], arcs.control[i, 1], arcs.control[i, 2] = x, y, z
    arcs.srp[i, 0], arcs.srp[i, 1] = srp
    arcs.duration[i, 0], arcs.time[i, 0], arcs.closest[i, 0] = node.duration, node.time, math.inf


@inlined
def turn_end(arcs: Arcs, i: int, frames: Any, k: int) -> None:
    """Put an arc's end into the rotating frame of node k."""
    if frames is not None:
        _to_rotating(frames[k], arcs.end[i])


@subkernel
def _fly(grid: Array, frames: Any, workspace: Workspace, nodes: Array, steps: Array) -> None:
    arcs = workspace.arcs
    for i in range(len(nodes)):
        state, u, s = arcs.start[i], arcs.control[i], arcs.srp[i]
        for j in range(6):
            state[j] += grid[nodes[i]].state[j]
        load_arc(arcs, i, grid, frames, nodes[i], state, (u[0], u[1], u[2]), (s[0], s[1]))
        arcs.duration[i, 0] = node_after(grid, nodes[i], steps[i])[1]
    integrate_arcs(workspace, len(nodes))
    for i in range(len(nodes)):
        later = node_after(grid, nodes[i], steps[i])[0]
        turn_end(arcs, i, frames, later)
        for j in range(6):
            arcs.end[i, j] -= grid[later].state[j]


@subkernel
def _earlier(grid: Array, node: int) -> int:
    if node and grid[node - 1].next == node:
        return node - 1
    last = node
    while grid[last].next > last:
        last += 1
    return last if grid[last].next == node else node


@inlined
def node_after(grid: Array, node: int, steps: int) -> tuple[int, float]:
    """The node so many steps on, and the time to it."""
    first, duration, even = grid[node].duration, 0.0, True
    if steps < 0:  # it flies backward, and the nodes name only their successors
        for _ in range(-steps):
            node = _earlier(grid, node)
            duration -= grid[node].duration
        return node, duration
    for _ in range(steps):
        duration += grid[node].duration
        even &= grid[node].duration == first
        node = grid[node].next
    return node, steps * first if even else duration


@kernel
def fly_from_nodes(propagator: Propagator, nodes: Array, steps: Array) -> None:
    """Fly the first arcs of a `Model.propagator`, each from its node for its count of steps."""
    _fly(propagator.grid, propagator.frames, propagator.workspace, nodes, steps)
