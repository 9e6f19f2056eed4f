"""The one sentence that opens a report claims only what its interval supports."""

import pytest

from cislunar_env.reports.findings import headline


def summary(rows, distinct=True):
    policies = [
        {"name": name, "score_m_s": {"value": score}, "success_rate": {"value": rate}}
        for name, score, rate in rows
    ]
    gap = {"value": rows[0][1] - rows[-1][1], "low": None, "high": None}
    pair = {"first": "a", "second": "b", "difference_m_s": gap, "distinct": distinct}
    return {"episodes": 64, "policies": policies, "pairs": [pair]}


@pytest.mark.parametrize(
    ("rows", "distinct", "expected"),
    [
        ([("a", 1, 1), ("b", 1.5, 0.9)], True, "at 100.0% success, and beats b by 0.500 m/s."),
        ([("a", 1, 1), ("b", 1.5, 0.9)], False, "too few to tell it from b."),
        ([("a", 30, 1), ("b", 20, 0)], True, "although b has a lower score"),
        ([("a", 20, 0), ("b", 20, 0)], False, "No policy succeeded in any of the 64 episodes."),
        ([("a", 2, 0.5)], True, "a scores 2.000 m/s at 50.0% success."),
    ],
)
def test_a_win_is_claimed_only_where_the_pair_is_distinct(rows, distinct, expected):
    sentence = headline(summary(rows, distinct))
    assert expected in sentence
    assert ("beats" in sentence) == ("beats" in expected)
