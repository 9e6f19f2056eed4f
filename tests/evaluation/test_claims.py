"""Intervals are held against simulations whose true means are known."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cislunar_env.evaluation import Episodes
from cislunar_env.evaluation.ranking import claims

CHARGE = 20.0
RUNS = 600
COVERAGE = 0.93


def flown(fuel, failed):
    """A failure comes halfway."""
    fields = dict.fromkeys((field.name for field in dataclasses.fields(Episodes)), fuel)
    score = np.where(failed, fuel / 2 + CHARGE, fuel)
    return Episodes(**fields | {"score_m_s": score, "is_success": ~failed})


def true_score(fuel, rate):
    return fuel + rate * (CHARGE - fuel / 2)


def skewed_fuel(random, count):
    return random.gamma(2, 0.25, count)  # its mean is 0.5


@pytest.mark.parametrize("count", [32, 256, 2000])
@pytest.mark.parametrize("rate", [0, 0.0014, 0.01, 0.1])
def test_the_scores_interval_covers_its_true_mean(count, rate):
    random, truth = np.random.default_rng(0), true_score(0.5, rate)
    runs = (flown(skewed_fuel(random, count), random.random(count) < rate) for _ in range(RUNS))
    found = np.array([claims.score(run, CHARGE) for run in runs])
    assert np.mean((found[:, 1] <= truth) & (truth <= found[:, 2])) >= COVERAGE
    needed = 4 * np.hypot(0.35, CHARGE * rate**0.5) / count**0.5 + 4 * CHARGE / count
    assert np.mean(found[:, 2] - found[:, 1]) < 1.15 * needed, "it is not needlessly wide"


@pytest.mark.parametrize("count", [32, 256, 2000])
@pytest.mark.parametrize("rates", [(0, 0), (0.0014, 0), (0.01, 0.002), (0.1, 0.1), (0, 0.1)])
@pytest.mark.parametrize("same_luck", [False, True])
def test_the_paired_interval_covers_the_true_difference(count, rates, same_luck):
    random, covered = np.random.default_rng(0), 0
    truth = true_score(0.5, rates[0]) - true_score(0.55, rates[1])
    for _ in range(RUNS):
        fuel, luck = skewed_fuel(random, count), random.random((2, count))
        first = flown(fuel, luck[0] < rates[0])
        second = flown(fuel * random.uniform(1, 1.2, count), luck[1 - same_luck] < rates[1])
        _, low, high = claims.difference(first, second, CHARGE).whole
        covered += low <= truth <= high
    assert covered / RUNS >= COVERAGE


def test_a_difference_is_its_fuel_plus_its_failures_on_the_episodes_that_both_flew():
    fuel, places = np.linspace(1, 2, 1000), np.arange(1000)
    first, second = flown(fuel, places == 0), flown(fuel[:100] + 0.1, places[:100] < 3)
    found = claims.difference(first, second, CHARGE)
    assert found.fuel.value == pytest.approx(-0.1 * 0.97)
    assert found.whole.value == pytest.approx(found.fuel.value + found.failures.value)
    assert found[3:] == (100, 0, 2)


def test_with_no_failure_it_takes_more_episodes_to_prove_a_smaller_lead():
    def proved(count):
        fuel, never = np.linspace(1, 2, count), np.zeros(count, bool)
        return (
            claims.difference(flown(fuel, never), flown(fuel + 0.02, never), CHARGE).whole.high < 0
        )

    assert (proved(1000), proved(10_000)) == (False, True)


@settings(max_examples=200)
@given(st.lists(st.tuples(st.floats(0.01, 1e4), st.booleans()), min_size=1, max_size=8), st.data())
def test_a_policy_never_gains_by_failing_and_never_stands_below_one_that_gives_up(episodes, data):
    fuel, failed = map(np.array, zip(*episodes, strict=True))
    quits = np.array(data.draw(st.lists(st.booleans(), min_size=len(fuel), max_size=len(fuel))))
    quits &= ~failed
    own = claims.standing_of(flown(fuel, failed), CHARGE)
    quitter = claims.standing_of(flown(fuel * ~quits, failed | quits), CHARGE)
    coast = claims.standing_of(flown(0 * fuel, np.ones(len(fuel), bool)), CHARGE)
    assert own < quitter or not quits.any()
    assert own < coast or failed.all()
