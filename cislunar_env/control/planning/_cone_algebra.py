"""The algebra of one second-order cone {x: x[0] >= |x[1:]|}, for an interior-point method.

A cone of one dimension is a plain inequality. The formulas are those of Nesterov and Todd's scaling
W, as in Vandenberghe, "The CVXOPT linear and quadratic cone program solvers" (2010). With J =
diag(1, -1, ..., -1), the scaling of a slack s and its multiplier y is the W for which W y = W^-1 s.
It is stored as a unit vector p and a size eta, with W^-2 = (2 p p' - J) / eta^2.

Each function works on the entries `first` to `stop` of its arrays.
"""

import math

from cislunar_env._arrays import Array
from cislunar_env._compiled import inlined


@inlined
def _tail_dot(a: Array, b: Array, first: int, stop: int) -> float:
    total = 0.0
    for i in range(first + 1, stop):
        total += a[i] * b[i]
    return total


@inlined
def _hyperbolic_dot(a: Array, b: Array, first: int, stop: int) -> float:
    return a[first] * b[first] - _tail_dot(a, b, first, stop)


@inlined
def find_scaling(s: Array, y: Array, first: int, stop: int, p: Array) -> float:
    """Write p, and return 1 / eta."""
    if stop - first == 1:
        p[first] = 1.0
        return math.sqrt(y[first] / s[first])
    per_s = 1 / math.sqrt(_hyperbolic_dot(s, s, first, stop))
    per_y = 1 / math.sqrt(_hyperbolic_dot(y, y, first, stop))
    cosine = (s[first] * y[first] + _tail_dot(s, y, first, stop)) * per_s * per_y
    scale = 1 / math.sqrt(2 + 2 * cosine)
    p[first] = (y[first] * per_y + s[first] * per_s) * scale
    for i in range(first + 1, stop):
        p[i] = (y[i] * per_y - s[i] * per_s) * scale
    return math.sqrt(per_s / per_y)


@inlined
def unscale(p: Array, per_eta: float, v: Array, first: int, stop: int, out: Array) -> None:
    """out = W^-1 v. It may be v itself."""
    head, along = v[first], _tail_dot(p, v, first, stop)
    out[first] = (p[first] * head + along) * per_eta
    if stop - first > 1:
        factor = head + along / (1 + p[first])
        for i in range(first + 1, stop):
            out[i] = (v[i] + factor * p[i]) * per_eta


@inlined
def centring(
    point: Array, ds: Array, dy: Array, target: float, first: int, stop: int, out: Array
) -> None:
    """Solve point o out = target e - ds o dy, where a o b = (a . b, a[0] b[1:] + b[0] a[1:])."""
    head = target - ds[first] * dy[first] - _tail_dot(ds, dy, first, stop)
    for i in range(first + 1, stop):
        out[i] = -ds[first] * dy[i] - dy[first] * ds[i]
    along = point[first] * head - _tail_dot(point, out, first, stop)
    out[first] = along / _hyperbolic_dot(point, point, first, stop)
    for i in range(first + 1, stop):
        out[i] = (out[i] - out[first] * point[i]) * (1 / point[first])


@inlined
def steps_to_edge(point: Array, direction: Array, first: int, stop: int) -> float:
    """1 / a, for the largest a that keeps point + a direction in the cone; or at most 0."""
    if stop - first == 1:
        return -direction[first] / point[first]
    a = _hyperbolic_dot(direction, direction, first, stop)
    b = _hyperbolic_dot(point, direction, first, stop)
    c = _hyperbolic_dot(point, point, first, stop)
    return (math.sqrt(max(b * b - a * c, 0.0)) - b) / c
