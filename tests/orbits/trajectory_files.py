"""Writers of trajectory files in each format, from the reference of the task gateway."""

import datetime

import numpy as np
import spiceypy
from astropy.utils import iers

from cislunar_env.dynamics import Ephemeris, iso_date, tdb_seconds
from cislunar_env.dynamics.ephemeris import STATE_UNITS_KM, UNIT_S
from cislunar_env.envs import load_task
from cislunar_env.envs.reference.building import ephemeris_reference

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
