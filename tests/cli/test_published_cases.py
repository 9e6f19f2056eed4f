"""Costs that others have published, flown again."""

from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are

from cislunar_env.studies import vega, zhang_wang


def test_the_closed_form_gains_solve_the_riccati_equation():
    gradient = np.random.default_rng(0).normal(0, 3, (3, 3))
    gradient += gradient.T
    a, b = np.eye(6, k=3), np.eye(6, 3, k=-3)
    a[3:, :3] = gradient
    expected = b.T @ solve_continuous_are(a, b, 10 * np.eye(6), np.eye(3))
    assert zhang_wang.frozen_gains(gradient[None])[0] == pytest.approx(expected)


@pytest.mark.long
def test_their_lqr_costs_what_zhang_and_wang_report_and_ours_cost_less(cislunar, monkeypatch):
    monkeypatch.setattr(zhang_wang, "CASES", {"halo-2": zhang_wang.CASES["halo-2"]})
    monkeypatch.setattr(zhang_wang, "_MPC_PRICES_M_S", {"mpc": zhang_wang._MPC_PRICES_M_S["mpc"]})
    given = "--study", "zhang-wang", "--episodes", 8, "--workers", 1, "--out", "out"
    theirs, *ours = cislunar("reproduce", *given, "--json").json
    assert zhang_wang.case_task("halo-2").orbit.state[[0, 2, 4]] == pytest.approx(
        [1.155, -0.137, -0.214], abs=6e-4
    )
    assert (theirs["policy"], theirs["success_rate"]) == ("published-lqr", 1)
    assert theirs["delta_v_m_s_per_year"] == pytest.approx(1.5893, rel=0.1)
    assert len(ours) == 2 and Path("out/zhang-wang.png").exists()
    for row in ours:
        assert [gap["value"] < 0 for gap in row["less_published_lqr"].values()] == [True, True]


def test_our_agent_keeps_vegas_bounds_for_less_than_their_cost(cislunar, monkeypatch):
    monkeypatch.setattr(vega, "POLICIES", ["gradient-vega"])
    (row,) = cislunar("reproduce", "--study", "vega", "--workers", 1, "--json").json
    assert row["delta_v_m_s"] < row["delta_v_summed_m_s"] < 2.92
    assert row["success_rate"] == 1 and row["max_position_km"] < 1000
    assert cislunar("reproduce", "--study", "vegas").refused("did you mean 'vega'")
