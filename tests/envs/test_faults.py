"""Impulses and faults, each alone on a spacecraft that cannot fail."""

import numpy as np
import pytest

from cislunar_env.dynamics import propagate
from cislunar_env.envs import StationKeepingEnv, load_task
from cislunar_env.envs.core import Core

STABLE = {"orbit": {"state": [0.808933, 0, 0, 0, 0.515641, 0], "period": 3.141593}}
FREE = STABLE | {"z_th_km": 0.0, "corridor_km": 1e5, "revolutions": 26}
ALONG_X = [0.26, 0.0, 0.0]


def flown(count, steps, action=(0.0, 0.0, 0.0), **settings):
    """The task, and the observations and records after each step."""
    core = Core(load_task("halo", **FREE | settings), count)
    core.reset(range(count))
    log = [(core.step(np.tile(action, (count, 1)))[0], core.episodes.copy()) for _ in range(steps)]
    return core.task, *map(np.array, zip(*log, strict=True))


def test_an_impulse_changes_the_velocity_at_once_within_its_range():
    env = StationKeepingEnv(
        "halo", actuator="impulse", z_th_km=0, burn_min_m_s=0.01, burn_max_m_s=0.1
    )
    for asked, given in ((0.009, 0.0), (0.05, 0.05), (3.0, 0.1)):
        start = env.reset(seed=0)[1]["state"]
        _, reward, _, _, info = env.step(env.task.action_from_thrust([0, asked, 0]))
        kicked = start + np.eye(6)[4] * given / env.task.system.velocity_unit_m_s
        assert -reward == pytest.approx(given, rel=1e-6)
        assert info["state"] == pytest.approx(
            propagate(env.task.system, kicked, np.pi / 64), abs=1e-10
        )


def test_an_impulse_has_errors_of_size_and_direction_and_a_fixed_one():
    errors = {
        "thrust_magnitude_error": 0.03,
        "thrust_direction_error_deg": 1.0,
        "burn_error_m_s": 1e-3,
    }
    task, _, log = flown(4000, 1, (1.0, 0, 0), actuator="impulse", burn_max_m_s=0.1, **errors)
    spread = log["control"][0].std(axis=0) * task.system.velocity_unit_m_s
    assert spread == pytest.approx(np.hypot([0.003, *[0.1 * np.radians(1)] * 2], 1e-3), rel=0.05)


def test_the_thrusters_bias_lasts_the_episode():
    task, _, log = flown(4000, 2, ALONG_X, thrust_scale_error=0.05, thrust_misalignment_deg=1.0)
    shares = log["control"] / task.control_from_action(ALONG_X)[0]
    assert np.array_equal(*shares)
    assert shares[0].std(axis=0) == pytest.approx([0.05, *[np.radians(1)] * 2], rel=0.05)


def test_outages_come_four_a_year_whatever_the_policy_and_stop_the_thruster():
    task, seen, log = flown(200, 1664, ALONG_X, outages_per_year=4.0)
    shut = ~task.gate_open(seen)
    assert np.array_equal(shut, ~task.gate_open(flown(200, 1664, outages_per_year=4.0)[1]))
    assert np.array_equal(log["thrusting"][1:], ~shut[:-1])
    edges = np.diff(shut.T.astype(int), prepend=0, append=0).ravel()
    days = (np.flatnonzero(edges < 0) - np.flatnonzero(edges > 0)) * task.step_days
    assert len(days) / 200 == pytest.approx(4, rel=0.1)
    assert np.percentile(days, [5, 50, 95]) == pytest.approx([1.1, 2, 2.9], abs=0.25)


def test_momentum_unloads_kick_once_an_interval_and_cost_no_fuel():
    task, _, log = flown(50, 276, momentum_unload_m_s=0.003)
    coasted = propagate(task.system, log["state"][:-1], task.model.durations[0])
    kicks = (log["state"][1:] - coasted)[..., 3:] * task.system.velocity_unit_m_s
    assert (np.abs(kicks).max(axis=2) > 1e-6).sum() / 50 == pytest.approx(60 / 3, rel=0.05)
    assert np.sqrt((kicks**2).sum() / (3 * 50 * 20)) == pytest.approx(0.003, rel=0.05)
    assert not log["delta_v_m_s"].any()


def test_one_fix_in_ten_is_lost_and_the_age_shows_it():
    task, seen, _ = flown(200, 450, navigation_loss=0.1, navigation_position_km=1.0)
    ages = task.fix_age(seen)[task.scaled.fix_interval - 1 :: task.scaled.fix_interval]
    assert (ages > 0).mean() == pytest.approx(0.1, abs=0.01)
    assert not (ages % task.scaled.fix_interval).any()
