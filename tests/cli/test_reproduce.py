from pathlib import Path

import pytest

from cislunar_env.studies.paper import METRICS

# From Table II of the paper where the dead-band allows it, and otherwise from an independent SciPy
# model with located switches. The last number is the relative tolerance.
EXPECTED = {
    ("C1", 0): (3.258, 54.2, 2.887, 3.726, 0.01),
    ("C1", 10): (3.462, 41.4, 1.741, 4.679, 0.01),
    ("C1", 50): (2.619, 36.0, 2.090, 5.682, 0.01),
    ("C1", 100): (2.603, 36.6, 2.428, 6.249, 0.02),
    ("C1", 200): (2.628, 48.3, 2.531, 6.535, 0.01),
    ("E1", 0): (3.889, 49.4, 2.866, 5.154, 0.02),
    ("E1", 10): (3.842, 40.4, 1.814, 4.643, 0.02),
    ("E1", 50): (2.139, 33.8, 1.970, 4.884, 0.02),
    ("E1", 100): (2.856, 39.9, 2.602, 5.274, 0.02),
    ("E1", 200): (2.669, 46.2, 2.511, 5.452, 0.02),
}
INDEPENDENT_MEANS = [3.58, 3.41, 2.80, 2.73, 2.56, 3.69, 3.41, 2.89, 2.83, 2.61]


def test_both_tables_and_four_figures_come_out_of_the_real_environment(cislunar):
    rows = cislunar("reproduce", "--starts", 60, "--workers", 1, "--json").json
    assert [(row["orbit"], row["gamma"]) for row in rows] == list(EXPECTED)
    for row, (*expected, tolerance), mean in zip(
        rows, EXPECTED.values(), INDEPENDENT_MEANS, strict=True
    ):
        assert [row[name] for name in METRICS] == pytest.approx(expected, rel=tolerance)
        assert row["many_starts"]["delta_v_m_s"]["value"] == pytest.approx(mean, abs=0.15)
    assert len(list(Path("runs/reproduce").glob("*.png"))) == 4
