from pathlib import Path

import pytest

from cislunar_env.agents import load_policy
from cislunar_env.envs import load_task
from cislunar_env.evaluation.rollout import fly

CATALOG = """x0,y0,z0,vx0,vy0,vz0,Period (TU),Mass ratio
1.1437,0,0.1575,0,-0.2219,0,3.1416,1.215058560962404E-2
1.0220,0,-0.1821,0,-0.1033,0,1.5111,1.215058560962404E-2
0.989156,0,-0.110924,0,-0.013161,0,0.719171,1.215058560962404E-2
1.036856,0,0,0,-0.126203,0,2.236527,2.366393158331484e-04
0.808933,0,0,0,0.515641,0,3.141593,1.215058560962404E-2
"""


@pytest.fixture(autouse=True)
def catalog(cislunar):
    Path("orbits.csv").write_text(CATALOG)


def test_a_file_is_listed_and_a_row_corrected_and_drawn(cislunar):
    assert [row["period"] for row in cislunar("orbit", "orbits.csv", "--json").json][:2] == [
        3.1416,
        1.5111,
    ]
    found = cislunar("orbit", "orbits.csv", "--row", 1, "--plot", "o.png", "--json").json
    assert found["closure"] < 1e-10 and found["lqr_largest_multiplier"] < 1
    assert (found["stability_index"], found["jacobi"]) == pytest.approx((1.3228, 3.0465), abs=1e-3)
    assert Path("o.png").read_bytes().startswith(b"\x89PNG")
    assert cislunar("orbit", "C1", "--plot", "o.png").refused("already exists")
    assert cislunar("orbit", "orbits.csv", "--row", 9).refused("rows 0 to 4")
    assert "-2.18875" in cislunar("orbit", "nrho").out


@pytest.mark.parametrize(
    ("row", "conditions"), [(0, "halo"), (1, "halo"), (1, "halo-ops"), (4, "halo")]
)
@pytest.mark.long
def test_a_written_task_runs_as_it_stands_without_the_catalog(cislunar, row, conditions):
    assert (
        cislunar(
            "orbit",
            "orbits.csv",
            "--row",
            row,
            "--write-task",
            "t.toml",
            "--conditions",
            conditions,
        ).status
        == 0
    )
    Path("orbits.csv").unlink()
    summary = cislunar(
        "compare",
        "floquet-lqr",
        "mpc",
        "--task",
        "t.toml",
        "--episodes",
        2,
        "--workers",
        1,
        "--json",
    ).json
    assert [row["success_rate"]["value"] for row in summary["policies"]] == [1, 1]
    assert summary["policies"][1]["delta_v_m_s"]["value"] > 0


def test_an_orbit_inside_the_moon_is_shown_with_a_warning_but_is_no_task(cislunar):
    outcome = cislunar("orbit", "orbits.csv", "--row", 2, "--json")
    assert (
        outcome.json["closest_approach_km"] < 100
        and "warning: the orbit passes inside the Moon" in outcome.err
    )
    assert cislunar("orbit", "orbits.csv", "--row", 2, "--write-task", "t.toml").refused(
        "inside the Moon"
    )
    assert not Path("t.toml").exists()


def test_another_systems_row_never_gets_the_moons_units(cislunar):
    found = cislunar("orbit", "orbits.csv", "--row", 3, "--json").json
    assert (found["mass_ratio"], found["period_days"]) == (2.366393158331484e-04, None)
    arguments = ("orbit", "orbits.csv", "--row", 3, "--write-task", "t.toml")
    assert cislunar(*arguments).refused("Moon's units do not apply")
    assert cislunar(*arguments, "--length-unit-km", 1195677, "--time-unit-s", 212238).status == 0
    assert cislunar("orbit", "t.toml", "--json").json["period_days"] == pytest.approx(
        5.4939, abs=1e-3
    )


def test_a_pasted_state_needs_no_period_and_says_how_far_it_moved(cislunar):
    pasted = "[1.1437, 0, 0.1575, 0, \N{MINUS SIGN}0.2219, 0]"
    found = cislunar("orbit", "--state", pasted, "--json").json
    assert (found["period"], found["stability_index"]) == pytest.approx((3.1416, 77.71), rel=3e-4)
    assert (
        1e-5 < found["state_moved"] < 1e-4
        and "state_moved" in cislunar("orbit", "--state", pasted).out
    )
    twice = cislunar(
        "orbit", "--state", pasted, "--period", 6.2832, "--write-task", "t.toml", "--json"
    )
    assert "2 revolutions" in twice.json["warnings"][0] and twice.err.count("warning:") == 1
    assert load_task("t.toml").orbit.period == pytest.approx(3.1416, abs=1e-4)


SUN_EARTH = "--mass-ratio 3.0404e-6 --length-unit-km 149597870.7 --time-unit-s 5022635"
PHOBOS = "--mass-ratio 1.611e-8 --length-unit-km 9376 --time-unit-s 4386"


@pytest.mark.parametrize(
    "orbit",
    [
        f"--state 1.011122,0,0.003509,0,-0.01051,0 {SUN_EARTH}",
        f"--family L2-halo-north --period 3.07 {PHOBOS} --conditions halo-ops",
        "--family DRO --period 1.0",
        "--state 1.0406,0,0.1735,0,-0.0771,0 --period 2.8074",
    ],
)
def test_the_reference_policy_holds_a_written_task_on_unseen_seeds(cislunar, orbit):
    written = cislunar("orbit", *orbit.split(), "--write-task", "t.toml")
    assert "Changed from halo" in written.err and "warning" not in written.err
    flown = fly(load_policy("floquet-lqr", "t.toml"), load_task("t.toml"), range(100))[0]
    assert flown.is_success.mean() >= 0.95 and flown.delta_v_m_s.mean() > 0


@pytest.mark.long
def test_a_task_that_cannot_be_mended_says_what_to_change(cislunar):
    Path("weak.toml").write_text(
        'orbit = "C1"\nrevolutions = 4\nthrust_scale = 1e-12\nstart_deviation = 1e-4'
    )
    written = cislunar("orbit", "C1", "--write-task", "t.toml", "--conditions", "weak.toml")
    assert "warning: floquet-lqr holds only 0%" in written.err and "u_max_m_s2" in written.err
