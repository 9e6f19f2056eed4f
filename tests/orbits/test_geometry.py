"""Eclipses and occultations, against figures from an independent cone model with DE440."""

import numpy as np
import pytest
from jplephem.spk import SPK

from cislunar_env.dynamics import Ephemeris, tdb_seconds
from cislunar_env.dynamics.bodies import SHIPPED_KERNEL
from cislunar_env.dynamics.ephemeris import STATE_UNITS_KM, UNIT_S
from cislunar_env.envs import load_task
from cislunar_env.envs.reference.building import ephemeris_reference
from cislunar_env.orbits import find_orbit
from cislunar_env.orbits.geometry import geometry_of
from cislunar_env.orbits.spec import OrbitSpec
from cislunar_env.studies.ephemeris_orbit import transitioned


def first_year(name, revolutions):
    path = ephemeris_reference(load_task(name).config)
    return path, geometry_of(path, revolutions)


def test_gateway_meets_the_moons_shadow_and_never_the_earths():
    _, found = first_year("gateway", 55.6)
    longest = max(found.eclipses, key=lambda event: event["duration_s"])
    assert [event["body"] for event in found.eclipses] == ["moon"] * 11
    assert longest["start"][:10] == "2027-07-26"
    assert longest["duration_s"] / 60 == pytest.approx(68, abs=2)
    assert found.earth_occultations == []


def test_the_penumbra_counts_and_its_edges_are_where_the_discs_touch():
    path, found = first_year("halo-ephemeris", 26)
    (event,) = found.eclipses
    assert (event["body"], event["start"][:10]) == ("earth", "2027-02-20")
    assert event["duration_s"] / 60 == pytest.approx(184, abs=2)
    with SPK.open(SHIPPED_KERNEL) as kernel:
        for epoch_s in tdb_seconds(event["start"]) + np.array([0, event["duration_s"]]):
            at = {
                pair: own.compute(2451545.0, epoch_s / 86400) for pair, own in kernel.pairs.items()
            }
            craft = (
                at[3, 301] + path.states(np.array([epoch_s / UNIT_S]))[0, :3] * STATE_UNITS_KM[0]
            )
            sun, earth = at[0, 10] - at[0, 3] - craft, at[3, 399] - craft
            distances = np.linalg.norm([sun, earth], axis=1)
            apart = np.arccos(sun @ earth / distances.prod())
            assert apart == pytest.approx(np.arcsin([695_700, 6378.1] / distances).sum(), abs=1e-5)


@pytest.mark.long
def test_the_moon_hides_the_earth_twice_in_each_revolution_of_a_planar_orbit():
    spec = OrbitSpec(family="L2-lyapunov", period=3.4)
    found = transitioned(spec, Ephemeris(), "2027-03-01", 40, 0.0)
    assert len(found.geometry.earth_occultations) in (
        2 * found.revolutions,
        2 * found.revolutions + 1,
    )


@pytest.mark.long
def test_a_phase_of_the_nrho_avoids_the_earths_shadow_for_three_years(cislunar):
    command = "orbit", "NRHO", "--epoch", "2029-03-01", "--days", 1096, "--json"
    usual, chosen = (
        cislunar(*command, *more).json["ephemeris"] for more in ([], ["--avoid-eclipses"])
    )
    assert usual["longest_eclipse_by_earth_s"] / 60 == pytest.approx(274, abs=3)
    assert usual["longest_eclipse_by_moon_s"] / 60 == pytest.approx(74, abs=3)
    assert chosen["longest_eclipse_by_earth_s"] == 0
    assert abs(tdb_seconds(chosen["epoch"]) - tdb_seconds("2029-03-01")) < 3.3 * 86400


def test_a_halo_is_chosen_by_its_amplitude(scipy_flow):
    orbit = find_orbit(family="L2-halo-south", amplitude_km=13_000)
    heights = [
        scipy_flow(orbit.system, orbit.state, 0, t * orbit.period)[2] for t in (1e-9, 0.25, 0.5)
    ]
    assert min(heights) * orbit.system.length_unit_km == pytest.approx(-13_000, abs=0.1)
    assert orbit.closure < 1e-8
