"""The bounds that a backup law must keep after a step, compiled.

Each is |v + M du| <= radius, for a change du of the step's control. A bound is stored as five rows:
v, then M's three columns, then its number of components and its radius. A path has the same
layout: z, its derivatives by the control's three components, and last the model's s.
"""

import math
from typing import NamedTuple

from cislunar_env._arrays import Array
from cislunar_env._compiled import subkernel

# The kinds of bound on each step.
CORRIDOR, PERILUNE_TIME, PERILUNE_RADIUS, THRUST = range(KINDS := 4)
PERILUNE_KINDS = PERILUNE_TIME, PERILUNE_RADIUS
BOUND_SHAPE = 5, 6
LAST_ROW = 4
VALUES_ONLY, WITH_DERIVATIVES = 1, 4  # how many of those rows to fill
LEAST_RADIUS = 0.3  # however wide the margins get


class Backup(NamedTuple):
    """A linear law and its bounds, by node. Constraints and gains are in units of their limits."""

    state_matrices: Array
    control_matrices: Array  # for the strongest control
    srp_matrices: Array
    turns: Array  # the cosine and sine of the Sun's
    next_nodes: Array
    gains: Array
    constraints: Array  # see `perilune.corridor_constraints`
    margins: Array  # [node, branch, step, kind]
    norm_size: int
    idle_steps: int  # the second branch, if there is one, starts with an outage this long


@subkernel
def _write_bound(matrix: Array, path: Array, rows: int, radius: float, bound: Array) -> float:
    """The bound |matrix z| <= radius on the path's present point. Returns its excess."""
    square = 0.0
    for i in range(len(matrix)):
        for row in range(rows):
            total = 0.0
            for j in range(6):
                total += matrix[i, j] * path[row, j]
            bound[row, i] = total
        square += bound[0, i] ** 2
    bound[LAST_ROW, 0], bound[LAST_ROW, 1] = len(matrix), radius
    return math.sqrt(square) - radius


@subkernel
def _write_kind(
    backup: Backup, k: int, kind: int, path: Array, rows: int, radius: float, bound: Array
) -> float:
    """`_write_bound`, with the matrix of one kind of bound at node k."""
    if kind == THRUST:
        matrix = backup.gains[k]
    elif kind == CORRIDOR:
        matrix = backup.constraints[k, : backup.norm_size]
    elif kind == PERILUNE_TIME:
        matrix = backup.constraints[k, 6:7]
    else:
        matrix = backup.constraints[k, 7:8]
    return _write_bound(matrix, path, rows, radius, bound)


@subkernel
def _turn_srp(backup: Backup, k: int, sx: float, sy: float, path: Array) -> None:
    cos, sin = backup.turns[k, 0], backup.turns[k, 1]
    path[LAST_ROW, 0] = cos * sx - sin * sy
    path[LAST_ROW, 1] = sin * sx + cos * sy


@subkernel
def _advance(backup: Backup, k: int, thrust: Array, idle: bool, rows: int, work: Array) -> None:
    """Move the path in `work[0]` a step on. `thrust` is the bound that holds K z."""
    path, later = work[0], work[1]
    a, b, by_srp = backup.state_matrices[k], backup.control_matrices[k], backup.srp_matrices[k]
    sx, sy = path[LAST_ROW, 0], path[LAST_ROW, 1]
    for row in range(rows):
        for i in range(6):
            total = by_srp[i, 0] * sx + by_srp[i, 1] * sy if row == 0 else 0.0
            for j in range(6):
                total += a[i, j] * path[row, j]
            if not idle:
                for j in range(3):
                    total -= b[i, j] * thrust[row, j]
            later[row, i] = total
        for i in range(6):
            path[row, i] = later[row, i]
    _turn_srp(backup, k, sx, sy, path)


@subkernel
def _start_path(backup: Backup, node: int, start: Array, path: Array) -> None:
    for i in range(6):
        path[0, i] = start[i]
        for axis in range(3):
            path[1 + axis, i] = backup.control_matrices[node, i, axis]
    _turn_srp(backup, node, start[6], start[7], path)


@subkernel
def fly_backup(
    backup: Backup,
    node: int,
    start: Array,
    margin_scale: float,
    rows: int,
    bounds: Array,
    work: Array,
) -> tuple[int, int, float]:
    """Fly the backup from `start`, which is z after this step and s before it, and fill `bounds`.

    The first bound is left free for the thruster's own limit. Returns the count of bounds, the
    count without the outage's branch, and the worst excess.
    """
    path = work[0]
    count, without_outage, worst = 1, 0, -1.0
    for branch in range(backup.margins.shape[1]):
        idle_steps = backup.idle_steps if branch else 0
        steps = backup.margins.shape[2] - backup.idle_steps + idle_steps
        _start_path(backup, node, start, path)
        k = backup.next_nodes[node]
        for step in range(steps):
            for kind in range(KINDS):
                margin = backup.margins[node, branch, step, kind]
                if not math.isnan(margin):
                    radius = max(1 - margin_scale * margin, LEAST_RADIUS)
                    excess = _write_kind(backup, k, kind, path, rows, radius, bounds[count])
                    worst = max(worst, excess)
                    count += 1
            _advance(backup, k, bounds[count - 1], step < idle_steps, rows, work)
            k = backup.next_nodes[k]
        if branch == 0:
            without_outage = count
    return count, without_outage, worst
