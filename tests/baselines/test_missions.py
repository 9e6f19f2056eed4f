"""The baselines in the ephemeris, with impulses, and under faults."""

import numpy as np
import pytest

from cislunar_env.agents import load_policy
from cislunar_env.baselines import MPC
from cislunar_env.baselines.floquet_lqr import paper_weights
from cislunar_env.baselines.x_axis_crossing import CrossingTuning, x_axis_crossing
from cislunar_env.control import (
    KalmanFilter,
    finite_horizon_gains,
    perilune_sensitivities,
    solve_lqr,
)
from cislunar_env.envs import load_task
from cislunar_env.evaluation import evaluate
from cislunar_env.evaluation.bounds.floor import floors_m_s
from cislunar_env.evaluation.rollout import Rollout, fly


def test_the_finite_horizon_law_is_the_papers_on_a_periodic_orbit(halo):
    weights = paper_weights(halo.modes)
    expected = solve_lqr(halo.modes, weights).gain(halo.model.times)
    miss = np.abs(finite_horizon_gains(halo.model, weights) - expected).max()
    assert miss < 0.005 * np.abs(expected).max()


@pytest.mark.parametrize(
    ("task", "name", "episodes", "most_m_s"),
    [
        ("halo-ephemeris", "floquet-lqr", 32, 5.8),
        ("halo-ephemeris", "lqg", 32, 1.5),
        ("halo-ephemeris", "mpc", 3, 1.5),
        ("halo-ephemeris", "pretrained-halo-ops", 32, 1.35),
        ("gateway", "x-axis-crossing", 128, 1.2),
        ("gateway", "tuned-lqr", 32, 1.5),
        ("gateway", "lqg", 32, 1.4),
        ("gateway", "mpc", 4, 1.4),
        ("halo-faults", "floquet-lqr", 32, 6.6),
        ("halo-faults", "mpc", 3, 2.3),
    ],
)
def test_they_hold_the_orbit_at_their_usual_cost_above_the_floor(task, name, episodes, most_m_s):
    flown = evaluate(load_policy(name, task), task, range(episodes))
    assert flown.is_success.all() and flown.delta_v_m_s.mean() < most_m_s
    assert flown.score_m_s.mean() > 0.9 * floors_m_s(load_task(task), range(4)).mean()


def test_without_phase_control_x_axis_crossing_drifts_out_along_the_orbit():
    task = load_task("gateway")
    flown, _ = fly(x_axis_crossing(task, CrossingTuning(time_share=0.0)), task, range(32))
    assert flown.is_success.mean() < 0.5


def test_the_perilune_sensitivities_predict_the_true_closest_approach():
    task = load_task("gateway", momentum_unload_m_s=0.0, solar_pressure_error=0.0)
    flight = Rollout(task, load_policy("coast", task), range(8))
    next(iter(flight))
    shift = np.abs(flight.core.true_deviations() @ perilune_sensitivities(task.model)[1, :2].T)
    shares = (shift / [task.scaled.perilune_time, task.scaled.perilune_radius]).max(axis=1)
    assert shares == pytest.approx(flight.core.episodes["perilune_share"], rel=0.03)


def test_the_filter_learns_the_thrusters_bias_and_knows_its_own_error():
    task = load_task("halo-faults")
    flight, kalman, memory = (
        Rollout(task, load_policy("floquet-lqr", task), range(64)),
        KalmanFilter(task),
        {},
    )
    for step, _ in zip(range(900), flight, strict=False):
        estimate = kalman.update(flight.observations, memory, np.full(64, step == 0))
        kalman.command(memory, flight.actions)
    errors = estimate.thruster_bias[:, 0] - flight.core.episodes["thrust_bias"]
    assert errors.std() < 0.3 * 0.05
    assert 0.6 < (errors / np.sqrt(estimate.covariance[:, 7, 7])).std() < 1.6


def test_the_mpc_keeps_further_from_the_edge_where_the_thruster_can_fail():
    """Both fly the same episodes, which would drift outwards. Only one expects outages."""
    task = load_task("halo-ops", revolutions=0.25)
    along_orbit = task.model.from_modes[16, :, 4] / np.linalg.norm(task.model.from_modes[16, :, 4])
    start = {"phase": 0.25, "deviation": 0.78 * task.scaled.corridor * along_orbit}
    usual, wary = (
        evaluate(MPC(known), task, range(4), start).corridor_share.mean()
        for known in (task, load_task(task, outages_per_year=4))
    )
    assert wary < 0.8 < usual - 0.02
