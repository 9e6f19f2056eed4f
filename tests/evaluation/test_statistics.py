import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom, binomtest

from cislunar_env.evaluation.ranking.statistics import percentile_99, success_rate


@given(st.integers(0, 500), st.integers(0, 500))
def test_the_interval_of_a_success_rate_is_scipys(won, lost):
    lost += won == 0
    expected = binomtest(won, won + lost).proportion_ci(method="wilson")
    assert success_rate(np.arange(won + lost) < won)[1:] == pytest.approx(expected, abs=1e-14)


@given(st.integers(368, 20_000))
def test_the_interval_of_a_percentile_lies_at_scipys_binomial_quantiles(count):
    low, high = binom.ppf([0.025, 0.975], count, 0.99)
    assert percentile_99(np.arange(count, dtype=float))[1:] == (low - 1, high)
