"""Trajectory files, all written here from the reference of the task gateway."""

import contextlib
import itertools
import warnings
from pathlib import Path

import numpy as np
import pytest
import spiceypy
from astropy.utils import iers
from hypothesis import given, settings
from hypothesis import strategies as st
from oem import OrbitEphemerisMessage

from cislunar_env import InputError
from cislunar_env.dynamics import Ephemeris, iso_date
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


def spk(path, epochs, states, kind):
    handle = spiceypy.spkopn(str(path), "test", 0)
    given = handle, -99, 301, "J2000", epochs[0], epochs[-1], "craft"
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


WRITERS = {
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
    kicked = states[-20] + [0, 0, 0, 5e-4, 0, 0]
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
        (with_burn, "manoeuvre of about 0.5"),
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
