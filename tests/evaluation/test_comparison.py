import dataclasses

import gymnasium
import numpy as np
import pytest
from scipy import stats

from cislunar_env import InputError
from cislunar_env.agents import load_policy
from cislunar_env.envs import load_task
from cislunar_env.evaluation import Controller, Episodes, evaluate, statistics
from cislunar_env.evaluation.comparison import Comparison, Entrant, summarise


def made_up(costs, failures=()):
    ones = np.ones(len(costs))
    fields = {field.name: ones for field in dataclasses.fields(Episodes)}
    won = ~np.isin(np.arange(len(costs)), failures)
    return Episodes(**fields | {"delta_v_m_s": np.array(costs, float), "is_success": won})


def summary_of(task, episodes, recipe=None):
    entrants = [Entrant(name, None, "made up", recipe, i) for i, name in enumerate(episodes)]
    return summarise(
        Comparison(task, range(100), entrants, episodes, {}, next(iter(episodes)), None)
    )


def test_dying_early_never_looks_cheap(halo):
    base = np.linspace(1, 3, 100)
    episodes = {
        "reference": made_up(base),
        "dies": made_up(np.where(np.arange(100) < 6, 0.0, 1.0), range(6)),
        "better": made_up(base - 0.5, range(5)),
        "hopeless": made_up(0 * base, range(100)),
    }
    rows = {row["name"]: row for row in summary_of(halo, episodes)["policies"]}
    assert [(name, row["rank"]) for name, row in rows.items()] == [
        ("better", 1),
        ("reference", 2),
        ("dies", None),
        ("hopeless", None),
    ]
    assert rows["dies"]["delta_v_m_s"]["value"] == 1
    assert rows["hopeless"]["delta_v_m_s"] is None
    assert list(rows["better"]["difference_m_s"].values()) == pytest.approx([-0.5] * 3)
    assert rows["better"]["paired_episodes"] == 95


def test_runs_of_one_recipe_get_an_interquartile_mean_that_ignores_outliers(halo):
    runs = {f"seed{i}": made_up([cost] * 100) for i, cost in enumerate([0.1, 1, 2, 3, 50])}
    (recipe,) = summary_of(halo, runs, recipe="same")["recipes"]
    assert (
        recipe["delta_v_m_s"]["low"]
        < recipe["delta_v_m_s"]["value"]
        == 2
        < recipe["delta_v_m_s"]["high"]
    )
    assert recipe["training_seeds"] == [0, 1, 2, 3, 4]


def test_intervals_agree_with_theory():
    values = np.random.default_rng(0).normal(3, 1, 400)
    assert statistics.mean(values)[1:] == pytest.approx(
        stats.norm.interval(0.95, values.mean(), stats.sem(values)), abs=0.01
    )
    assert statistics.success_rate(np.ones(100, bool)) == pytest.approx(
        (1, 100 / (100 + 1.96**2), 1), abs=1e-4
    )


def test_evaluation_equals_a_plain_gymnasium_loop_with_the_aids_off():
    policy, env = load_policy("lqr", "halo"), gymnasium.make("cislunar/Halo-v0")
    flown = evaluate(policy, load_task("halo", wide_starts=1.0, shaping=1.0), range(60))
    assert not flown.is_success.all()
    for seed in (0, int(flown.is_success.argmin())):
        observation, info = env.reset(seed=seed)
        while "is_success" not in info:
            observation, *_, info = env.step(policy.predict(observation)[0])
        for name in (
            "is_success",
            "delta_v_m_s",
            "active_fraction",
            "max_deviation_km",
            "max_thrust_m_s2",
        ):
            assert getattr(flown, name)[seed] == info[name]


def test_a_controller_in_physical_units_can_restate_the_lqr(halo):
    lqr, system, calls = load_policy("floquet-lqr", halo), halo.system, []

    def restated(craft):
        calls.append(craft.memory.setdefault("steps", []))
        craft.memory["steps"].append(craft.phase)
        z = np.append(
            craft.position_error_m / (1e3 * system.length_unit_km),
            craft.velocity_error_m_s / system.velocity_unit_m_s,
        )
        return -lqr.solution.gain(craft.phase * np.pi) @ z * system.acceleration_unit_m_s2

    short = load_task(halo, revolutions=3)
    ours, theirs = (
        evaluate(policy, short, [0, 1]) for policy in (Controller(restated, short), lqr)
    )
    assert ours.delta_v_m_s == pytest.approx(theirs.delta_v_m_s, rel=1e-4)
    assert len(calls[0]) == len(calls[1]) == 192


@pytest.mark.parametrize("thrust", [None, 1e-6, [0, 0], [np.nan, 0, 0]])
def test_a_controllers_bad_thrust_is_named(halo, thrust):
    with pytest.raises(InputError, match="controller"):
        evaluate(Controller(lambda craft: thrust, halo), halo, range(3))
