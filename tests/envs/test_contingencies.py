"""Scheduled outages, skipped burns, the causes of an end, and an engine that cannot throttle."""

import numpy as np
import pytest

from cislunar_env import InputError
from cislunar_env.agents import load_policy
from cislunar_env.dynamics import tdb_seconds
from cislunar_env.envs import StationKeepingEnv, load_task
from cislunar_env.evaluation import evaluate

pytestmark = pytest.mark.filterwarnings("ignore:.*is flown as")
BURN = [0.26, 0, 0]
ON_OFF = """
revolutions = 6
z_th_km = 0.0
insertion_position_km = 10.0
navigation_position_km = 1.0
navigation_velocity_m_s = 0.01
orbit = "C1"
[spacecraft]
mass_kg = 180.0
specific_impulse_s = 1400.0
thrust_min_n = 0.012
thrust_max_n = 0.012
"""


def fired(env, actions):
    env.reset(seed=0)
    infos = [env.step(action)[4] for action in actions]
    return np.array([info["control"].any() for info in infos]), infos


def test_an_outage_blocks_the_steps_that_begin_in_it():
    env = StationKeepingEnv("halo-ops", outage_after_days=2, outage_days=1.5)
    starts_days = np.arange(25) * env.task.step_days
    assert (fired(env, [BURN] * 25)[0] == ~((starts_days >= 2) & (starts_days < 3.5))).all()


def test_an_outage_on_a_date_blocks_the_burn_of_that_date():
    env = StationKeepingEnv("gateway", outage_date="2027-01-20", outage_days=2, corridor_km=5000)
    burns, infos = fired(env, [BURN] * 4)
    assert burns.tolist() == [True, True, False, True]
    assert 0 < infos[1]["epoch_tdb_s"] - tdb_seconds("2027-01-20") < 2 * 86400


def test_a_skipped_burn_stays_off_until_the_next_fix():
    env = StationKeepingEnv("halo-ops", skipped_burn=2)
    burns, _ = fired(env, [BURN, BURN, [0, 0, 0], *[BURN] * 8])
    assert env.task.scaled.fix_interval == 9
    assert burns.tolist() == [True, True, *[False] * 7, True, True]


def test_an_episode_that_leaves_the_corridor_in_an_outage_goes_on_as_a_recovery():
    outage = {"outage_after_days": 20, "outage_days": 14, "revolutions": 8, "u_max_m_s2": 1e-4}
    task = load_task("halo-ops", **outage)
    policy = load_policy("floquet-lqr", task)
    flown = evaluate(policy, task, range(8))
    left = flown.max_deviation_km > 300
    assert left.any() and flown.is_success.all()
    hurried = evaluate(policy, load_task(task, return_days=0.1), range(8))
    assert (hurried.ending[left] == "corridor").all()


@pytest.mark.parametrize(
    ("name", "settings", "ending"),
    [
        ("halo-ops", {}, "corridor"),
        ("gateway", {"corridor_km": 1e5}, "perilune"),
        ("halo-recovery", {}, "strayed"),
        ("nrho-ops", {"corridor_km": 1e6, "insertion_velocity_m_s": 20}, "impact"),
    ],
)
def test_an_episode_says_why_it_ended(name, settings, ending):
    task = load_task(name, **settings)
    flown = evaluate(load_policy("coast", task), task, range(16))
    assert ending in flown.ending
    assert ((flown.ending == "time limit") == flown.is_success).all()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"outage_days": 3}, "exactly one of outage_after_days and outage_date"),
        ({"outage_days": 3, "outage_date": "2027-02-01"}, "needs the ephemeris"),
        ({"outage_days": 3, "outage_date": "soon"}, "not a date"),
        ({"skipped_burn": 0}, "skipped_burn"),
    ],
)
def test_a_bad_contingency_is_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        load_task("halo-ops", **settings)


def test_an_outage_beyond_the_episode_is_pointed_out():
    with pytest.warns(UserWarning, match="outage_after_days has no effect"):
        load_task("halo-ops", outage_days=3, outage_after_days=1000)


def test_an_engine_that_cannot_throttle_fires_for_a_chosen_time(tmp_path):
    (path := tmp_path / "on_off.toml").write_text(ON_OFF)
    with pytest.warns(UserWarning, match="cannot throttle, so it fires for 10 to 18799 s"):
        task = load_task(path)
    assert task.config.burn_min_m_s == pytest.approx(10 * 0.012 / 180)
    for name in ("floquet-lqr", "mpc"):
        assert evaluate(load_policy(name, task), task, range(4)).is_success.all()
    with pytest.raises(InputError, match="too long to fly as an impulse"):
        load_task(path, burn_longest_s=86400)


def test_the_longest_burn_is_nearly_an_impulse_at_its_middle(halo, scipy_flow):
    system, state, duration = halo.system, halo.orbit.state, 0.02 * halo.orbit.period
    thrust = np.array([1e-3, 0, 0])
    coasted, held = (scipy_flow(system, state, 0, duration, u) for u in (0 * thrust, thrust))
    kicked = scipy_flow(system, state, 0, duration / 2) + np.append([0, 0, 0], thrust * duration)
    kicked = scipy_flow(system, kicked, duration / 2, duration / 2)
    assert np.linalg.norm(kicked - held) < 0.02 * np.linalg.norm(held - coasted)
