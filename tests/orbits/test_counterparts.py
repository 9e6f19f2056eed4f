import numpy as np
import pytest

from cislunar_env.dynamics import Ephemeris
from cislunar_env.envs import StationKeepingEnv, load_task
from cislunar_env.envs.reference.building import ephemeris_reference
from cislunar_env.orbits import find_orbit
from cislunar_env.orbits.counterpart import check_near


@pytest.mark.parametrize(
    ("name", "epoch", "days", "farthest_km"),
    [
        ("C1", "2021-03-11", 13.63, 3000),
        ("C1", "2036-08-29T05:00:00Z", 13.63, 3000),
        ("NRHO", "2024-11-02", 6.562, 4000),
        ("NRHO", "2038-06-17", 6.562, 4000),
    ],
)
def test_a_year_converges_near_its_orbit_with_the_real_period(
    cislunar, name, epoch, days, farthest_km
):
    found = cislunar("orbit", name, "--epoch", epoch, "--json").json["ephemeris"]
    assert found["days"] > 365 and found["largest_jump_km"] < 1e-3
    assert found["mean_period_days"] == pytest.approx(days, rel=2e-3)
    assert found["from_periodic_orbit_largest_km"] < farthest_km


def test_a_written_task_coasts_along_its_reference_in_the_public_model(cislunar):
    given = "--epoch", "2031-02-03", "--days", 40, "--write-task", "mine.toml"
    assert cislunar("orbit", "--family", "L1-halo-north", "--jacobi", 3.1, *given).status == 0
    env = StationKeepingEnv("mine.toml", solar_pressure_error=0.0)
    _, first = env.reset(seed=0, options={"deviation": [0] * 6})
    *_, last = [env.step(np.zeros(3))[4] for _ in range(40)]
    flight = (
        first["state_icrf_km"],
        first["epoch_tdb_s"],
        last["epoch_tdb_s"] - first["epoch_tdb_s"],
    )
    expected = Ephemeris().propagate(*flight, solar_pressure_m_s2=6e-8)
    assert last["state_icrf_km"] == pytest.approx(expected, abs=1e-3)
    assert last["max_deviation_km"] < 0.05


def test_what_cannot_be_carried_is_refused_with_the_cause(cislunar):
    assert cislunar("orbit", "E1", "--epoch", "2027-01-01").refused("eccentricity")
    assert cislunar("orbit", "C1", "--epoch", "2040-10-01").refused("outside the ephemeris")
    with pytest.raises(ValueError, match="another path"):
        check_near(ephemeris_reference(load_task("gateway").config), find_orbit("C1"))


@pytest.mark.parametrize(
    "orbit",
    [("--state", "1.175,0,0,0,-0.494,0"), ("--family", "L1-lyapunov", "--period", 3.95)],
    ids=["a DRO of two weeks", "a large Lyapunov orbit"],
)
def test_an_orbit_that_the_real_moon_makes_early_or_late_converges_for_two_years(cislunar, orbit):
    given = "--epoch", "2025-01-01", "--days", 730, "--json"
    found = cislunar("orbit", *orbit, *given).json["ephemeris"]
    assert found["epoch"].startswith(("2025-01-01T00:0", "2024-12-31T23:5"))
    assert found["days"] > 730 and found["largest_jump_km"] < 1e-3
    assert found["from_periodic_orbit_largest_km"] < 15_000
