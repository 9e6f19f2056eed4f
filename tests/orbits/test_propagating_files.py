"""`cislunar propagate` from users' files and states, and files of several segments."""

from pathlib import Path

import numpy as np
import pytest
import spiceypy
from scipy.optimize import brentq

from cislunar_env.dynamics import EARTH_MOON, iso_date, tdb_seconds
from cislunar_env.orbits._coasting import gap
from cislunar_env.orbits.io.trajectory import read_trajectory

from .trajectory_files import MODEL, flight, kvn, opm_kvn, stk

DAY_S = 86400.0


def end(cislunar, *options):
    return np.array(cislunar("propagate", *options, "--json").json["state_icrf_km"])


def tdb(epoch):
    return f"{iso_date(epoch, 'TDB', 6)} TDB"


@pytest.mark.parametrize(
    "name", ["MJ2000Ec", "EarthMJ2000Ec", "J2000_Ecliptic", "EclipticJ2000ICRF"]
)
def test_each_name_of_the_ecliptic_is_read_as_spice_turns_it(tmp_path, name):
    epochs, states = flight(1)
    turned = states @ spiceypy.sxform("J2000", "ECLIPJ2000", 0).T
    more = f"CentralBody Moon\nCoordinateSystem {name}"
    for text in (kvn(epochs, turned, frame=name), stk(epochs, 1e3 * turned, more)):
        (path := tmp_path / "craft.dat").write_text(text)
        assert read_trajectory(path, MODEL).states_icrf_km == pytest.approx(states, abs=1e-4)


@pytest.mark.parametrize(("hole_s", "has_gap"), [(0.0, False), (3 * 3600.0, True)])
def test_segments_whose_spans_meet_between_samples_have_no_gap(tmp_path, hole_s, has_gap):
    epochs, states = flight(4, step_hours=4)
    meeting = epochs[12] + 600

    def useable(text, key, epoch):
        return text.replace(
            "META_STOP", f"USEABLE_{key}_TIME = {iso_date(epoch, 'TDB')}\nMETA_STOP"
        )

    first = useable(kvn(epochs[:15], states[:15]), "STOP", meeting)
    later = np.r_[11, 14 : len(epochs)]
    second = useable(kvn(epochs[later], states[later]), "START", meeting + hole_s)
    (path := tmp_path / "two.oem").write_text(first + "\n" + second[second.index("META_START") :])
    assert bool(gap(read_trajectory(path, MODEL))) == has_gap


def test_the_solar_pressure_acts_on_the_way_to_the_epoch(cislunar):
    epochs, states = flight(1)
    Path("one.opm").write_text(opm_kvn(epochs[0], states[0]))
    pushed = "one.opm", "--solar-pressure", 6e-8
    direct = end(cislunar, *pushed, "--days", 7)
    in_two = end(cislunar, *pushed, "--epoch", tdb(epochs[0] + 6 * DAY_S), "--days", 1)
    assert in_two == pytest.approx(direct, abs=1e-4)
    assert np.abs(end(cislunar, "one.opm", "--days", 7) - direct).max() > 1


@pytest.mark.parametrize(("after_s", "row"), [(1.0, 2), (DAY_S - 1, 3)])
def test_it_starts_from_the_nearest_row_on_either_side(cislunar, after_s, row):
    epochs, states = flight(5, step_hours=24)
    states = states + np.arange(len(states))[:, None] * [1, 0, 0, 0, 0, 0]  # rows tell apart
    Path("daily.oem").write_text(kvn(epochs, states))
    wanted = epochs[2] + after_s
    found = end(cislunar, "daily.oem", "--epoch", tdb(wanted), "--days", 0)
    expected = states[row, :3] + (wanted - epochs[row]) * states[row, 3:]
    assert found[:3] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("body", ["moon", "earth"])
@pytest.mark.parametrize("centre", ["moon", "earth"])
@pytest.mark.parametrize("way", [1, -1])
def test_an_impact_ends_the_integration_at_the_surface(cislunar, body, centre, way):
    first_s = tdb_seconds("2029-03-01")
    radius_km = EARTH_MOON.secondary_radius_km if body == "moon" else EARTH_MOON.primary_radius_km
    near = np.array([10_000, 0, 0, -way, 0.2 * way, 0])

    def height_km(after_s):
        return np.linalg.norm(MODEL.propagate(near, first_s, after_s, centre=body)[:3]) - radius_km

    inside_s = next(t for t in way * np.arange(0, 9000, 60.0) if height_km(t) < 0)
    state = ",".join(map(str, MODEL.recentre(near, first_s, body, centre)))
    options = "--epoch", "2029-03-01", "--days", 3 * way, "--centre", centre, "--json"
    done = cislunar("propagate", f"--state={state}", *options)
    assert done.json["impact"] == body
    assert done.json["epoch_tdb_s"] - first_s == pytest.approx(
        brentq(height_km, 0, inside_s), abs=0.5
    )
    assert f"{body.title()}'s surface at {done.json['epoch_utc']}" in done.err


def test_an_impact_before_the_epoch_is_refused(cislunar):
    first_s = tdb_seconds("2029-03-01")
    Path("falling.opm").write_text(opm_kvn(first_s, np.array([10_000, 0, 0, -1, 0.2, 0])))
    done = cislunar("propagate", "falling.opm", "--epoch", "2029-03-02", "--days", 1)
    assert done.refused("Moon's surface at 2029-03-01T01:46")
