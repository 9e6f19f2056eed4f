from pathlib import Path

import numpy as np
import pytest

from cislunar_env.dynamics import time_from_true_anomaly
from cislunar_env.envs import load_task
from cislunar_env.studies import paper
from cislunar_env.studies.fitted_clock import ThrustRecord
from cislunar_env.studies.paper import METRICS

# Tables II and III of the paper: delta-v, active time, peak deviation and peak thrust.
PUBLISHED = {
    ("C1", 0): (3.258, 54.2, 2.887, 3.726),
    ("C1", 10): (3.462, 41.4, 1.741, 4.679),
    ("C1", 50): (2.619, 36.0, 2.090, 5.682),
    ("C1", 100): (2.355, 31.2, 2.424, 6.252),
    ("C1", 200): (2.628, 48.3, 2.531, 6.535),
    ("E1", 0): (3.224, 41.9, 2.866, 5.159),
    ("E1", 10): (5.308, 46.8, 1.813, 4.087),
    ("E1", 50): (2.815, 27.5, 2.207, 4.882),
    ("E1", 100): (2.597, 25.9, 2.480, 5.280),
    ("E1", 200): (2.042, 29.3, 2.527, 5.471),
}
# From an independent SciPy model with located switches: the totals of the one case of C1 that the
# dead-band moves away from the paper's, and the mean delta-v over many starts.
INDEPENDENT_TOTALS = {("C1", 100): (2.603, 36.6)}
INDEPENDENT_MEANS = {("C1", 0): 3.58, ("C1", 100): 2.73, ("E1", 0): 3.69, ("E1", 100): 2.83}


@pytest.mark.long
def test_all_ten_cases_and_four_figures_come_out_of_the_real_environment(cislunar):
    rows = cislunar("reproduce", "--starts", 60, "--workers", 1, "--json").json
    rows = {(row["orbit"], row["gamma"]): row for row in rows}
    assert list(rows) == list(PUBLISHED)
    for case, row in rows.items():
        ours, published = [row[name] for name in METRICS], PUBLISHED[case]
        assert ours[2:] == pytest.approx(published[2:], rel=0.005), case
        if case[0] == "C1":
            assert "fitted_clock" not in row
            assert ours[:2] == pytest.approx(INDEPENDENT_TOTALS.get(case, published[:2]), rel=0.01)
        else:
            clock = row["fitted_clock"]
            totals = clock["delta_v_m_s"], clock["active_percent"]
            assert totals == pytest.approx(published[:2], rel=0.03), case
            assert clock["is_fitted_row"] == (totals[0] == pytest.approx(published[0], rel=1e-9))
    assert rows["E1", 0]["delta_v_m_s"] > 1.15 * PUBLISHED["E1", 0][0], "the true total stays"
    for case, mean in INDEPENDENT_MEANS.items():
        assert rows[case]["many_starts"]["delta_v_m_s"]["value"] == pytest.approx(mean, abs=0.15)
    assert len(list(Path("runs/reproduce").glob("*.png"))) == 4


@pytest.mark.long
def test_the_elliptic_orbit_from_the_other_side_agrees_with_the_independent_model(monkeypatch):
    monkeypatch.setitem(paper.ORBITS, "E1", paper.ORBITS["E1"]._replace(start=1e-7))
    for gamma, expected in {
        0: (3.889, 49.4, 2.866, 5.154),
        100: (2.856, 39.9, 2.602, 5.274),
    }.items():
        assert list(paper.paper_run("E1", gamma)[0].values()) == pytest.approx(expected, rel=0.02)


def test_keplers_constant_gives_the_true_totals_and_a_fit_finds_its_constant_again():
    system, anomalies = load_task("halo-elliptic").system, np.linspace(0, 6 * np.pi, 3001)
    thrust_m_s2 = 1e-6 * (np.cos(anomalies[:-1]) < -0.5)
    record = ThrustRecord(anomalies, thrust_m_s2, system.eccentricity, system.time_unit_s)
    durations_s = (
        np.diff(time_from_true_anomaly(anomalies, system.eccentricity)) * system.time_unit_s
    )
    true = record.totals(record.keplers_constant)
    assert true["delta_v_m_s"] == pytest.approx(thrust_m_s2 @ durations_s)
    assert true["active_percent"] == pytest.approx(
        100 * durations_s @ (thrust_m_s2 > 0) / durations_s.sum()
    )
    assert record.fitted_constant(record.totals(0.6)["delta_v_m_s"]) == pytest.approx(0.6)
