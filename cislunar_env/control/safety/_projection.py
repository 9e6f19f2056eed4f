"""The nearest control from which the backup keeps its bounds, compiled.

Every bound is |v + M du| <= radius, so the safe controls form a convex set in three dimensions.
The nearest one is the limit, as the ridge r shrinks, of the minimum of

    1/2 sum over bounds of max(|v + M du| - radius, 0)^2  +  r/2 |du - origin|^2

Newton's method finds each minimum. Its `system` holds the Hessian in the first three rows, the
gradient in the fourth, and v + M du in the fifth. The fourth column is a bound's outward normal.
"""

import math

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._compiled import kernel, subkernel
from cislunar_env.control.safety._backup import (
    BOUND_SHAPE,
    LAST_ROW,
    VALUES_ONLY,
    WITH_DERIVATIVES,
    Backup,
    fly_backup,
)

_GRADIENT, _MOVED, _NORMAL = 3, 4, 3  # two rows and a column of the system
RIDGES, NEWTON_STEPS, HALVINGS = 6, 12, 10
RIDGE_FALL = 10.0
SLOW_PROGRESS = 0.99  # Newton's method stops when a whole step leaves this share of the cost
LIMIT_WEIGHT = 2.0  # of the thruster's own limit, which must be firmer than the other bounds
BROKEN = 0.01  # of a bound: an excess that is more than the solver leaves
INSIDE = 0.999  # a penalty leaves a small excess, so it aims at this share of each radius

Vector = tuple[float, float, float]


@subkernel
def _add_derivatives(bound: Array, size: int, length: float, excess: float, system: Array) -> None:
    """Add one broken bound's gradient and Hessian."""
    for p in range(3):
        system[p, _NORMAL] = 0.0
        for i in range(size):
            system[p, _NORMAL] += bound[1 + p, i] * system[_MOVED, i] / length
        system[_GRADIENT, p] += excess * system[p, _NORMAL]
    for p in range(3):
        for q in range(3):
            system[p, q] += (1 - excess / length) * system[p, _NORMAL] * system[q, _NORMAL]
            for i in range(size):
                system[p, q] += excess / length * bound[1 + p, i] * bound[1 + q, i]


@subkernel
def _penalty(bounds: Array, count: int, change: Vector, system: Array) -> float:
    """Half the sum of squared excesses for a change. It adds their derivatives to `system`."""
    x, y, z = change
    total = 0.0
    for n in range(count):
        bound = bounds[n]
        size, radius = int(bound[LAST_ROW, 0]), INSIDE * bound[LAST_ROW, 1]
        square = 0.0
        for i in range(size):
            system[_MOVED, i] = bound[0, i] + x * bound[1, i] + y * bound[2, i] + z * bound[3, i]
            square += system[_MOVED, i] ** 2
        if square > radius**2:
            length = math.sqrt(square)
            excess = length - radius
            total += excess**2 / 2
            _add_derivatives(bound, size, length, excess, system)
    return total


@subkernel
def _newton_step(system: Array) -> Vector:
    """Minus the Hessian's inverse times the gradient, from its cofactors."""
    a, b, c = system[0, 0], system[0, 1], system[0, 2]
    d, e, f = system[1, 1], system[1, 2], system[2, 2]
    xx, xy, xz = d * f - e * e, c * e - b * f, b * e - c * d
    yy, yz, zz = a * f - c * c, b * c - a * e, a * d - b * b
    scale = -1 / (a * xx + b * xy + c * xz)
    gx, gy, gz = system[_GRADIENT, 0], system[_GRADIENT, 1], system[_GRADIENT, 2]
    return (
        scale * (xx * gx + xy * gy + xz * gz),
        scale * (xy * gx + yy * gy + yz * gz),
        scale * (xz * gx + yz * gy + zz * gz),
    )


@subkernel
def _cost(
    bounds: Array, count: int, ridge: float, change: Vector, origin: Vector, system: Array
) -> float:
    """The whole cost of a change. It leaves the cost's derivatives in `system`."""
    square = 0.0
    for p in range(3):
        square += (change[p] - origin[p]) ** 2
        system[_GRADIENT, p] = ridge * (change[p] - origin[p])
        for q in range(3):
            system[p, q] = ridge if p == q else 0.0
    return _penalty(bounds, count, change, system) + ridge * square / 2


@subkernel
def _least_change(bounds: Array, count: int, origin: Vector, system: Array) -> Vector:
    change = origin
    for level in range(RIDGES):
        ridge = RIDGE_FALL ** -float(level)
        cost = _cost(bounds, count, ridge, change, origin, system)
        for _ in range(NEWTON_STEPS):
            dx, dy, dz = _newton_step(system)
            before = cost
            enough = SLOW_PROGRESS * before
            for _ in range(HALVINGS):
                tried = change[0] + dx, change[1] + dy, change[2] + dz
                cost = _cost(bounds, count, ridge, tried, origin, system)
                if cost <= before:
                    change = tried
                    break
                dx, dy, dz = dx / 2, dy / 2, dz / 2
                enough = before
            if not cost < enough:
                break
    return change


@subkernel
def _move_inside(bounds: Array, count: int, u: Array, control: Array, system: Array) -> float:
    """Move `control` to the nearest that keeps the first `count` bounds, which hold for changes
    from `u`. Returns the penalty that is left."""
    limit = bounds[0]  # |u + du| <= 1
    for i in range(3):
        limit[0, i] = LIMIT_WEIGHT * u[i]
        for axis in range(3):
            limit[1 + axis, i] = LIMIT_WEIGHT if axis == i else 0.0
    limit[LAST_ROW, 0], limit[LAST_ROW, 1] = 3, LIMIT_WEIGHT
    origin = control[0] - u[0], control[1] - u[1], control[2] - u[2]
    change = _least_change(bounds, count, origin, system)
    for axis in range(3):
        control[axis] = u[axis] + change[axis]
    return _penalty(bounds, count, change, system)


@subkernel
def _deliverable_scale(
    bounds: Array, count: int, u: Array, control: Array, weakest: float, system: Array
) -> float:
    """The factor that brings `control` into the thruster's range: zero if coasting is safer."""
    x, y, z = control[0], control[1], control[2]
    size = max(math.sqrt(x * x + y * y + z * z), 1e-300)
    scale = min(max(size, weakest), 1.0) / size
    if size >= weakest:
        return scale
    burning = _penalty(
        bounds, count, (scale * x - u[0], scale * y - u[1], scale * z - u[2]), system
    )
    coasting = _penalty(bounds, count, (-u[0], -u[1], -u[2]), system)
    return scale if burning < coasting else 0.0


@kernel
def _make_safe(
    backup: Backup,
    nodes: Array,
    starts: Array,
    margin_scales: Array,
    weakest: float,
    controls: Array,
    fallbacks: Array,
    changed: Array,
    bounds: Array,
    work: Array,
) -> None:
    system = work[1]
    for e in range(len(nodes)):
        u = controls[e]
        backing_up = backup, nodes[e], starts[e], margin_scales[e]
        _, _, worst = fly_backup(*backing_up, VALUES_ONLY, bounds, work)
        changed[e] = worst > 0
        if not changed[e]:
            continue
        count, without_outage, _ = fly_backup(*backing_up, WITH_DERIVATIVES, bounds, work)
        best = work[2, 0]
        for axis in range(3):
            best[axis] = u[axis]
        if _move_inside(bounds, count, u, best, system) > BROKEN**2 / 2:
            count, best = without_outage, fallbacks[e]
            _move_inside(bounds, count, u, best, system)
        scale = _deliverable_scale(bounds, count, u, best, weakest, system)
        was_coasting = u[0] == 0 and u[1] == 0 and u[2] == 0
        changed[e] = scale > 0 or not was_coasting
        for axis in range(3):
            u[axis] = scale * best[axis]


def make_safe(
    backup: Backup,
    nodes: Array,
    starts: Array,
    margin_scales: Array,
    weakest: float,
    controls: Array,
    fallbacks: Array,
) -> Array:
    """Change each of `controls` that is unsafe, in place, and return which have changed.

    Args:
        backup: The law that takes over after this step.
        nodes: Where the step starts.
        starts: The z that each control leads to, and then s before the step.
        margin_scales: Factors on the backup's margins.
        weakest: The smallest burn. It and the controls are in units of the strongest.
        controls: Of shape (count, 3).
        fallbacks: The backup's own controls, from which the search starts where none is safe.
    """
    changed = np.empty(len(nodes), bool)
    bounds = np.empty((backup.margins[0].size + 1, *BOUND_SHAPE))
    work = np.empty((3, *BOUND_SHAPE))
    given = backup, nodes, starts, margin_scales, weakest, controls, fallbacks
    _make_safe(*given, changed, bounds, work)
    return changed
