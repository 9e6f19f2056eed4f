"""Trajectory files, all written here from the reference of the task gateway."""

import bz2
import contextlib
import datetime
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
from astropy.utils import iers
from hypothesis import given, settings
from hypothesis import strategies as st
from oem import OrbitEphemerisMessage

from cislunar_env import InputError
from cislunar_env.dynamics import Ephemeris, iso_date, tdb_seconds
from cislunar_env.dynamics.ephemeris import STATE_UNITS_KM, UNIT_S
from cislunar_env.envs import StationKeepingEnv, load_task
from cislunar_env.envs.task import ephemeris_reference
from cislunar_env.orbits.io.trajectory import read_trajectory

iers.conf.auto_download = False
MODEL, START, HOUR = Ephemeris(), 852609600.0, 3600.0
TAGS = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")


def truth(epochs):
    path = ephemeris_reference(load_task("gateway").config)
    return path.states(np.asarray(epochs) / UNIT_S) * STATE_UNITS_KM


def flight(days, step_hours=1.0):
    epochs = START + HOUR * np.arange(0, 24 * days, step_hours)
    return epochs, truth(epochs)


def kvn(epochs, states, centre="MOON", frame="ICRF", scale="TDB"):
    dates = iso_date(epochs, scale if scale in ("UTC", "TT") else "TDB", 6)
    meta = {"OBJECT_NAME": "craft", "CENTER_NAME": centre, "REF_FRAME": frame, "TIME_SYSTEM": scale}
    lines = ["CCSDS_OEM_VERS = 2.0", "META_START", *(f"{k} = {v}" for k, v in meta.items())]
    rows = [" ".join([d, *map(repr, s)]) for d, s in zip(dates, states.tolist(), strict=True)]
    return "\n".join([*lines, "META_STOP", "COMMENT states", *rows]) + "\n"


def xml(epochs, states):
    meta = "<CENTER_NAME>Moon</CENTER_NAME><REF_FRAME>ICRF</REF_FRAME><TIME_SYSTEM>TT</TIME_SYSTEM>"
    rows = [
        f"<stateVector><EPOCH>{date}</EPOCH>"
        + "".join(f"<{tag}>{value!r}</{tag}>" for tag, value in zip(TAGS, state, strict=True))
        + "</stateVector>"
        for date, state in zip(iso_date(epochs, "TT", 6), states.tolist(), strict=True)
    ]
    body = f"<segment><metadata>{meta}</metadata><data>{''.join(rows)}</data></segment>"
    return f'<?xml version="1.0"?>\n<oem id="CCSDS_OEM_VERS"><body>{body}</body></oem>'


def horizons(epochs, states, csv=True, target="CRAFT (spacecraft) (-99)"):
    units, frame, days = "KM-S", "ICRF", epochs / 86400 + 2451545
    if csv:
        legend = "JDTDB, Calendar Date (TDB), X, Y, Z, VX, VY, VZ,"
        rows = [
            f"{d:.9f}, A.D., {', '.join(map(repr, s))},"
            for d, s in zip(days, states.tolist(), strict=True)
        ]
    else:
        units, frame, legend = "AU-D", "Ecliptic of J2000.0", "JDTDB\n X Y Z\n VX VY VZ"
        turned = states @ np.kron(np.eye(2), spiceypy.pxform("J2000", "ECLIPJ2000", 0)).T
        row = "{:.9f} = A.D.\n X =# Y =# Z =#\n VX=# VY=# VZ=#".replace("#", "{: .15E}")
        scaled = turned * np.repeat([1, 86400], 3) / 149597870.7
        rows = [row.format(d, *s) for d, s in zip(days, scaled, strict=True)]
    header = (
        f"Target body name: {target}\nCenter body name: Moon (301) {{source: DE441}}\n"
        f"Output units : {units}\nOutput type : GEOMETRIC cartesian states\n"
        f"Reference frame : {frame}\n*****\n{legend}\n*****"
    )
    return "\n".join([header, "$$SOE", *rows, "$$EOE"])


def spk(path, epochs, states, kind, centre=301):
    """Add a segment to a file, which may be new."""
    handle = spiceypy.spkopa(str(path)) if path.exists() else spiceypy.spkopn(str(path), "test", 0)
    given = handle, -99, centre, "J2000", epochs[0], epochs[-1], "craft"
    if kind == 3:
        nodes = np.cos(np.pi * (np.arange(9) + 0.5) / 9)
        fits = [
            np.polynomial.chebyshev.chebfit(nodes, truth(t + HOUR * (1 + nodes) / 2), 8)
            for t in epochs
        ]
        spiceypy.spkw03(*given, HOUR, len(epochs), 8, np.array(fits).mT.ravel(), epochs[0])
    elif kind == 8:
        spiceypy.spkw08(*given, 7, len(epochs), states, epochs[0], HOUR)
    else:
        getattr(spiceypy, f"spkw{kind:02}")(*given, 7, len(epochs), states, epochs)
    spiceypy.spkcls(handle)


def gregorian(epoch, scale="UTC"):
    return f"{datetime.datetime.fromisoformat(iso_date(epoch, scale, 6)):%d %b %Y %H:%M:%S.%f}"


def numbers(state, gap=" "):
    return gap.join(map(repr, state.tolist()))


def stk(epochs, states, more="CentralBody Moon\nCoordinateSystem ICRF"):
    start = epochs[0] - 86400
    atomic_s = tdb_seconds(iso_date([start, *epochs], "TT", 6), "TDB")
    rows = [
        f"{t - atomic_s[0]:.6f} {numbers(s)}" for t, s in zip(atomic_s[1:], states, strict=True)
    ]
    header = f"stk.v.11.0\n# by a test\nBEGIN Ephemeris\nScenarioEpoch {gregorian(start)}\n{more}"
    return "\n".join([header, "EphemerisTimePosVel", *rows, "END Ephemeris"])


def gmat(epochs, states, system="MoonICRF", clock="UTCGregorian", gap="   "):
    if clock == "A1ModJulian":
        atomic_s = tdb_seconds(iso_date(epochs, "TAI", 6), "TDB") + 0.0343817
        dates = [f"{21545 + seconds / 86400:.12f}" for seconds in atomic_s]
    else:
        dates = [gregorian(epoch, clock[:3]) for epoch in epochs]
    names = [f"Sat.{clock}", *(f"Sat.{system}.{a}" for a in ("X", "Y", "Z", "VX", "VY", "VZ"))]
    rows = [f"{date}{gap}{numbers(s, gap)}" for date, s in zip(dates, states, strict=True)]
    return "\n".join([gap.join(names), *rows[:2], gap.join(names), *rows[2:]])


def opm_kvn(epoch, state, more=""):
    meta = "CENTER_NAME = MOON\nREF_FRAME = ICRF\nTIME_SYSTEM = TDB"
    values = [
        f"{t} = {v!r} [km{'/s' * ('_' in t)}]" for t, v in zip(TAGS, state.tolist(), strict=True)
    ]
    date = f"EPOCH = {iso_date(epoch, 'TDB', 6)}"
    return "\n".join(["CCSDS_OPM_VERS = 2.0", meta, date, *values, more])


def opm_xml(epoch, state):
    return xml(np.array([epoch]), state[None]).replace("oem", "opm").replace("OEM", "OPM")


def ndm(epochs, states):
    attitude = (
        "<aem><body><segment><metadata><REF_FRAME_A>ICRF</REF_FRAME_A></metadata><data>"
        "<attitudeState><Q1>0.5</Q1></attitudeState></data></segment></body></aem>"
    )
    messages = xml(epochs, states), opm_xml(epochs[2] + 60, states[2] + 5)
    return f"<ndm>{attitude}{''.join(text.partition('?>')[2] for text in messages)}</ndm>"


def kvn_among_others(epochs, states):
    attitude = "CCSDS_AEM_VERS = 1.0\nMETA_START\nMETA_STOP\nDATA_START\n2027-01-08 0 0 0 1\n"
    return opm_kvn(epochs[2] + 60, states[2] + 5) + kvn(epochs, states) + attitude


def about_earth(epochs, states):
    return MODEL.recentre(states, epochs, "moon", "earth")


WRITERS = {
    "stk in metres": lambda t, s: stk(t, 1000 * s),
    "stk about the Earth": lambda t, s: stk(
        t, about_earth(t, s), "DistanceUnit Kilometers\nCoordinateSystem J2000"
    ),
    "gmat": gmat,
    "gmat as csv": lambda t, s: gmat(t, about_earth(t, s), "EarthMJ2000Eq", "A1ModJulian", ","),
    "ndm": ndm,
    "kvn among other messages": kvn_among_others,
    "kvn": kvn,
    "kvn about the Earth in UTC": lambda t, s: kvn(
        t, MODEL.recentre(s, t, "moon", "earth"), "Earth", "EME2000", "UTC"
    ),
    "kvn from Windows": lambda t, s: "\ufeff" + kvn(t, s).replace("\n", "\r\n"),
    "xml": xml,
    "horizons": horizons,
    "horizons in au": lambda t, s: horizons(t, s, csv=False),
}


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


@pytest.mark.parametrize("step_hours", [0.2, 24, 72, 160])
@pytest.mark.parametrize("task", ["gateway", "halo-ephemeris"])
def test_an_exact_coast_is_fitted_exactly_at_any_spacing(cislunar, task, step_hours):
    epochs = START + HOUR * np.arange(0, 24 * 75, step_hours)
    states = ephemeris_reference(load_task(task).config).states(epochs / UNIT_S) * STATE_UNITS_KM
    Path("craft.oem").write_text(kvn(epochs, states.round(9)))
    found = cislunar("orbit", "craft.oem", "--json").json["ephemeris"]
    assert found["moved_largest_km"] < 0.1 and found["burns"] == []
    assert found["solar_pressure_m_s2"] == pytest.approx(6e-8, rel=0.002)


@pytest.mark.parametrize("step_hours", [1 / 6, 12])
def test_a_reference_is_fitted_through_small_burns_which_are_listed(cislunar, step_hours):
    """A month like CAPSTONE's, from its state in JPL Horizons, with no coast of three laps."""
    first_s, pressure = tdb_seconds("2023-03-01T00:00:00 TDB"), {"solar_pressure_m_s2": 1.1e-7}
    state = [-14020.1126, 40246.96709, -49966.68908, 0.052011773, 0.073851925, -0.117759656]
    burns = {first_s + 8.3 * 86400: [0.1, 0.2, 0.2], first_s + 21.6 * 86400: [0, -0.12, 0.09]}
    epochs = first_s + HOUR * np.arange(0, 24 * 30, step_hours)
    states, at = np.empty((len(epochs), 6)), first_s
    for until, kick_m_s in [*burns.items(), (epochs[-1] + 1, [0, 0, 0])]:
        leg = (epochs >= at) & (epochs < until)
        states[leg] = MODEL.propagate(state, at, epochs[leg] - at, **pressure)
        state = MODEL.propagate(state, at, until - at, **pressure)
        state[3:] += np.divide(kick_m_s, 1e3)
        at = until
    Path("flown.txt").write_text(horizons(epochs, states))
    found = cislunar("orbit", "flown.txt", "--json").json["ephemeris"]
    assert [tdb_seconds(b["epoch"]) for b in found["burns"]] == pytest.approx([*burns], abs=30)
    assert [b["delta_v_m_s"] for b in found["burns"]] == pytest.approx([0.3, 0.15], rel=0.01)
    assert found["largest_jump_km"] < 1e-3 and 1 < found["moved_largest_km"] < 1000
    assert found["solar_pressure_m_s2"] == pytest.approx(1.1e-7, rel=0.02)
    assert "2023-03-09T07:1" in cislunar("orbit", "flown.txt").out


@pytest.mark.parametrize("write", [opm_kvn, opm_xml])
def test_an_opm_starts_a_coast(cislunar, write):
    Path("start.opm").write_text(write(START, truth([START])[0]))
    flown = cislunar("propagate", "start.opm", "--days", 2, "--solar-pressure", 6e-8, "--json")
    assert flown.json["state_icrf_km"] == pytest.approx(truth([START + 48 * HOUR])[0], abs=1e-3)
    found = cislunar("orbit", "start.opm", "--days", 50, "--json").json["ephemeris"]
    assert found["moved_largest_km"] < 0.01 and found["mean_period_days"] == pytest.approx(
        6.56, 0.01
    )


def test_an_opms_spacecraft_sets_the_solar_pressure(cislunar):
    craft = "MASS = 25 [kg]\nSOLAR_RAD_AREA = 0.5 [m**2]\nSOLAR_RAD_COEFF = 1.2"
    Path("start.opm").write_text(opm_kvn(START, state := truth([START])[0], craft))
    expected = MODEL.propagate(state, START, 86400, solar_pressure_m_s2=4.54e-6 * 1.2 * 0.5 / 25)
    flown = cislunar("propagate", "--state", "start.opm", "--days", 1, "--json")
    assert flown.json["state_icrf_km"] == pytest.approx(expected, abs=1e-3)
