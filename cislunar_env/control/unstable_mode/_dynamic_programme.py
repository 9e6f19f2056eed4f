"""The unstable mode alone, under uncertainty: its least expected cost, and when to burn.

Let m be the Kalman estimate of that mode, measured from its bounded response to SRP. Then

    m[k+1] = growth[k] (m[k] + burn[k]) + innovation[k+1],      cost = sum of price[k] |burn[k]|

The innovations are Gaussian, come only with a fix, and have sizes that no policy can change. So
dynamic programming solves the problem. Its answer is a dead zone: burn only down to the edge.
"""

from dataclasses import dataclass

import numpy as np

from cislunar_env._arrays import Array

_KNOTS = 16  # of each cost-to-go, which is convex and even, and so needs few
_KNOT_CROWDING = 1.5  # the power that draws them towards zero, where it bends most
_REACH = 3.5  # innovations beyond the last kink, where a smoothed cost is straight again
_TAIL = 2e-3  # the share of a cost's steepest gradient that may lie beyond its last knot


@dataclass(frozen=True)
class ModeProblem:
    """Several such problems side by side. The first axis counts them, and the second the fixes."""

    growth: Array  # for each step between two fixes
    prices_m_s: Array  # likewise
    innovations: Array  # the standard deviation of the innovation that ends each interval
    last_price_m_s: Array  # for cancelling what is left at the end


@dataclass(frozen=True)
class CostToGo:
    """V(m) = constant + sum over j of weights[j] max(|m|, kinks[j]), for each problem."""

    constant_m_s: Array
    kinks: Array
    weights_m_s: Array

    def expected_m_s(self, means: Array, spread: Array) -> Array:
        """The mean of V over Gaussians: several `means` for each problem, and one `spread`."""
        from scipy.special import erf  # slow to import

        width = np.maximum(spread, 1e-30)[:, None, None] * np.sqrt(2)

        def mean_size(centre: Array) -> Array:
            ratio = centre / width
            with np.errstate(over="ignore"):  # so far out, the Gaussian is zero all the same
                return centre * erf(ratio) + width / np.sqrt(np.pi) * np.exp(-(ratio**2))

        m, kinks = means[:, :, None], self.kinks[:, None, :]
        largest = (mean_size(m - kinks) + mean_size(m + kinks)) / 2
        return self.constant_m_s[:, None] + (largest @ self.weights_m_s[:, :, None])[:, :, 0]


@dataclass(frozen=True)
class ModeSolution:
    first: CostToGo
    edges: Array  # of the dead zone at each step; infinite where it is better to wait


def _edges(knots: Array, marginal_m_s: Array, prices_m_s: Array) -> Array:
    """Where the marginal cost of waiting, which is known between the knots, passes each price."""
    middles = np.hstack([knots[:, :1], (knots[:, 1:] + knots[:, :-1]) / 2])
    rising_m_s = np.hstack([knots[:, :1], np.maximum.accumulate(marginal_m_s, axis=1)])
    crossings = zip(prices_m_s, rising_m_s, middles, strict=True)
    return np.array([np.interp(*crossing, right=np.inf) for crossing in crossings])


def _centred(knots: Array, values: Array) -> Array:
    """Chords lie above a convex curve, on average by h^2 f''/12. Lower their ends by that much."""
    widths = np.diff(knots)
    bends = np.diff(np.diff(values) / widths, prepend=0.0)
    bends[:, 0] *= 2  # the curve is even
    spacing = (widths + np.hstack([widths[:, :1], widths[:, :-1]])) / 2
    return values - np.pad(bends * spacing / 12, ((0, 0), (0, 1)))


def _knots(later: CostToGo, innovation: Array, stretch: Array) -> Array:
    """Values of m at this fix, out to where the cost of waiting is straight."""
    beyond_m_s = np.cumsum(later.weights_m_s[:, ::-1], axis=1)[:, ::-1]
    felt = beyond_m_s > _TAIL * beyond_m_s[:, :1]
    last_kink = (later.kinks * felt).max(axis=1)
    reach = np.maximum(last_kink + _REACH * innovation, 1e-30) / stretch
    return reach[:, None] * np.linspace(0, 1, _KNOTS + 1) ** _KNOT_CROWDING


def solve_mode(problem: ModeProblem) -> ModeSolution:
    """Backward over the fixes. With G the growth up to the next fix and w its innovation,

        V(m) = min over m' of  price |m - m'| + E V_next(G m' + w)

    So each cost-to-go is the next one, smoothed and stretched, with the price capping its gradient.
    """
    count, fixes, _ = problem.growth.shape
    later = CostToGo(np.zeros(count), np.zeros((count, 1)), problem.last_price_m_s[:, None])
    edges = np.empty(problem.growth.shape)
    for fix in reversed(range(fixes)):
        growth = problem.growth[:, fix]
        innovation = problem.innovations[:, fix]
        since_fix = np.cumprod(growth, axis=1) / growth
        stretch = growth.prod(axis=1)
        # Nothing is learned before the next fix, so each step's price is one for m as it is now.
        prices_m_s = problem.prices_m_s[:, fix] * since_fix
        best_left_m_s = np.minimum.accumulate(prices_m_s[:, ::-1], axis=1)[:, ::-1]

        knots = _knots(later, innovation, stretch)
        waiting_m_s = _centred(knots, later.expected_m_s(knots * stretch[:, None], innovation))
        marginal_m_s = np.diff(waiting_m_s) / np.diff(knots)
        edge = _edges(knots, marginal_m_s, prices_m_s) * since_fix
        edges[:, fix] = np.where(prices_m_s <= best_left_m_s, edge, np.inf)

        steepest_m_s = (stretch * later.weights_m_s.sum(axis=1))[:, None]
        cap_m_s = np.minimum(steepest_m_s, best_left_m_s[:, :1])
        capped_m_s = np.clip(np.hstack([marginal_m_s, steepest_m_s]), 0, cap_m_s)
        weights_m_s = np.diff(capped_m_s, prepend=0.0)
        later = CostToGo(waiting_m_s[:, 0] - (weights_m_s * knots).sum(axis=1), knots, weights_m_s)
    return ModeSolution(later, edges)
