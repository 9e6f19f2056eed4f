"""The published results follow the protocol, and today's code gives their yardsticks."""

import json

import pytest

from cislunar_env import InputError
from cislunar_env.data.leaderboard import published_text
from cislunar_env.data.suite_entry import published_files
from cislunar_env.envs import load_task
from cislunar_env.suite import published_leaderboard, published_results, references
from cislunar_env.suite.protocol import SUITE_TASKS, Rules
from cislunar_env.suite.study import Suite
from cislunar_env.suite.yardsticks import yardsticks


def name_of(results):
    return f"{results['algorithms'][0]['name']}-{results['steps']}"


@pytest.mark.parametrize("results", references.published(), ids=name_of)
def test_an_entry_has_every_run_within_its_budget_and_its_recipe_still_enters(results):
    (algorithm,) = results["algorithms"]
    runs, least_m_s = algorithm["runs"], {t["name"]: t["least_cost_m_s"] for t in results["tasks"]}
    assert [(r["task"], r["seed"]) for r in runs] == [(t, s) for t in SUITE_TASKS for s in range(5)]
    for run in runs:
        assert (
            0.9 * results["steps"] <= run["steps"] == run["curve"][-1]["steps"] <= results["steps"]
        )
        assert run["efficiency"] == pytest.approx(least_m_s[run["task"]] / run["score_m_s"], 1e-3)
    assert results["tasks"] == references.published()[0]["tasks"]
    rules = Rules(results["steps"], division=results["division"])
    ((_, (recipe,)),), *_ = Suite.of([algorithm["name"]], ["halo"], rules).identity()
    spare = 100 if recipe["algorithm"] == "learned-model" else 0  # its batches vary in size
    assert 0 <= recipe["total_steps"] - runs[0]["steps"] <= spare


@pytest.mark.long
def test_the_published_yardsticks_are_those_of_todays_code():
    task = load_task("nrho-ops")
    stored, found = references.published_yardsticks(task, Rules()), yardsticks(task, Rules())
    assert found["least_cost_m_s"] == pytest.approx(stored["least_cost_m_s"], rel=1e-3)
    for name, own in stored["baselines"].items():
        assert found["baselines"][name] == pytest.approx(own, rel=0.03)


def test_only_the_protocols_own_tasks_and_episodes_meet_the_published_results():
    assert references.is_comparable(load_task("halo"), Rules(steps=7, seeds=1))
    assert not references.is_comparable(load_task("halo", corridor_km=900), Rules())
    assert not references.is_comparable(load_task("halo"), Rules(episodes=8))
    assert not references.is_comparable(load_task("halo"), Rules(is_tuning=True))


def test_an_entry_is_published_only_if_it_follows_the_whole_protocol():
    results = references.published()[0]
    results = results | {"task_settings": [load_task(name).config.plain() for name in SUITE_TASKS]}
    (text,) = published_files(results).values()
    assert json.loads(text) == references.published()[0]
    with pytest.raises(InputError, match="default tasks, seeds and episodes"):
        published_files(results | {"seeds": 3})


def test_a_users_changes_to_the_published_results_stay_their_own():
    published_results()[0]["algorithms"].clear()
    assert published_results()[0]["algorithms"]


def test_only_a_whole_leaderboard_on_the_published_seeds_is_published():
    board = published_leaderboard()
    assert json.loads(published_text(board)) == board
    for change in ({"published": False}, {"tasks": {"halo": board["tasks"]["halo"]}}):
        with pytest.raises(InputError, match="every task"):
            published_text(board | change)
