"""The nearest control from which a backup law keeps its bounds, compiled.

Every bound is |v + M u| <= radius, so the safe controls form a convex set in three dimensions.
"""

import math
from typing import NamedTuple

from cislunar_env._arrays import Array
from cislunar_env._compiled import kernel, subkernel

KINDS = 4  # of bound on each step: the corridor, perilune's time and radius, and the thrust
_ROUNDS, _NEWTON_STEPS, _HALVINGS = 6, 12, 10
_STIFFENING, _FIRMNESS = 10.0, 2.0
_BROKEN = 0.01  # of a bound: an excess that is more than the solver leaves
_INSIDE = 0.999  # a penalty leaves a small excess, so it aims at this share of each radius

Vector = tuple[float, float, float]


class Backup(NamedTuple):
    """A linear law and its bounds, by row. Gauges and gains are in units of their limits."""

    state_matrices: Array
    control_matrices: Array  # for the strongest control
    sunlight_matrices: Array
    turns: Array  # the cosine and sine of the Sun's
    next_rows: Array
    gains: Array
    gauges: Array  # the deviation over the corridor, then two rows for the perilune just passed
    margins: Array  # [row, branch, step, kind]
    norm_size: int
    idle_steps: int  # the second branch, if there is one, starts with an outage this long


@subkernel
def _write(
    matrix: Array, first: int, last: int, path: Array, columns: int, radius: float, bound: Array
) -> float:
    """One bound: a row for each of v and M's columns, and a last with its size and radius."""
    square = 0.0
    for i in range(last - first):
        for column in range(columns):
            total = 0.0
            for j in range(6):
                total += matrix[first + i, j] * path[column, j]
            bound[column, i] = total
        square += bound[0, i] ** 2
    bound[4, 0], bound[4, 1] = last - first, radius
    return math.sqrt(square) - radius


@subkernel
def _advance(backup: Backup, k: int, thrust: Array, idle: bool, columns: int, work: Array) -> None:
    """Move the path in `work[0]` a step on. `thrust` is the bound that holds K z."""
    path, later = work[0], work[1]
    a, b, forcing = (
        backup.state_matrices[k],
        backup.control_matrices[k],
        backup.sunlight_matrices[k],
    )
    sx, sy = path[4, 0], path[4, 1]
    for column in range(columns):
        for i in range(6):
            total = forcing[i, 0] * sx + forcing[i, 1] * sy if column == 0 else 0.0
            for j in range(6):
                total += a[i, j] * path[column, j]
            for j in range(0 if idle else 3):
                total -= b[i, j] * thrust[column, j]
            later[column, i] = total
        for i in range(6):
            path[column, i] = later[column, i]
    cos, sin = backup.turns[k, 0], backup.turns[k, 1]
    path[4, 0], path[4, 1] = cos * sx - sin * sy, sin * sx + cos * sy


@subkernel
def _bounds(
    backup: Backup, row: int, start: Array, doubt: float, columns: int, bounds: Array, work: Array
) -> tuple[int, int, float]:
    """Fly the backup from `start`, which is z after this step and s before it. Returns the count
    of bounds, that of the first branch, and the worst excess. With four `columns`, their
    derivatives are filled in too."""
    count, without_outage, worst, path = 1, 0, -1.0, work[0]
    for branch in range(backup.margins.shape[1]):
        k, cos, sin = backup.next_rows[row], backup.turns[row, 0], backup.turns[row, 1]
        for i in range(6):
            path[0, i] = start[i]
            for axis in range(3):
                path[1 + axis, i] = backup.control_matrices[row, i, axis]
        path[4, 0], path[4, 1] = cos * start[6] - sin * start[7], sin * start[6] + cos * start[7]
        for step in range(backup.margins.shape[2] - (1 - branch) * backup.idle_steps):
            margins, idle = backup.margins[row, branch, step], step < branch * backup.idle_steps
            for kind in range(KINDS):
                if margins[kind] >= 0:  # NaN where there is no such bound
                    matrix = backup.gains[k] if kind == 3 else backup.gauges[k]
                    first = 5 + kind if 0 < kind < 3 else 0
                    last = backup.norm_size if kind == 0 else 3 if kind == 3 else first + 1
                    radius = max(1 - doubt * margins[kind], 0.3)
                    excess = _write(matrix, first, last, path, columns, radius, bounds[count])
                    worst, count = max(worst, excess), count + 1
            _advance(backup, k, bounds[count - 1], idle, columns, work)
            k = backup.next_rows[k]
        without_outage = without_outage or count
    return count, without_outage, worst


@subkernel
def _penalty(bounds: Array, count: int, x: float, y: float, z: float, system: Array) -> float:
    """Half the sum of squared excesses for a change (x, y, z). It adds the Hessian and the
    gradient to the first four rows of `system`."""
    total = 0.0
    for n in range(count):
        bound, square, size = bounds[n], 0.0, int(bounds[n, 4, 0])
        for i in range(size):
            system[4, i] = bound[0, i] + x * bound[1, i] + y * bound[2, i] + z * bound[3, i]
            square += system[4, i] ** 2
        if square > (_INSIDE * bound[4, 1]) ** 2:
            length = math.sqrt(square)
            excess = length - _INSIDE * bound[4, 1]
            total += excess**2 / 2
            for p in range(3):
                system[p, 3] = 0.0
                for i in range(size):
                    system[p, 3] += bound[1 + p, i] * system[4, i] / length
                system[3, p] += excess * system[p, 3]
            for p in range(3):
                for q in range(3):
                    system[p, q] += (1 - excess / length) * system[p, 3] * system[q, 3]
                    for i in range(size):
                        system[p, q] += excess / length * bound[1 + p, i] * bound[1 + q, i]
    return total


@subkernel
def _newton_step(s: Array) -> Vector:
    """By Cramer's rule."""
    a, d, f, b, c, e = s[0, 0], s[1, 1], s[2, 2], s[0, 1], s[0, 2], s[1, 2]
    gx, gy, gz = s[3, 0], s[3, 1], s[3, 2]
    xx, xy, xz = d * f - e * e, c * e - b * f, b * e - c * d
    yy, yz, zz, scale = a * f - c * c, b * c - a * e, a * d - b * b, -1 / (a * xx + b * xy + c * xz)
    return (
        scale * (xx * gx + xy * gy + xz * gz),
        scale * (xy * gx + yy * gy + yz * gz),
        scale * (xz * gx + yz * gy + zz * gz),
    )


@subkernel
def _cost(
    bounds: Array, count: int, ridge: float, at: Vector, origin: Vector, system: Array
) -> float:
    """The penalty, plus `ridge` times half the squared distance from the origin."""
    for p in range(3):
        system[3, p] = ridge * (at[p] - origin[p])
        for q in range(3):
            system[p, q] = ridge * (p == q)
    square = (at[0] - origin[0]) ** 2 + (at[1] - origin[1]) ** 2 + (at[2] - origin[2]) ** 2
    return _penalty(bounds, count, at[0], at[1], at[2], system) + ridge * square / 2


@subkernel
def _least_change(bounds: Array, count: int, x: float, y: float, z: float, system: Array) -> Vector:
    """From (x, y, z), by Newton's method on a penalty that stiffens."""
    origin = x, y, z
    for stage in range(_ROUNDS):
        ridge = _STIFFENING ** -float(stage)
        cost = _cost(bounds, count, ridge, (x, y, z), origin, system)
        for _ in range(_NEWTON_STEPS):
            (dx, dy, dz), before, whole = _newton_step(system), cost, True
            for _ in range(_HALVINGS):
                cost = _cost(bounds, count, ridge, (x + dx, y + dy, z + dz), origin, system)
                if cost <= before:
                    x, y, z = x + dx, y + dy, z + dz
                    break
                dx, dy, dz, whole = dx / 2, dy / 2, dz / 2, False
            if not cost < before * (0.99 if whole else 1):
                break
    return x, y, z


@subkernel
def _nearest(bounds: Array, count: int, u: Array, start: Array, system: Array) -> float:
    """Move `start` to the nearest control that keeps the first `count` bounds, which hold for
    changes from `u`. Returns the penalty that is left."""
    for i in range(3):  # bound 0 is the thruster's own limit
        for column in range(4):
            bounds[0, column, i] = _FIRMNESS * (u[i] if column == 0 else column == i + 1)
    bounds[0, 4, 0], bounds[0, 4, 1] = 3, _FIRMNESS
    x, y, z = _least_change(
        bounds, count, start[0] - u[0], start[1] - u[1], start[2] - u[2], system
    )
    start[0], start[1], start[2] = u[0] + x, u[1] + y, u[2] + z
    return _penalty(bounds, count, x, y, z, system)


@kernel
def make_safe(
    backup: Backup,
    rows: Array,
    starts: Array,
    doubts: Array,
    weakest: float,
    controls: Array,
    fallbacks: Array,
    changed: Array,
    bounds: Array,
    work: Array,
) -> None:
    """Change each of `controls` that is unsafe, in units of the strongest. `starts` follow from
    them, and `doubts` scale the margins. Where none is safe, the backup's `fallbacks` take over."""
    for e in range(len(rows)):
        u, system, best = controls[e], work[1], work[2, 0]
        changed[e] = _bounds(backup, rows[e], starts[e], doubts[e], 1, bounds, work)[2] > 0
        if not changed[e]:
            continue
        count, without_outage, _ = _bounds(backup, rows[e], starts[e], doubts[e], 4, bounds, work)
        best[0], best[1], best[2] = u[0], u[1], u[2]
        if _nearest(bounds, count, u, best, system) > _BROKEN**2 / 2:
            count, best = without_outage, fallbacks[e]
            _nearest(bounds, count, u, best, system)
        x, y, z = best[0], best[1], best[2]
        size = max(math.sqrt(x * x + y * y + z * z), 1e-300)
        scale = min(max(size, weakest), 1.0) / size
        if size < weakest:  # the better of the smallest burn and none
            burning = _penalty(
                bounds, count, scale * x - u[0], scale * y - u[1], scale * z - u[2], system
            )
            scale *= burning < _penalty(bounds, count, -u[0], -u[1], -u[2], system)
        changed[e] = scale > 0 or u[0] != 0 or u[1] != 0 or u[2] != 0
        u[0], u[1], u[2] = scale * x, scale * y, scale * z
