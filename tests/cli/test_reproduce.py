from pathlib import Path

import pytest

from cislunar_env.studies import paper
from cislunar_env.studies.paper import METRICS

# From Table II of the paper where the dead-band allows it, and otherwise from an independent SciPy
# model with located switches. The last number is the relative tolerance. Each of the command's
# ten cases takes ten seconds, so these are the four that its figures show.
EXPECTED = {
    ("C1", 0): (3.258, 54.2, 2.887, 3.726, 0.01),
    ("C1", 100): (2.603, 36.6, 2.428, 6.249, 0.02),
    ("E1", 0): (3.889, 49.4, 2.866, 5.154, 0.02),
    ("E1", 100): (2.856, 39.9, 2.602, 5.274, 0.02),
}
INDEPENDENT_MEANS = [3.58, 2.73, 3.69, 2.83]


def test_both_tables_and_four_figures_come_out_of_the_real_environment(cislunar, monkeypatch):
    monkeypatch.setattr(paper, "CASES", list(EXPECTED))
    rows = cislunar("reproduce", "--starts", 60, "--workers", 1, "--json").json
    assert [(row["orbit"], row["gamma"]) for row in rows] == list(EXPECTED)
    for row, (*expected, tolerance), mean in zip(
        rows, EXPECTED.values(), INDEPENDENT_MEANS, strict=True
    ):
        assert [row[name] for name in METRICS] == pytest.approx(expected, rel=tolerance)
        assert row["many_starts"]["delta_v_m_s"]["value"] == pytest.approx(mean, abs=0.15)
    assert len(list(Path("runs/reproduce").glob("*.png"))) == 4
