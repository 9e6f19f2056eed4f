"""The baselines on tasks that no tuning has met."""

import logging
from pathlib import Path

import pytest

from cislunar_env.agents import load_policy
from cislunar_env.baselines import MPC, _brief_tuning
from cislunar_env.envs import load_task
from cislunar_env.evaluation import evaluate

from .random_tasks import random_task

pytestmark = pytest.mark.filterwarnings("ignore:navigation_interval_days")


def held(policy, task, episodes):
    return int(evaluate(policy, task, range(episodes)).is_success.sum())


def test_with_two_impulses_a_revolution_the_mpc_must_plan_about_its_burns():
    task = load_task(
        {"orbit": {"family": "L2-halo-south", "jacobi": 3.1473}},
        revolutions=25,
        steps_per_revolution=2,
        thruster={"actuator": "impulse", "burn_max_m_s": 2.2, "z_th_km": 0},
        corridor={"corridor_km": 2000, "deviation_norm": "position"},
        start={"insertion_position_km": 10, "insertion_velocity_m_s": 0.01},
        navigation={"navigation_position_km": 1, "navigation_velocity_m_s": 0.01},
        thrust_magnitude_error=0.02,
    )
    assert held(MPC(task), task, 8) == 8
    assert held(MPC(task, about_burns=False), task, 8) <= 2


@pytest.mark.long
@pytest.mark.parametrize("seed", [2, 3, 5, 8, 10, 11, 12, 19, 21, 23, 30, 34, 37, 38, 49, 52])
def test_the_mpc_holds_a_random_task_as_often_as_the_lqg(seed):
    task, episodes = random_task(seed), 8
    by_mpc = held(MPC(task), task, episodes)
    assert by_mpc == episodes or by_mpc >= held(load_policy("lqg", task), task, episodes)


@pytest.mark.long
def test_a_brief_tuning_shows_its_progress_and_is_kept(caplog, monkeypatch):
    task = load_task("halo", revolutions=1.5, steps_per_revolution=14)
    with caplog.at_level(logging.WARNING):
        first = evaluate(load_policy("tuned-lqr", task), task, range(2))
    assert "generation 1 of 6" in caplog.text
    _brief_tuning.brief_tuning.cache_clear()  # as in another process
    monkeypatch.setattr(_brief_tuning, "tune", None)
    again = evaluate(load_policy("tuned-lqr", task), task, range(2))
    assert again.score_m_s.tolist() == first.score_m_s.tolist()


@pytest.mark.long
def test_a_default_agent_that_does_not_fit_is_left_out_with_a_note(cislunar):
    Path("mine.toml").write_text(
        'orbit = "C1"\nrevolutions = 1\nsteps_per_revolution = 8\nactuator = "impulse"\n'
        "burn_max_m_s = 20\nz_th_km = 0\ndrift_min_km = 400\n"
    )
    done = cislunar("compare", "--task", "mine.toml", "--episodes", 2, "--workers", 1, "--json")
    assert "pretrained is left out of mine" in done.err
    assert "floquet-lqr" in [row["name"] for row in done.json["policies"]]


def test_no_floor_is_given_where_failing_costs_less(cislunar):
    changes = "revolutions=3", "steps_per_revolution=8", "navigation_loss=0.9"
    options = [word for change in changes for word in ("--set", change)]
    results = cislunar("compare", "lqr", "--task", "halo-ops", *options, "--episodes", 16, "--json")
    assert results.json.get("floor_m_s") is None
    assert any("no floor" in notice for notice in results.json["notices"])
