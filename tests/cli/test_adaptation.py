"""`cislunar adaptation` sets policies beside the MPC that is told each draw."""

from pathlib import Path

import pytest

from cislunar_env.studies.adaptation import swept_values

SMALL = "--episodes", 3, "--sweep-episodes", 2, "--workers", 1, "--set", "revolutions=4", "--json"


def test_a_sweep_goes_on_to_twice_the_range():
    assert swept_values("navigation_position_km", (0.25, 4))[::6] == pytest.approx([0.125, 8])
    assert swept_values("thrust_scale", (0.8, 1.2))[::6] == pytest.approx([0.6, 1.4])


def test_it_flies_the_episodes_of_compare_and_fuel_rises_with_the_error(cislunar):
    task = "--task", "halo-ops", "--set", "navigation_position_km=[0.25,4]"
    results = cislunar("adaptation", "mpc", *task, *SMALL, "--out", "out").json
    rows = {row["name"]: row for row in results["policies"]}
    assert list(rows) == ["fixed mpc", "mpc", "told mpc"]
    options = *task, *SMALL[:2], *SMALL[4:], "--no-optimum"
    compared = {row["name"]: row for row in cislunar("compare", "mpc", *options).json["policies"]}
    assert rows["mpc"]["score_m_s"] == compared["mpc"]["score_m_s"]
    assert rows["told mpc"]["score_m_s"] != rows["mpc"]["score_m_s"]
    (sweep,) = results["sweeps"]
    costs = [point["policies"]["told mpc"]["delta_v_m_s"]["value"] for point in sweep["points"]]
    assert costs[-1] > 2 * costs[0]
    assert Path("out/adaptation.png").read_bytes().startswith(b"\x89PNG")


def test_a_task_without_a_range_is_refused(cislunar):
    outcome = cislunar("adaptation", "--task", "halo-ops")
    assert outcome.status == 2 and "draws no size" in outcome.err
