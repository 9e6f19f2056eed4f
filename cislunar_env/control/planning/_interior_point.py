"""The MPC's cone program, by an interior-point method that follows its stages.

It is `_cone_program.py`'s problem with a soft corridor, in the same units. A general solver spends
most of its time finding the structure that is known here. This is Mehrotra's predictor and
corrector. Every iterate is strictly inside the cones, and the dynamics come to hold as the steps
get whole.

Each stage's slacks s = M x + h lie in these cones, in this order:

    (t, u),    (radius + e, z),    limit - t,    e,    radius + e - g z,    radius + e + g z

The last two come once for each bound g on perilune.
"""

from typing import NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._compiled import fma_kernel, fma_subkernel, inlined, local_array, subkernel
from cislunar_env.control.planning import _cone_algebra as cones
from cislunar_env.control.planning._stagewise import (
    BURN,
    EXCESS,
    PADDED,
    SIZE,
    STATE,
    UNKNOWNS,
    Factors,
    factorise,
    solve,
)

# Places among a stage's slacks. The first eleven are x itself, but for the radius.
_LIMIT, _POSITIVE, _PERILUNE = UNKNOWNS, UNKNOWNS + 1, UNKNOWNS + 2
_MOST_SLACKS = _PERILUNE + 4
_MOST_ITERATIONS = 60
_FIRST_GAP = 0.03  # of each cone
_GAP, _RESIDUAL = 3e-5, 1e-8  # at which it stops: the gap is far below the smallest burn
_STEP_SHARE = 0.99  # of the way to the edge


class Program(NamedTuple):
    """One entry for each stage, but for the last two fields. The start is in the first offset."""

    state_matrices: Array  # with rows padded
    control_matrices: Array
    offsets: Array
    limits: Array
    radii: Array
    bounds: Array  # the rows g
    norm_size: int
    excess_price: float


class _Iterate(NamedTuple):
    """The method's working memory, with an entry for each stage."""

    multipliers: Array  # y
    p: Array  # with `per_eta`, the scaling W of each cone: see `_cone_algebra.py`
    per_eta: Array
    points: Array  # W^-1 s
    ds: Array  # the change of the scaled slacks
    dy: Array  # and of the scaled multipliers
    centring: Array
    residuals: Array  # of the dynamics
    hessians: Array
    steps: Array  # the gradient, and once that is solved for, the change of x


@inlined
def _slacks(program: Program, k: int, x: Array, constant: float, out: Array) -> None:
    """M x + constant h."""
    for i in range(UNKNOWNS):
        out[i] = x[i] if i < STATE + program.norm_size else 0.0
    out[EXCESS] += constant * program.radii[k]
    out[_LIMIT] = constant * program.limits[k] - x[SIZE]
    out[_POSITIVE] = x[EXCESS]
    for n in range(program.bounds.shape[1]):
        share = 0.0
        for i in range(6):
            share += program.bounds[k, n, i] * x[STATE + i]
        out[_PERILUNE + 2 * n] = out[EXCESS] - share
        out[_PERILUNE + 2 * n + 1] = out[EXCESS] + share


@inlined
def _gradient(program: Program, k: int, v: Array, out: Array) -> None:
    """The cost's gradient, less M' v."""
    for i in range(UNKNOWNS):
        out[i] = -v[i] if i < STATE + program.norm_size else 0.0
    out[SIZE] += 1 + v[_LIMIT]
    out[EXCESS] += program.excess_price - v[_POSITIVE]
    for n in range(program.bounds.shape[1]):
        below, above = v[_PERILUNE + 2 * n], v[_PERILUNE + 2 * n + 1]
        out[EXCESS] -= below + above
        for i in range(6):
            out[STATE + i] += (below - above) * program.bounds[k, n, i]


@inlined
def _cone_hessian(p: Array, per_eta: float, first: int, stop: int, out: Array) -> None:
    for i in range(first, stop):
        for j in range(first, i + 1):
            out[i, j] = 2 * per_eta**2 * p[i] * p[j]
        out[i, i] += per_eta**2 if i > first else -(per_eta**2)


@inlined
def _hessian(program: Program, k: int, p: Array, per_eta: Array, out: Array) -> None:
    """The lower triangle of M' W^-2 M."""
    _cone_hessian(p, per_eta[SIZE], SIZE, EXCESS, out)
    _cone_hessian(p, per_eta[EXCESS], EXCESS, UNKNOWNS, out)
    for i in range(STATE + program.norm_size, UNKNOWNS):
        out[i, i] = 0.0
    out[SIZE, SIZE] += per_eta[_LIMIT] ** 2
    out[EXCESS, EXCESS] += per_eta[_POSITIVE] ** 2
    for n in range(program.bounds.shape[1]):
        below, above = per_eta[_PERILUNE + 2 * n] ** 2, per_eta[_PERILUNE + 2 * n + 1] ** 2
        g = program.bounds[k, n]
        out[EXCESS, EXCESS] += below + above
        for i in range(6):
            out[STATE + i, EXCESS] += (above - below) * g[i]
            for j in range(i + 1):
                out[STATE + i, STATE + j] += (above + below) * g[i] * g[j]


@inlined
def _unscale(p: Array, per_eta: Array, v: Array, out: Array) -> None:
    """W^-1 v, over all of a stage's cones."""
    cones.unscale(p, per_eta[SIZE], v, SIZE, EXCESS, out)
    cones.unscale(p, per_eta[EXCESS], v, EXCESS, UNKNOWNS, out)
    for i in range(_LIMIT, len(p)):
        out[i] = v[i] * per_eta[i]


@inlined
def _steps_to_edge(point: Array, direction: Array) -> float:
    steps = cones.steps_to_edge(point, direction, SIZE, EXCESS)
    steps = max(steps, cones.steps_to_edge(point, direction, EXCESS, UNKNOWNS))
    for i in range(_LIMIT, len(point)):
        steps = max(steps, -direction[i] / point[i])
    return steps


@fma_subkernel
def _linearise(program: Program, x: Array, work: _Iterate) -> tuple[float, float]:
    """Scale each cone, and set up the predictor. Returns the gap and the largest residual."""
    s, gap, worst = local_array((_MOST_SLACKS,)), 0.0, 0.0
    for k in range(len(x)):
        y = work.multipliers[k]
        _slacks(program, k, x[k], 1.0, s)
        work.per_eta[k, SIZE] = cones.find_scaling(s, y, SIZE, EXCESS, work.p[k])
        work.per_eta[k, EXCESS] = cones.find_scaling(s, y, EXCESS, UNKNOWNS, work.p[k])
        for i in range(_LIMIT, len(y)):
            work.per_eta[k, i] = cones.find_scaling(s, y, i, i + 1, work.p[k])
        _unscale(work.p[k], work.per_eta[k], s, work.points[k])
        for i in range(len(y)):
            gap += s[i] * y[i]
            work.centring[k, i] = 0.0
        _hessian(program, k, work.p[k], work.per_eta[k], work.hessians[k])
        _gradient(program, k, work.centring[k], work.steps[k])
        for i in range(6):
            residual = program.offsets[k, i] - x[k, STATE + i]
            for j in range(6 if k else 0):
                residual += program.state_matrices[k, i, j] * x[k - 1, STATE + j]
            for j in range(3):
                residual += program.control_matrices[k, i, j] * x[k, BURN + j]
            work.residuals[k, i], worst = residual, max(worst, abs(residual))
    return gap, worst


@fma_subkernel
def _longest_step(program: Program, work: _Iterate) -> float:
    """From the change of x, those of the scaled slacks and multipliers; and how far they can go."""
    most = 1e-9
    for k in range(len(work.steps)):
        _slacks(program, k, work.steps[k], 0.0, work.ds[k])
        _unscale(work.p[k], work.per_eta[k], work.ds[k], work.ds[k])
        for i in range(work.dy.shape[1]):
            work.dy[k, i] = work.centring[k, i] - work.points[k, i] - work.ds[k, i]
        most = max(
            most,
            _steps_to_edge(work.points[k], work.ds[k]),
            _steps_to_edge(work.points[k], work.dy[k]),
        )
    return 1 / most


@fma_subkernel
def _set_up_corrector(program: Program, target: float, work: _Iterate) -> None:
    v = local_array((_MOST_SLACKS,))
    for k in range(len(work.steps)):
        cones.centring(
            work.points[k], work.ds[k], work.dy[k], target, SIZE, EXCESS, work.centring[k]
        )
        cones.centring(
            work.points[k], work.ds[k], work.dy[k], target, EXCESS, UNKNOWNS, work.centring[k]
        )
        for i in range(_LIMIT, work.ds.shape[1]):
            work.centring[k, i] = (target - work.ds[k, i] * work.dy[k, i]) / work.points[k, i]
        _unscale(work.p[k], work.per_eta[k], work.centring[k], v)
        _gradient(program, k, v, work.steps[k])


@fma_subkernel
def _move(share: float, x: Array, work: _Iterate) -> None:
    for k in range(len(x)):
        _unscale(work.p[k], work.per_eta[k], work.dy[k], work.dy[k])
        for i in range(work.dy.shape[1]):
            work.multipliers[k, i] += share * work.dy[k, i]
        for i in range(UNKNOWNS):
            x[k, i] += share * work.steps[k, i]


@subkernel
def _start(program: Program, x: Array, multipliers: Array) -> None:
    """No burn and no deviation, with every cone equally far from its edge. Both start as zeros."""
    for k in range(len(x)):
        x[k, SIZE] = min(_FIRST_GAP, program.limits[k] / 2)
        x[k, EXCESS] = _FIRST_GAP / program.excess_price
        multipliers[k, SIZE] = _FIRST_GAP / x[k, SIZE]
        multipliers[k, _LIMIT] = _FIRST_GAP / (program.limits[k] - x[k, SIZE])
        multipliers[k, _POSITIVE] = program.excess_price
        multipliers[k, EXCESS] = _FIRST_GAP / program.radii[k]
        multipliers[k, _PERILUNE:] = _FIRST_GAP / program.radii[k]


@fma_kernel
def _iterate(program: Program, x: Array, work: _Iterate, factors: Factors) -> int:
    """Returns the count of iterations, or 0 if it did not converge."""
    a, b = program.state_matrices, program.control_matrices
    residuals, hessians, steps = work.residuals, work.hessians, work.steps
    cone_count = len(x) * (2 + work.multipliers.shape[1] - _LIMIT)
    _start(program, x, work.multipliers)
    infeasible = 1.0  # the share of the first residuals, primal and dual, that is left
    for iteration in range(1, _MOST_ITERATIONS):
        gap, residual = _linearise(program, x, work)
        cost = 0.0
        for k in range(len(x)):
            cost += x[k, SIZE] + program.excess_price * x[k, EXCESS]
        if not gap > 0:  # rounding has led it out of a cone
            return 0
        if (
            gap < _GAP * max(cost, 1.0)
            and infeasible < _GAP
            and residual < _RESIDUAL * max(cost, 1)
        ):
            return iteration
        factorise(a, b, hessians, factors)
        solve(a, b, hessians, factors, residuals, steps)
        left = 1 - min(_longest_step(program, work), 1.0)
        _set_up_corrector(program, left**3 * gap / cone_count, work)
        solve(a, b, hessians, factors, residuals, steps)
        share = min(_STEP_SHARE * _longest_step(program, work), 1.0)
        _move(share, x, work)
        infeasible *= 1 - share
    return 0


def solve_program(program: Program) -> Array | None:
    """Each stage's (t, u, e, z), or None if the method did not converge."""
    count, slacks = len(program.radii), _PERILUNE + 2 * program.bounds.shape[1]
    x, multipliers = np.zeros((count, UNKNOWNS)), np.zeros((count, slacks))
    newton = np.empty((count, 6)), np.zeros((count, UNKNOWNS, UNKNOWNS)), np.empty_like(x)
    p, per_eta, points, ds, dy, centring = np.empty((6, count, slacks))
    work = _Iterate(multipliers, p, per_eta, points, ds, dy, centring, *newton)
    factors = Factors(
        costs=np.zeros((count, 6, PADDED)),
        inverses=np.empty((count, 3, 3)),
        gains=np.empty((count, 3, PADDED)),
    )
    return x if _iterate(program, x, work, factors) else None
