"""The unstable mode alone, under uncertainty: its least expected cost, and when to burn.

Let m be the Kalman estimate of that mode, measured from its bounded response to sunlight. Then

    m[k+1] = growth[k] (m[k] + burn[k]) + innovation[k+1],      cost = sum of price[k] |burn[k]|

The innovations are Gaussian, come only with a fix, and have sizes that no policy can change. So
dynamic programming solves the problem. Its answer is a dead zone: burn only down to the edge.
"""

from dataclasses import dataclass

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.control._unloads import Noise, unload_noise
from cislunar_env.control._unloads import drawn_unload_noise as drawn_unload_noise
from cislunar_env.envs import Model, Task
from cislunar_env.envs.model import rotations

_NODES = 16  # of each cost-to-go, which is convex and even, and so needs few
_REACH = 3.5  # innovations beyond the last kink, where a smoothed cost is straight again
_TAIL = 2e-3  # the share of a cost's steepest slope that may lie beyond its last node
_FORGOTTEN = 12.0  # e-foldings after which the far future no longer counts
_MAX_LAPS = 200
_SETTLING_FIXES = 40  # for a filter's covariance, and for the dead zone before an end


def has_real_unstable_mode(model: Model) -> bool:
    """Whether the first mode grows, and keeps to itself: half of a complex pair does not."""
    if not model.unstable_count:
        return False
    carried = model.to_modes[model.next_rows[0], 0] @ model.state_matrices[0]
    own = model.growth[0] * model.to_modes[0, 0]
    return bool(np.linalg.norm(carried - own) < 1e-5 * np.linalg.norm(own))


@dataclass(frozen=True)
class ModeProblem:
    """Several such problems side by side. The first axis counts them, and the second the fixes."""

    growth: Array  # for each step between two fixes
    prices_m_s: Array  # likewise
    innovations: Array  # the standard deviation of the news that ends each interval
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
            return centre * erf(ratio) + width / np.sqrt(np.pi) * np.exp(-(ratio**2))

        m, kinks = means[:, :, None], self.kinks[:, None, :]
        largest = (mean_size(m - kinks) + mean_size(m + kinks)) / 2
        return self.constant_m_s[:, None] + (largest @ self.weights_m_s[:, :, None])[:, :, 0]


@dataclass(frozen=True)
class ModeSolution:
    first: CostToGo
    edges: Array  # of the dead zone at each step; infinite where it is better to wait


def _edges(nodes: Array, slopes: Array, prices_m_s: Array) -> Array:
    """Where the slope of the cost of waiting passes each price. `slopes` lie between the nodes."""
    middles = np.hstack([nodes[:, :1], (nodes[:, 1:] + nodes[:, :-1]) / 2])
    slopes = np.hstack([nodes[:, :1], np.maximum.accumulate(slopes, axis=1)])
    crossings = zip(prices_m_s, slopes, middles, strict=True)
    return np.array([np.interp(*crossing, right=np.inf) for crossing in crossings])


def _centred(nodes: Array, values: Array) -> Array:
    """Chords lie above a convex curve, on average by h^2 f''/12. Lower their ends by that much."""
    widths = np.diff(nodes)
    bends = np.diff(np.diff(values) / widths, prepend=0.0)
    bends[:, 0] *= 2  # the curve is even
    spacing = (widths + np.hstack([widths[:, :1], widths[:, :-1]])) / 2
    return values - np.pad(bends * spacing / 12, ((0, 0), (0, 1)))


def solve_mode(problem: ModeProblem) -> ModeSolution:
    """Backward over the fixes: smooth the cost by the news, stretch it, and cap its slope."""
    count, fixes, _ = problem.growth.shape
    later = CostToGo(np.zeros(count), np.zeros((count, 1)), problem.last_price_m_s[:, None])
    edges = np.empty(problem.growth.shape)
    for fix in reversed(range(fixes)):
        growth, news = problem.growth[:, fix], problem.innovations[:, fix]
        since_fix, stretch = np.cumprod(growth, axis=1) / growth, growth.prod(axis=1)
        # With no news until the next fix, each step's price is one for m as it is at this fix.
        prices_m_s = problem.prices_m_s[:, fix] * since_fix
        best_left_m_s = np.minimum.accumulate(prices_m_s[:, ::-1], axis=1)[:, ::-1]

        beyond_m_s = np.cumsum(later.weights_m_s[:, ::-1], axis=1)[:, ::-1]
        felt = beyond_m_s > _TAIL * beyond_m_s[:, :1]
        reach = np.maximum((later.kinks * felt).max(axis=1) + _REACH * news, 1e-30) / stretch
        nodes = reach[:, None] * np.linspace(0, 1, _NODES + 1) ** 1.5
        waiting_m_s = _centred(nodes, later.expected_m_s(nodes * stretch[:, None], news))
        slopes = np.diff(waiting_m_s) / np.diff(nodes)
        edge = _edges(nodes, slopes, prices_m_s) * since_fix
        edges[:, fix] = np.where(prices_m_s <= best_left_m_s, edge, np.inf)

        steepest = (stretch * later.weights_m_s.sum(axis=1))[:, None]
        capped = np.clip(
            np.hstack([slopes, steepest]), 0, np.minimum(steepest, best_left_m_s[:, :1])
        )
        weights_m_s = np.diff(capped, prepend=0.0)
        later = CostToGo(waiting_m_s[:, 0] - (weights_m_s * nodes).sum(axis=1), nodes, weights_m_s)
    return ModeSolution(later, edges)


def sunlight_share(model: Model) -> Array:
    """q[k] such that m = eta_1 + q[k] s: how much of the mode all sunlight to come is worth."""
    forcing = np.einsum("ki,kij->kj", model.to_modes[model.next_rows, 0], model.sunlight_matrices)
    turns, share = rotations(model.sun_turns), np.zeros((len(model), 2))
    laps = min(np.ceil(_FORGOTTEN / np.log(np.abs(model.growth)).sum()), _MAX_LAPS)
    for k in list(reversed(range(len(model)))) * int(laps):
        share[k] = (forcing[k] + share[model.next_rows[k]] @ turns[k]) / model.growth[k]
    return share


@dataclass(frozen=True)
class ModeEpisodes:
    """The problem that each of several episodes poses, and the m that it starts with."""

    problem: ModeProblem
    first_mean: Array
    first_spread: Array


def mode_episodes(
    task: Task, first_rows: Array, sunlight: Array, steps: int, noise: Noise | None = None
) -> ModeEpisodes:
    """From the covariance of the best possible filter, which needs no flight.

    The filter's state is (z, pressure over nominal). It knows the size of the insertion error.
    `sunlight` is the model's s at the start, and `noise` what each step adds to z's covariance.
    """
    model, scaled, count = task.model, task.scaled, len(first_rows)
    interval, share, turns = scaled.fix_interval, sunlight_share(model), rotations(model.sun_turns)
    rows = model.ahead(first_rows[:, None], np.arange(steps + 1))
    fix_noise = np.diag(np.square(scaled.navigation_errors) + 1e-24)
    variances = [*np.square(scaled.insertion_errors), task.config.solar_pressure_error**2]
    covariance = np.tile(np.diag(variances), (count, 1, 1))
    transition, news = np.tile(np.eye(7), (count, 1, 1)), []
    first_mean = (share[first_rows] * sunlight).sum(axis=1)
    sunlight = sunlight + model.reference_sunlight[first_rows]
    for step, row in enumerate(rows.T):
        if step % interval == 0 or step == steps:
            learned = covariance  # at the end, the true state is what counts
            if step < steps:
                seen = covariance[:, :6]
                learned = seen.mT @ np.linalg.solve(seen[:, :, :6] + fix_noise, seen)
            covariance = (covariance - learned + (covariance - learned).mT) / 2
            mode = np.column_stack([model.to_modes[row, 0], (share[row] * sunlight).sum(axis=1)])
            news.append(np.sqrt(np.abs(np.einsum("ki,kij,kj->k", mode, learned, mode))))
        if step == steps:
            break
        transition[:, :6, :6] = model.state_matrices[row]
        transition[:, :6, 6:] = model.sunlight_matrices[row] @ sunlight[:, :, None]
        covariance = transition @ covariance @ transition.mT
        if noise is not None:
            covariance[:, :6, :6] += noise(step, row)
        sunlight = (turns[row] @ sunlight[:, :, None])[:, :, 0]

    def by_interval(values: Array, padding: float) -> Array:
        padded = np.pad(values, ((0, 0), (0, -steps % interval)), constant_values=padding)
        return padded.reshape(count, -1, interval)

    problem = ModeProblem(
        growth=by_interval(np.abs(model.growth[rows[:, :-1]]), 1.0),
        prices_m_s=by_interval(model.cancel_prices_m_s[rows[:, :-1]], np.inf),
        innovations=np.array(news[1:]).T,
        last_price_m_s=_best_prices_m_s(model, rows[:, -1]),
    )
    return ModeEpisodes(problem, first_mean, news[0])


def _best_prices_m_s(model: Model, rows: Array) -> Array:
    """For cancelling a unit of the mode at these rows, at the best time within a revolution."""
    ahead = model.ahead(rows[:, None], np.arange(model.steps_per_revolution))
    growth = np.abs(model.growth[ahead])
    return (model.cancel_prices_m_s[ahead] * np.cumprod(growth, axis=1) / growth).min(axis=1)


@dataclass(frozen=True)
class DeadZone:
    """How much of the unstable mode is better left for later, as tables [fix age, row].

    After a lost fix, the age counts from when that fix was due.
    """

    edge: Array  # where it is better to wait: the edge at the next burn, shrunk back to now
    burn_now: Array  # whether this is the step at which to burn down to the edge


def dead_zone(task: Task) -> DeadZone:
    """The dead zone of a settled filter, far from any end. With no real unstable mode it is 0."""
    model, interval = task.model, task.scaled.fix_interval
    zone = DeadZone(np.zeros((interval, len(model))), np.ones((interval, len(model)), bool))
    if not has_real_unstable_mode(model):
        return zone
    # One episode for each row of the first interval: together they meet every row at every age.
    settling = _SETTLING_FIXES * interval
    first_rows, steps = model.ahead(0, np.arange(interval)), 2 * settling + len(model)
    angles = np.nan_to_num(model.sun_angles[first_rows])
    sunlight = -task.scaled.solar_pressure * np.column_stack([np.cos(angles), np.sin(angles)])
    sunlight -= model.reference_sunlight[first_rows]
    noise = unload_noise(task)
    problem = mode_episodes(task, first_rows, sunlight, steps, lambda _, row: noise[row]).problem
    edges, growth = (a.reshape(interval, -1) for a in (solve_mode(problem).edges, problem.growth))
    burn_now, later = np.isfinite(edges), np.zeros(interval)
    for step in reversed(range(steps)):
        later = edges[:, step] = np.where(
            burn_now[:, step], edges[:, step], later / growth[:, step]
        )
    for step in range(steps - settling):
        place = step % interval, model.ahead(first_rows, step)
        zone.edge[place], zone.burn_now[place] = edges[:, step], burn_now[:, step]
    return zone
