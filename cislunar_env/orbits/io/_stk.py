"""Ephemeris files of Ansys STK, which end in .e."""

import re
import warnings

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.dynamics import iso_date, tdb_seconds
from cislunar_env.dynamics.system import DAY_S
from cislunar_env.dynamics.times import J2000_JD, from_julian
from cislunar_env.orbits.io._segment import (
    Segment,
    axes_named,
    centre_named,
    iso_from_gregorian,
    numbers,
    thinned,
)

# What STK takes where a file is silent.
_DEFAULTS = {
    "centralbody": "Earth",
    "coordinatesystem": "Fixed",
    "distanceunit": "Meters",
    "timeformat": "EpSec",
}
_COLUMNS = {"ephemeristimeposvel": 6, "ephemeristimeposvelacc": 9}
_UNITS_KM = {"meters": 1e-3, "m": 1e-3, "kilometers": 1.0, "km": 1.0, "feet": 0.3048e-3}
_ELAPSED_S = {"epsec": 1.0, "epmin": 60.0, "ephr": 3600.0, "epday": DAY_S}
_GREGORIAN = {"utcg": "UTC", "taig": "TAI", "tdtg": "TT", "tdbg": "TDB", "gpsg": "GPS"}


def _sections(text: str) -> tuple[dict[str, str], int, list[tuple[str, list[str]]]]:
    """The keywords, the count of numbers after each time, and the rows with their places."""
    keywords, width = dict(_DEFAULTS), 0
    rows: list[tuple[str, list[str]]] = []
    for number, found in enumerate(re.finditer(r"(.*)\n?", text), 1):
        if not (fields := found[1].partition("#")[0].split()):
            continue
        word = fields[0].lower()
        if width and word[0].isalpha():  # the end, or the covariances
            return keywords, width, rows
        if width:
            rows.append((f"line {number}", fields))
        elif word in _COLUMNS:
            width = _COLUMNS[word]
        elif word.startswith("ephemeris") and len(fields) == 1:
            raise InputError(f"its data are {fields[0][:40]}: export EphemerisTimePosVel")
        else:
            keywords[word] = " ".join(fields[1:])
    raise InputError("it is cut short: it has no EphemerisTimePosVel, or no END Ephemeris")


def _epochs(keywords: dict[str, str], rows: list[tuple[str, list[str]]], width: int) -> Array:
    form, times = keywords["timeformat"].lower(), [" ".join(f[:-width]) for _, f in rows]
    if form in _GREGORIAN:
        return tdb_seconds(list(map(iso_from_gregorian, times)), _GREGORIAN[form])
    if form in ("iso-ymd", "iso-yd"):
        return tdb_seconds(times, "UTC")
    if form not in _ELAPSED_S:
        raise InputError(
            f"its TimeFormat {keywords['timeformat'][:40]!r} is not supported: use EpSec"
        )
    if "scenarioepoch" not in keywords:
        raise InputError("it has no ScenarioEpoch, so its dates are unknown: add that line")
    start = keywords["scenarioepoch"]
    start_s = tdb_seconds(start if "-" in start else iso_from_gregorian(start), "UTC")
    elapsed = [numbers([time], where)[0] for time, (where, _) in zip(times, rows, strict=True)]
    elapsed_s = np.array(elapsed) * _ELAPSED_S[form]
    if keywords.get("timescale", "").upper() == "TDB":
        return start_s + elapsed_s
    start_tt_s = tdb_seconds(iso_date(start_s, "TT", 6), "TDB")  # the seconds are atomic ones
    return from_julian(J2000_JD, (start_tt_s + elapsed_s) / DAY_S, "TT")


def read_stk(text: str) -> list[Segment]:
    keywords, width, rows = _sections(text)
    centre, frame = centre_named(keywords["centralbody"]), keywords["coordinatesystem"]
    # Each body has an Inertial frame of its own. Only the Earth's is the ICRF.
    axes = axes_named("ICRF" if (centre, frame.lower()) == ("earth", "inertial") else frame)
    if (unit := keywords["distanceunit"]).lower() not in _UNITS_KM:
        raise InputError(f"its DistanceUnit {unit[:40]!r} is not supported: use Meters")
    time_fields = 4 if keywords["timeformat"].lower() in _GREGORIAN else 1
    for where, fields in rows:
        if len(fields) != time_fields + width:
            raise InputError(f"{where} should be a time and {width} numbers")
    stated = keywords.get("numberofephemerispoints", "")
    if stated.isdecimal() and len(stated) < 12 and int(stated) != len(rows):
        warnings.warn(f"the file announces {stated} states, and holds {len(rows)}", stacklevel=2)
    if not (rows := thinned(rows)):
        return []
    states = np.array([numbers(fields[-width:][:6], where) for where, fields in rows])
    return [
        Segment(centre, _epochs(keywords, rows, width), states * _UNITS_KM[unit.lower()] @ axes.T)
    ]
