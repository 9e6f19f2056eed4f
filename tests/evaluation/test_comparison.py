import dataclasses

import gymnasium
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from cislunar_env import InputError
from cislunar_env.agents import load_policy
from cislunar_env.baselines import SafetyFilter
from cislunar_env.envs import load_task
from cislunar_env.evaluation import Controller, Episodes, evaluate
from cislunar_env.evaluation.ranking import statistics
from cislunar_env.evaluation.ranking.comparison import Comparison, Entrant
from cislunar_env.evaluation.ranking.summary import summarise
from cislunar_env.reports.tables import tables


def made_up(costs, failures=()):
    ones = np.ones(len(costs))
    fields = {field.name: ones for field in dataclasses.fields(Episodes)}
    won = ~np.isin(np.arange(len(costs)), failures)
    costs = {"delta_v_m_s": np.array(costs, float), "score_m_s": costs + 20.0 * ~won}
    return Episodes(**fields | costs | {"is_success": won})


def summary_of(task, episodes, recipe=None):
    entrants = [Entrant(name, None, "made up", recipe, i) for i, name in enumerate(episodes)]
    reference = next(iter(episodes))
    return summarise(Comparison(task, range(100), entrants, episodes, {}, {}, reference))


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
        ("reference", 1),
        ("dies", 2),
        ("better", 3),
        ("hopeless", 4),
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
    assert (recipe["score_m_s"]["value"], recipe["score_range_m_s"]) == (
        2,
        pytest.approx([0.1, 50]),
    )
    assert recipe["training_seeds"] == [0, 1, 2, 3, 4]


def test_every_two_policies_are_paired_and_the_table_marks_those_too_close_to_tell(halo):
    random = np.random.default_rng(0)
    luck = random.uniform(1, 5, 100)
    noise = random.normal(0, 0.1, 100)
    costs = {"a": luck, "b": luck + 1, "c": luck + 1.5 + noise - noise.mean(), "d": luck + 1}
    summary = summary_of(halo, {name: made_up(cost) for name, cost in costs.items()})
    pairs = {pair["first"] + pair["second"]: pair for pair in summary["pairs"]}
    assert [name for name, pair in pairs.items() if pair["distinct"]] == ["ab", "ad", "ac"]
    assert len(pairs) == 6
    expected = stats.ttest_rel(costs["b"], costs["c"]).confidence_interval()
    assert list(pairs["bc"]["fuel_m_s"].values()) == pytest.approx([-0.5, *expected])
    ranking = tables(summary | {"overrides": {}})[0]
    assert [row[0] for row in ranking.rows] == ["1", "2", "2=", "4="]
    unseen = 20 * (1 - 0.025 ** (1 / 100))  # the failures that 100 episodes may miss
    assert ranking.rows[1][4] == f"+1.000\n[+{1 - unseen:.3f}, +{1 + unseen:.3f}]"


def test_a_policy_that_gives_up_ranks_below_one_that_spends_more_than_the_charge(halo):
    episodes = {
        "gives up": made_up(np.zeros(100), range(100)),
        "wasteful": made_up(np.full(100, 500.0)),
        "wasteful, and quits": made_up(np.where(np.arange(100) < 50, 0, 500.0), range(50)),
        "costly": made_up(np.full(100, 25.0)),
        "thrifty": made_up(np.ones(100), [0]),
    }
    summary = summary_of(halo, episodes)
    order = ["thrifty", "costly", "wasteful", "wasteful, and quits", "gives up"]
    assert [row["name"] for row in summary["policies"]] == order
    assert [row["score_m_s"]["value"] for row in summary["policies"]] == [1.2, 25, 500, 260, 20]
    assert "failing gains no rank" in tables(summary | {"overrides": {}})[0].note


TRAINING_OUTCOMES = {
    "gaussian": lambda random, size: random.normal(size=size),
    "skewed": lambda random, size: random.lognormal(size=size),
    "flat": lambda random, size: random.random(size),
    "some runs fail": lambda random, size: (
        random.normal(1, 0.1, size) + 20 * (random.random(size) < 0.1)
    ),
}


@pytest.mark.parametrize("outcome", TRAINING_OUTCOMES.values(), ids=TRAINING_OUTCOMES)
def test_the_interval_across_training_seeds_covers_95_percent_or_is_withheld(outcome):
    random = np.random.default_rng(0)
    truth = stats.trim_mean(outcome(random, 1_000_000), 0.25)
    for runs in (2, 3):
        assert statistics.interquartile_mean(outcome(random, runs))[1:] == (None, None)
    for runs in (4, 5, 10):
        found = [statistics.interquartile_mean(row) for row in outcome(random, (800, runs))]
        assert 0.95 <= np.mean([low <= truth <= high for _, low, high in found]) < 1


@pytest.mark.parametrize("episodes", [3, 8, 64])
def test_the_intervals_over_episodes_cover_95_percent(episodes):
    below = np.random.default_rng(0).normal(5, 0.3, (2000, episodes))
    above = 2 * below + np.random.default_rng(1).normal(0, 1, below.shape)
    for truth, found in (
        (10, map(statistics.mean, above)),
        (2, map(statistics.ratio_of_means, above, below)),
    ):
        assert np.mean([low <= truth <= high for _, low, high in found]) == pytest.approx(
            0.95, abs=0.015
        )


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
        over = [False]
        while not any(over):
            observation, _, *over, info = env.step(policy.predict(observation)[0])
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
    with pytest.raises(
        InputError, match="controller must return|NaN or infinity at step 1 of seed 0"
    ):
        evaluate(Controller(lambda craft: thrust, halo), halo, range(3))


def test_a_mean_over_runs_never_puts_a_wasteful_survivor_behind_giving_up(halo):
    runs = {f"seed{i}": made_up([cost] * 100) for i, cost in enumerate([1, 137, 137])}
    (recipe,) = summary_of(halo, runs, recipe="same")["recipes"]
    assert recipe["ranking_score_m_s"]["value"] == pytest.approx(41 / 3)
    assert recipe["ranking_score_range_m_s"] == [1, 20]
    assert recipe["score_m_s"]["value"] == pytest.approx(275 / 3), "it keeps its meaning"


@given(st.lists(st.tuples(st.floats(0, 200), st.floats(0, 1)), min_size=2, max_size=4))
def test_the_ranking_score_never_contradicts_the_ranking(halo, policies):
    episodes = {
        str(i): dataclasses.replace(
            made_up(np.linspace(0, cost, 100), range(round(100 * failing))), failure_charge_m_s=20.0
        )
        for i, (cost, failing) in enumerate(policies)
    }
    rows = summary_of(halo, episodes)["policies"]
    offered = [episodes[row["name"]].ranking_score_m_s for row in rows]
    assert offered == pytest.approx([row["ranking_score_m_s"]["value"] for row in rows])
    assert np.diff(offered).min() > -1e-9 and max(offered) <= 20


def test_evaluate_offers_the_rankings_score():
    guarded = SafetyFilter(load_policy("coast", "halo-ops"), "halo-ops")
    wasteful = evaluate(guarded, "halo-ops", range(2))
    assert wasteful.is_success.all() and wasteful.score_m_s.min() > 50
    assert wasteful.ranking_score_m_s == wasteful.first(1).ranking_score_m_s == 20
    thrifty = evaluate(load_policy("lqg", "halo-ops"), "halo-ops", range(2))
    assert thrifty.ranking_score_m_s == thrifty.score_m_s.mean() < 2
