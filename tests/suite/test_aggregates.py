import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import mannwhitneyu, trim_mean

from cislunar_env.suite import aggregates

LEVELS = np.array([0.1, 0.2, 0.35, 0.5, 0.6, 0.8])[:, None]


def steady(random, shape):
    return LEVELS + random.normal(0, 0.05, shape)


def skewed(random, shape):
    return LEVELS * random.beta(5, 1.5, shape)


def sometimes_failing(random, shape):
    return np.where(random.random(shape) < 0.2, 0.02, steady(random, shape))


@given(st.integers(0, 99), st.integers(1, 6), st.integers(1, 7))
def test_the_aggregates_are_scipys(seed, tasks, seeds):
    first, second = np.random.default_rng(seed).integers(9, size=(2, tasks, seeds)) / 9
    assert aggregates.interquartile_mean(first) == pytest.approx(trim_mean(first, 0.25, axis=None))
    wins = mannwhitneyu(first, second, axis=1).statistic / seeds**2
    assert aggregates.chance_of_improvement(first, second) == pytest.approx(wins.mean())


@pytest.mark.parametrize("runs", [steady, skewed, sometimes_failing])
@pytest.mark.parametrize("aggregate", ["interquartile_mean", "chance_of_improvement"])
def test_an_interval_covers_the_truth_in_at_least_94_of_100_simulated_suites(runs, aggregate):
    random, function = np.random.default_rng(1), getattr(aggregates, aggregate)
    handicaps = [0.0] if aggregate == "interquartile_mean" else [0.0, 0.03]

    def suite(seeds):
        return [runs(random, (6, seeds)) - handicap for handicap in handicaps]

    truth = np.mean([function(*suite(500)) for _ in range(8)])
    intervals = [aggregates.with_interval(function, *suite(5)) for _ in range(300)]
    covered = np.mean([low <= truth <= high for _, low, high in intervals])
    assert covered >= 0.94
    spread = np.std([value for value, _, _ in intervals])
    assert np.mean([high - low for _, low, high in intervals]) < 7 * spread, "and is not idly wide"


def test_two_seeds_give_no_interval():
    found = aggregates.with_interval(aggregates.interquartile_mean, np.ones((6, 2)))
    assert found == (1.0, None, None)


@pytest.mark.parametrize(("tasks", "seeds", "is_proof"), [(1, 3, False), (6, 5, True)])
def test_winning_every_pair_of_runs_proves_an_improvement_only_if_they_are_many(
    tasks, seeds, is_proof
):
    worse = np.random.default_rng(0).random((tasks, seeds))
    found = aggregates.improvement(worse + 1, worse)
    assert found.value == found.high == 1 > found.low
    assert (found.low > 0.5) == is_proof == (1 / math.comb(2 * seeds, seeds) ** tasks < 0.025)
