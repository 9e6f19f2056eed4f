import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from cislunar_env.agents import load_policy
from cislunar_env.control import KalmanFilter, dead_zone, forced_response
from cislunar_env.control.unstable_mode._dynamic_programme import CostToGo
from cislunar_env.control.unstable_mode.problem import (
    ModeProblem,
    least_costs_m_s,
    mode_episodes,
    solve_mode,
)
from cislunar_env.envs import load_task
from cislunar_env.envs.core import Core

MEAN_SIZE = np.sqrt(2 / np.pi)  # of a standard Gaussian


def solved(growth, news, price=3.0):
    """One step between fixes, and one price throughout."""
    column = np.reshape(growth, (1, -1, 1)).astype(float)
    problem = ModeProblem(column, 0 * column + price, np.array([news], float), np.array([price]))
    solution = solve_mode(problem)
    return solution.first.expected_m_s(np.zeros((1, 1)), np.zeros(1)).item(), solution.edges.ravel()


def test_where_nothing_grows_it_waits_and_pays_for_the_sum_of_the_news():
    news = np.linspace(1, 2, 30)
    assert solved(np.ones(30), news)[0] == pytest.approx(
        3 * MEAN_SIZE * np.hypot.reduce(news), 0.01
    )


def test_where_all_grows_at_once_it_pays_for_each_piece_of_news():
    news = np.linspace(1, 2, 30)
    assert solved(np.full(30, 1e4), news)[0] == pytest.approx(3 * MEAN_SIZE * news.sum(), rel=1e-3)


@given(st.floats(1.1, 5), st.floats(0.3, 3))
def test_two_stages_match_the_newsvendors_edge_and_a_quadrature(growth, first_news):
    cost, edges = solved([1, growth], [first_news, 1.0])
    edge = stats.norm.ppf((1 + 1 / growth) / 2) / growth
    assert edges[1] == pytest.approx(edge, rel=0.02)

    def paid(m):
        left = growth * min(m, edge)
        later = left * (2 * stats.norm.cdf(left) - 1) + 2 * stats.norm.pdf(left)
        return 2 * stats.norm.pdf(m, scale=first_news) * (max(m - edge, 0) + later)

    assert cost == pytest.approx(3 * integrate.quad(paid, 0, 30, points=[edge])[0], rel=5e-3)


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_its_own_dead_zone_costs_what_it_says_and_no_other_width_is_cheaper(seed):
    random = np.random.default_rng(seed)
    growth, prices = random.uniform(1, 1.3, (1, 20, 3)), random.uniform(1, 2, (1, 20, 3))
    news = random.uniform(0.5, 1.5, (1, 20))
    solution = solve_mode(ModeProblem(growth, prices, news, np.array([1.5])))
    draws = random.normal(size=(20, 20_000))

    def simulated(width):
        m, cost = np.zeros(draws.shape[1]), 0.0
        for fix, step in np.ndindex(20, 3):
            edge = width * solution.edges[0, fix, step]
            cost += prices[0, fix, step] * np.maximum(np.abs(m) - edge, 0).mean()
            m = m.clip(-edge, edge) * growth[0, fix, step] + (step == 2) * news[0, fix] * draws[fix]
        return cost + 1.5 * np.abs(m).mean()

    said = solution.first.expected_m_s(np.zeros((1, 1)), np.zeros(1)).item()
    assert simulated(1) == pytest.approx(said, rel=0.012)
    assert simulated(1) < min(simulated(0.5), simulated(2))


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_with_no_smallest_burn_the_two_programmes_agree(seed):
    random = np.random.default_rng(seed)
    growth, prices = random.uniform(1, 1.3, (1, 30, 3)), random.uniform(1, 2, (1, 30, 3))
    problem = ModeProblem(growth, prices, random.uniform(0.5, 1.5, (1, 30)), np.array([1.5]))
    convex = solve_mode(problem).first.expected_m_s(np.ones((1, 1)), np.array([4.0]))
    assert least_costs_m_s(problem, 0 * prices, [1.0], [4.0]) == pytest.approx(convex[0], rel=5e-3)


@pytest.mark.parametrize(("growth", "smallest"), [(2.2, 5.0), (1.3, 2.0)])
def test_with_a_smallest_burn_it_costs_what_the_best_simulated_threshold_does(growth, smallest):
    ones = np.ones((1, 60, 1))
    problem = ModeProblem(growth * ones, ones, ones[:, :, 0], np.ones(1))
    said = least_costs_m_s(problem, smallest * ones, [0.0], [0.0]).item()
    draws = np.random.default_rng(0).normal(size=(60, 8000))

    def simulated(threshold, left):
        m, cost = np.zeros(draws.shape[1]), 0.0
        for draw in draws:
            burn = np.where(m > threshold, np.maximum(m - left, smallest), 0)
            m, cost = np.abs(growth * np.maximum(m - burn, 0) + draw), cost + burn.mean()
        return cost + m.mean()

    thresholds = smallest * np.linspace(0.5, 1.4, 10)
    best = min(simulated(threshold, left) for threshold in thresholds for left in (0, 0.4, 0.8))
    assert 0.975 * best < said < 1.003 * best
    assert said > 1.05 * least_costs_m_s(problem, 0 * ones, [0.0], [0.0]).item()


def test_the_news_is_as_large_as_a_real_filter_finds_it():
    task = load_task("halo-ops", thrust_magnitude_error=0, thrust_direction_error_deg=0)
    model, forced, kalman, memory = task.model, forced_response(task), KalmanFilter(task), {}
    core, lqr = Core(task, 1000), load_policy("floquet-lqr", task)
    seen = core.reset(range(1000), {"phase": 0.0})
    posed = mode_episodes(task, model.node(seen), task.srp(seen), 200).problem
    for step in range(91):
        known = kalman.update(seen, memory, np.full(1000, step == 0))
        free = np.einsum("kij,kj->ki", forced[known.nodes], known.srp)
        mode = (known.deviations - free) @ model.to_modes[step % 64, 0]
        if step < 90:
            kalman.command(memory, actions := lqr.predict(seen)[0])
            burn = task.control_from_action(actions) @ model.control_matrices[step % 64].T
            expected = model.growth[0] * mode + burn @ model.to_modes[(step + 1) % 64, 0]
            seen = core.step(actions.astype(float))[0]
    assert np.std(mode - expected) == pytest.approx(posed.innovations[:, 9].mean(), rel=0.07)


def test_the_dead_zone_widens_with_the_noise_and_needs_a_real_unstable_mode():
    errors = {
        "navigation_position_km": 2,
        "navigation_velocity_m_s": 0.02,
        "solar_pressure_m_s2": 0,
    }
    usual, noisy = (
        dead_zone(load_task("halo-ops", **e)).edge for e in ({"solar_pressure_m_s2": 0}, errors)
    )
    assert usual.min() > 0 and noisy == pytest.approx(2 * usual, rel=0.02)
    quadruplet = {"state": [0.926472, 0, 0.304126, 0, 0.082353, 0], "period": 2.210923}
    quadruplet["secondary_radius_km"] = 0
    assert not dead_zone(load_task("halo-ops", orbit=quadruplet)).edge.any()


def test_a_mode_far_beyond_its_spread_costs_its_size_with_no_overflow():
    cost = CostToGo(np.zeros(1), np.zeros((1, 1)), np.ones((1, 1)))
    with np.errstate(over="raise"):
        assert cost.expected_m_s(np.array([[1e140]]), np.zeros(1)).item() == 1e140
