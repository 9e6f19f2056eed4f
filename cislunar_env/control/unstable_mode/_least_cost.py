"""The least expected cost of the unstable mode, for a thruster that has a smallest burn.

The problem is that of `_dynamic_programme.py`. But any burn now costs at least c, however little it
changes the mode m, since the rest of a smallest burn can be spent sideways. With p the price of a
unit of m, G its growth up to the next fix and w that fix's innovation,

    W(m) = E V_next(G m + w)                                      the cost of waiting
    V(m) = min(W(m), min over m' of max(c, p |m - m'|) + W(m'))

V is even, but no longer convex. So it is kept at evenly spaced values of m, and is straight beyond.
"""

import math
from typing import NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._compiled import fma_kernel, inlined, local_array, subkernel
from cislunar_env.control.unstable_mode._dynamic_programme import ModeProblem

_POINTS = 128
_REACH = 4.0  # standard deviations
_STRAIGHT = 2e-3  # V counts as straight where its gradient is within this share of the last


class _Quadrature(NamedTuple):
    points: Array
    weights: Array


class _Intervals(NamedTuple):
    """For each problem, the steps from each fix to the next, taken as one."""

    stretches: Array  # G
    prices: Array
    least_burns: Array
    innovations: Array


def _gaussian_rule(count: int) -> _Quadrature:
    """Evenly spaced points, which suit a function with corners, and their weights."""
    points = np.linspace(-_REACH, _REACH, count)
    weights = np.exp(-(points**2) / 2)
    weights /= weights.sum()
    return _Quadrature(points / np.sqrt(weights @ points**2), weights)


_RULE, _FINE_RULE = _gaussian_rule(24), _gaussian_rule(400)


@inlined
def _expected(
    values: Array, spacing: float, slope: float, m: float, spread: float, rule: _Quadrature
) -> float:
    """E V(m + w). Chords blur V as a variance of spacing^2 / 6 would, so w has that much less."""
    centre = m / spacing
    width = math.sqrt(max((spread / spacing) ** 2 - 1 / 6, 0.0))
    total, last = 0.0, _POINTS - 1
    for n in range(len(rule.points)):
        place = abs(centre + width * rule.points[n])
        if place >= last:
            value = values[last] + slope * spacing * (place - last)
        else:
            i = int(place)
            value = values[i] + (place - i) * (values[i + 1] - values[i])
        total += rule.weights[n] * value
    return total


@subkernel
def _burn_or_wait(waiting: Array, spacing: float, price: float, least: float, out: Array) -> None:
    """V from W, which rises with m. A smallest burn is best used in full, or down to zero."""
    whole, part = divmod(min(least / price / spacing, _POINTS), 1.0)
    best = math.inf  # of W(m') - p m', over those m' that lie more than a smallest burn lower
    for i in range(_POINTS):
        j = i - int(whole) - 1
        after_least = waiting[0]
        if j >= 0:
            after_least = waiting[j + 1] + part * (waiting[j] - waiting[j + 1])
            best = min(best, waiting[j] - price * spacing * j)
        out[i] = min(waiting[i], least + after_least, price * spacing * i + best)


@subkernel
def _curved_up_to(values: Array, spacing: float, slope: float) -> float:
    i = _POINTS - 1
    while i and abs(values[i] - values[i - 1] - slope * spacing) < _STRAIGHT * slope * spacing:
        i -= 1
    return i * spacing


@fma_kernel
def _solve(
    fixes: _Intervals,
    last_prices: Array,
    first_means: Array,
    first_spreads: Array,
    rule: _Quadrature,
    fine_rule: _Quadrature,
    costs: Array,
) -> None:
    values, waiting = local_array((_POINTS,)), local_array((_POINTS,))
    for e in range(len(costs)):
        slope, curved = last_prices[e], 0.0
        spacing = 1e-3 * fixes.innovations[e, -1] + 1e-30
        for i in range(_POINTS):
            values[i] = slope * spacing * i
        for fix in range(fixes.stretches.shape[1] - 1, -1, -1):
            stretch, price, spread = (
                fixes.stretches[e, fix],
                fixes.prices[e, fix],
                fixes.innovations[e, fix],
            )
            reach = (curved + _REACH * spread) / stretch + 1e-30
            if price < stretch * slope:  # V bends up to where even a smallest burn has paid
                reach += 2 * fixes.least_burns[e, fix] / price
            step = reach / (_POINTS - 1)
            for i in range(_POINTS):
                waiting[i] = _expected(values, spacing, slope, stretch * step * i, spread, rule)
            if price < math.inf:
                _burn_or_wait(waiting, step, price, fixes.least_burns[e, fix], values)
            else:
                for i in range(_POINTS):
                    values[i] = waiting[i]
            spacing, slope = step, min(price, stretch * slope)
            curved = _curved_up_to(values, spacing, slope)
        costs[e] = _expected(values, spacing, slope, first_means[e], first_spreads[e], fine_rule)


def least_costs_m_s(
    problem: ModeProblem, smallest_burns_m_s: Array, first_mean: Array, first_spread: Array
) -> Array:
    """For each problem, from a Gaussian m at the first fix.

    Nothing is learned between two fixes, so all burns between them count as one, at the best of
    their prices and with the least of their smallest burns.

    Args:
        problem: A price is infinite where no burn is possible.
        smallest_burns_m_s: For each step, like the prices.
        first_mean: Of m.
        first_spread: Its standard deviation.
    """
    since_fix = np.cumprod(problem.growth, axis=2) / problem.growth
    fixes = _Intervals(
        problem.growth.prod(axis=2),
        (problem.prices_m_s * since_fix).min(axis=2),
        smallest_burns_m_s.min(axis=2),
        np.array(problem.innovations, order="C"),
    )
    first = np.array(first_mean, float), np.array(first_spread, float)
    costs_m_s = np.empty(len(first_mean))
    _solve(fixes, np.array(problem.last_price_m_s), *first, _RULE, _FINE_RULE, costs_m_s)
    return costs_m_s
