import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

from cislunar_env import InputError
from cislunar_env.agents import load_policy
from cislunar_env.baselines import FloquetLQR, LQRWeights, solve_lqr
from cislunar_env.baselines.floquet_lqr import paper_weights
from cislunar_env.control import held_thrust_gains
from cislunar_env.control.linear._riccati import state_weight
from cislunar_env.dynamics import jacobian
from cislunar_env.evaluation import evaluate
from cislunar_env.orbits import find_orbit, floquet_modes

ALL_SIX = LQRWeights(beta_r=1.5, beta_v=0.5, alpha=2.0, gamma=(30, 5, 2, 9, 4, 1))


def test_the_gain_at_phase_zero_matches_an_independent_model(halo):
    expected = [
        [8.889355, -5.960219, 5.603762, 5.464820, 0.537198, 1.137508],
        [1.998383, -0.175568, 0.441596, 0.537198, 1.281346, 0.228614],
        [2.827576, -1.162588, 1.685403, 1.137508, 0.228614, 1.389824],
    ]
    assert solve_lqr(halo.modes, LQRWeights()).gain(0.0) == pytest.approx(
        np.array(expected), abs=2e-6
    )


def test_every_kind_of_orbit_gets_a_periodic_positive_stabilising_solution(orbit_kind):
    modes = floquet_modes(orbit := find_orbit(**orbit_kind[0]))
    lqr = solve_lqr(modes, paper_weights(modes))
    riccati = lqr.riccati(np.linspace(0, orbit.period * (1 - 1e-13), 50))
    assert np.abs(riccati[-1] - riccati[0]).max() < 1e-8 * np.abs(riccati[0]).max()
    assert np.linalg.eigvalsh(riccati).min() > 0
    assert np.abs(lqr.closed_loop_multipliers).max() < 1


@pytest.mark.parametrize("name", ["C1", "E1", "NRHO"])
def test_z_s_z_is_the_simulated_cost_and_the_multipliers_are_the_closed_loops(name):
    modes = floquet_modes(orbit := find_orbit(name))
    lqr, times = solve_lqr(modes, ALL_SIX), np.linspace(0, orbit.period, 6001)
    dynamics = CubicSpline(times, jacobian(orbit.system, orbit.states(times), times))
    to_modes = CubicSpline(times, np.linalg.inv(modes.basis(times)))

    def rates(time, flat):
        z = flat[:36].reshape(6, 6)
        u, eta = -lqr.gain(time) @ z, to_modes(time) @ z
        cost = 1.5 * z[:3].T @ z[:3] + 0.5 * z[3:].T @ z[3:] + 2 * u.T @ u
        cost += eta.T @ np.diag(ALL_SIX.gamma) @ eta
        return np.append(dynamics(time) @ z + np.vstack([0 * u, u]), cost)

    start = np.append(np.eye(6), np.zeros(36))
    flow, cost = (
        solve_ivp(rates, (0, orbit.period), start, "DOP853", rtol=1e-9, atol=1e-11)
        .y[:, -1]
        .reshape(2, 6, 6)
    )
    total = sum(p.T @ cost @ p for p in (np.linalg.matrix_power(flow, n) for n in range(200)))
    assert np.abs(total - lqr.riccati(0.0)).max() < 1e-5 * np.abs(total).max()
    assert np.poly(flow) == pytest.approx(np.poly(lqr.closed_loop_multipliers).real, abs=1e-4)


@settings(max_examples=10)
@given(st.lists(st.floats(-2, 3), min_size=8, max_size=8))
def test_held_thrust_gains_are_the_limit_of_the_plain_backward_recursion(halo, exponents):
    beta_r, beta_v, *gamma = 10.0 ** np.array(exponents)
    weights, table = LQRWeights(beta_r=beta_r, beta_v=beta_v, gamma=gamma), halo.model
    q, riccati = state_weight(weights, table.to_modes), np.eye(6)
    for k in [*range(63, -1, -1)] * 80:
        a, b = table.state_matrices[k], table.control_matrices[k]
        gain = np.linalg.solve(3 * np.eye(3) + b.T @ riccati @ b, b.T @ riccati @ a)
        riccati = q[k] + (a - b @ gain).T @ riccati @ (a - b @ gain) + 3 * gain.T @ gain
    assert held_thrust_gains(halo.model, weights)[0] == pytest.approx(gain, abs=1e-6)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"gamma": (-1, 0, 0, 0, 0, 0)}, "gamma.0 .* negative"),
        ({"gamma": (1, 2)}, "six weights"),
        ({"alpha": 0}, "alpha"),
        ({"beta": 1}, "did you mean"),
    ],
)
def test_a_bad_weight_names_its_cause(settings, cause):
    with pytest.raises(InputError, match=cause):
        LQRWeights(**settings)


def test_nearly_parallel_modes_and_very_heavy_weights_still_stabilise(halo):
    state = [1.0829551779304256, 0, -0.20231744561698364, 0, -0.20102644884016102, 0]
    fold = floquet_modes(find_orbit(state=state, period=2.383491010514447))
    at_fold, heavy = (
        solve_lqr(fold, paper_weights(fold)),
        solve_lqr(halo.modes, paper_weights(halo.modes, 1e9)),
    )
    assert np.abs(at_fold.gain(0.0)).max() < 100
    assert max(np.abs(lqr.closed_loop_multipliers).max() for lqr in (at_fold, heavy)) < 1


def test_weights_that_cannot_stabilise_are_refused(halo):
    with pytest.raises(InputError, match="no stabilising LQR"):
        FloquetLQR(halo, LQRWeights(beta_r=0, beta_v=0, gamma=[0] * 6))


@pytest.mark.parametrize(
    ("task", "name", "prototype_m_s"),
    [("halo", "lqr", 3.64), ("halo", "floquet-lqr", 2.80), ("halo-ops", "floquet-lqr", 5.6)],
)
def test_costs_agree_with_an_independent_prototype(task, name, prototype_m_s):
    flown = evaluate(load_policy(name, task), task, range(128))
    assert flown.delta_v_m_s[flown.is_success].mean() == pytest.approx(prototype_m_s, rel=0.04)
