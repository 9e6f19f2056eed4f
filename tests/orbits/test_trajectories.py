"""Reading and writing trajectory files."""

import bz2
import contextlib
import gzip
import io
import itertools
import lzma
import tarfile
import tracemalloc
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
import spiceypy
from hypothesis import given, settings
from hypothesis import strategies as st
from oem import OrbitEphemerisMessage

from cislunar_env import InputError
from cislunar_env.dynamics import iso_date
from cislunar_env.envs import StationKeepingEnv
from cislunar_env.orbits.io.trajectory import read_trajectory

from .trajectory_files import (
    MODEL,
    WRITERS,
    flight,
    gmat,
    horizons,
    kvn,
    opm_kvn,
    spk,
    stk,
    truth,
    xml,
)


@pytest.mark.parametrize("form", [*WRITERS, 3, 8, 9, 13])
def test_every_format_gives_the_same_states(tmp_path, form):
    path = tmp_path / "craft.dat"
    if form in WRITERS:
        path.write_bytes(WRITERS[form](*flight(2)).encode())
    else:
        spk(path, *flight(2), form)
    read = read_trajectory(path, MODEL)
    assert read.epochs_tdb_s[[0, -1]] == pytest.approx(flight(2)[0][[0, -1]], abs=1e-3)
    assert (
        np.abs(read.states_icrf_km - truth(read.epochs_tdb_s)) < np.repeat([1e-4, 1e-9], 3)
    ).all()


def test_a_file_becomes_a_task_along_its_own_path(cislunar):
    epochs, states = flight(60)
    Path("craft.oem").write_text(WRITERS["kvn about the Earth in UTC"](epochs, states))
    found = cislunar(
        "orbit", "craft.oem", "--conditions", "gateway", "--write-task", "t.toml", "--json"
    )
    assert found.json["ephemeris"]["moved_largest_km"] < 0.5
    assert found.json["ephemeris"]["solar_pressure_m_s2"] == pytest.approx(6e-8, rel=0.05)
    Path("craft.oem").unlink()
    _, info = StationKeepingEnv("t.toml").reset(seed=0, options={"deviation": [0] * 6})
    assert np.abs(info["state_icrf_km"] - truth([info["epoch_tdb_s"]])[0]).max() < 0.5


def with_burn(epochs, states):
    states = states.copy()
    kicked = states[-20] + [0, 0, 0, 2e-2, 0, 0]
    states[-20:] = MODEL.propagate(kicked, epochs[-20], epochs[-20:] - epochs[-20])
    return kvn(epochs, states)


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda t, s: kvn(t, s, frame="ITRF2000"), "frame 'ITRF2000'"),
        (lambda t, s: kvn(t, s, centre="MARS"), "centre 'MARS'"),
        (lambda t, s: kvn(t, s, scale="MET"), "time scale"),
        (lambda t, s: kvn(t, s).replace("TIME_SYSTEM = TDB", ""), "no TIME_SYSTEM"),
        (lambda t, s: kvn(t, 1000 * s), "units"),
        (lambda t, s: kvn(np.delete(t, range(300, 320)), np.delete(s, range(300, 320), 0)), "gap"),
        (with_burn, "manoeuvre of about 20 m/s near 2027-02-15"),
        (lambda t, s: stk(t, s, "CentralBody Moon"), "frame 'Fixed'"),
        (lambda t, s: stk(t, s, "CentralBody Moon\nCoordinateSystem Inertial"), "'Inertial'"),
        (lambda t, s: stk(t, 1000 * s)[:-200], "cut short"),
        (lambda t, s: gmat(t, s, "MyFrame"), "'MyFrame' does not say its centre"),
        (lambda t, s: gmat(t, s).replace("UTCGregorian", "ElapsedDays"), "no column of dates"),
        (lambda t, s: opm_kvn(t[0], s[0]).replace("[km]", "[m]"), "unit 'm'"),
        (lambda t, s: opm_kvn(t[0], s[0] * 3), "does not coast near a periodic orbit"),
        (lambda t, s: kvn(t[:150], s[:150]), "too short"),
        (lambda t, s: kvn(t, s)[:-70], "line"),
        (lambda t, s: horizons(t, s, target="Moon (301)"), "natural body"),
        (lambda t, s: horizons(t, s)[:-500], "cut short"),
        (
            lambda t, s: xml(t, s).replace("<oem", '<!DOCTYPE oem [<!ENTITY a "b">]><oem'),
            "entities",
        ),
    ],
)
def test_what_is_unknown_or_broken_is_named(cislunar, write, cause):
    Path("craft.oem").write_text(write(*flight(40)))
    assert cislunar("orbit", "craft.oem", "--write-task", "t.toml").refused("craft.oem", cause)
    assert not Path("t.toml").exists()


def test_a_file_over_the_limit_is_refused_unread(cislunar):
    with Path("huge.oem").open("wb") as file:
        file.truncate(2**30)
    assert cislunar("orbit", "huge.oem").refused("limit of 512 MB")


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fuzz")
    spk(folder / "craft.bsp", *flight(0.4), 9)
    texts = [write(*flight(0.2)).encode() for write in WRITERS.values()]
    return folder / "changed", [*texts, (folder / "craft.bsp").read_bytes()]


SPLINTERS = st.binary(max_size=4) | st.sampled_from(
    [b"\n", b"=", b",", b"e999", b"nan", b"<", b"-"]
)


@settings(max_examples=400)
@given(st.integers(0, len(WRITERS)), st.floats(0, 1), st.integers(0, 40), SPLINTERS)
def test_a_damaged_file_is_read_or_refused_and_never_crashes(samples, which, place, lost, splinter):
    path, data = samples[0], samples[1][which]
    at, lost = int(place * len(data)), len(splinter) if which == len(WRITERS) else lost
    path.write_bytes(data[:at] + splinter + data[at + lost :])
    with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
        assert np.isfinite(read_trajectory(path, MODEL).states_icrf_km).all()


def test_another_library_reads_a_reference_and_a_flown_episode(cislunar):
    Path("short.toml").write_text(
        (Path(__file__).parents[2] / "configs/tasks/gateway.toml")
        .read_text()
        .replace("revolutions = 56", "revolutions = 12")
    )
    assert (
        cislunar(
            "orbit", "NRHO", "--epoch", "2030-05-01", "--days", 7, "--write-oem", "r.oem"
        ).status
        == 0
    )
    assert (
        cislunar("export", "x-axis-crossing", "--task", "short.toml", "--out", "f.oem").status == 0
    )
    with warnings.catch_warnings(action="ignore"):  # of years past its table of leap seconds
        reference, flown = (OrbitEphemerisMessage.open(name) for name in ("r.oem", "f.oem"))
        first, second = reference.states[:2]
        assert (first.frame, first.center, first.epoch.scale) == ("ICRF", "MOON", "tdb")
        epoch, half_s = (
            (first.epoch.jd1 - 2451545 + first.epoch.jd2) * 86400,
            (second.epoch - first.epoch) / 2,
        )
        between = reference(first.epoch + half_s).position
        segments = [list(segment.states) for segment in flown.segments]
    ours = MODEL.propagate(first.vector[:6], epoch, half_s.sec, solar_pressure_m_s2=6e-8)
    assert between == pytest.approx(ours[:3], abs=1e-3)
    jumps = np.array([b[0].vector[:6] - a[-1].vector[:6] for a, b in itertools.pairwise(segments)])
    assert np.abs(jumps[:, :3]).max() < 1e-4
    assert (1e3 * np.linalg.norm(jumps[:, 3:], axis=1) > 0.028).all()  # each is a burn
    assert cislunar("export", "--task", "halo", "--out", "none.oem").refused("no dates")


def zipped(data):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("folder/craft", data)
        archive.writestr("__MACOSX/folder/._craft", "notes")
    return buffer.getvalue()


def tarred(data):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        (member := tarfile.TarInfo("craft")).size = len(data)
        archive.addfile(member, io.BytesIO(data))
    return buffer.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped, tarred])
@pytest.mark.parametrize("which", [0, 4, -1], ids=["stk", "xml", "spk"])
def test_a_compressed_file_reads_as_the_plain_one(samples, tmp_path, pack, which):
    plain, packed = tmp_path / "plain", tmp_path / "packed"
    plain.write_bytes(samples[1][which])
    packed.write_bytes(data := pack(samples[1][which]))
    expected = read_trajectory(plain, MODEL).states_icrf_km
    assert np.array_equal(read_trajectory(packed, MODEL).states_icrf_km, expected)
    packed.write_bytes(data[: len(data) // 2])
    with pytest.raises(InputError, match="damaged"):
        read_trajectory(packed, MODEL)


def refusal_and_peak_mb(cislunar, name):
    tracemalloc.start()
    try:
        return cislunar("orbit", name), tracemalloc.get_traced_memory()[1] / 2**20
    finally:
        tracemalloc.stop()


def test_a_file_that_unpacks_beyond_the_limit_is_refused_without_being_held(cislunar):
    Path("bomb.gz").write_bytes(gzip.compress(b"CCSDS_OEM_VERS") + gzip.compress(b" " * 2**24) * 33)
    outcome, peak_mb = refusal_and_peak_mb(cislunar, "bomb.gz")
    assert outcome.refused("unpacks to more than the limit of 512 MB") and peak_mb < 20


@pytest.mark.parametrize(
    ("opening", "filling"),
    [
        ("<ndm>", "<omm><EPOCH>1</EPOCH></omm>"),
        ("<ndm><oem></oem><aem>", "<a/>"),
        ("<oem><stateVector></stateVector>", "<a>1</a>"),
        ("<oem><stateVector></stateVector>", "<a>"),
        ("<oem><stateVector></stateVector><!--", "12345678"),
    ],
)
def test_a_mass_of_other_xml_is_refused_without_being_held(cislunar, opening, filling):
    Path("other.xml").write_text(opening + filling * (30 * 2**20 // len(filling)))
    outcome, peak_mb = refusal_and_peak_mb(cislunar, "other.xml")
    assert outcome.refused("no CCSDS OEM") and peak_mb < 25


@pytest.mark.parametrize("later", [slice(None), slice(0, 20), slice(20, None), slice(10, 30)])
@pytest.mark.parametrize("kind", [3, 13])
def test_a_later_segment_supersedes_as_in_spice(tmp_path, later, kind):
    path, (epochs, states) = tmp_path / "craft.bsp", flight(2)
    spk(path, epochs, states + 1e-3, 13)
    spk(path, epochs[later], states[later], kind)
    read = read_trajectory(path, MODEL)
    spiceypy.furnsh(str(path))
    try:
        # Where the two meet, each state is that of the side which its segment goes on to.
        sides = np.where(read.epochs_tdb_s > epochs[later].mean(), 1, -1) * (1 - 2 * read.segments)
        asked = (read.epochs_tdb_s + 2e-3 * sides).clip(epochs[0], epochs[-1])
        expected = np.array([spiceypy.spkgeo(-99, t, "J2000", 301)[0] for t in asked])
    finally:
        spiceypy.kclear()
    assert read.states_icrf_km[:, 3:] == pytest.approx(expected[:, 3:], abs=1e-6)


@pytest.mark.parametrize("form", ["kvn", "spk"])
def test_an_unusable_segment_matters_only_inside_the_window(cislunar, form):
    epochs, states = flight(50)
    cruise, orbit, disposal = slice(0, 49), slice(48, 1100), slice(1099, None)
    path = Path("mission.dat").absolute()
    if form == "spk":
        for part, centre in ((cruise, 10), (orbit, 301), (disposal, 10)):
            spk(path, epochs[part], states[part], 13, centre)
    else:
        parts = (cruise, "SUN"), (orbit, "MOON"), (disposal, "SUN")
        path.write_text("".join(kvn(epochs[part], states[part], centre) for part, centre in parts))
    start = "--epoch", f"{iso_date(epochs[48], digits=0)}Z"
    assert cislunar("orbit", path).refused("centre", "2027-01-07", "--epoch and --days")
    assert cislunar("orbit", path, *start).refused("centre", "2027-02-22")
    found = cislunar("orbit", path, *start, "--days", 40, "--json").json
    assert found["ephemeris"]["moved_largest_km"] < 0.01
