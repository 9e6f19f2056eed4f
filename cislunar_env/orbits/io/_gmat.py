"""Report files of NASA's General Mission Analysis Tool (GMAT).

Their header names each column as Spacecraft.Epoch or Spacecraft.CoordinateSystem.X. Users name
their own coordinate systems, so only a name that says both the centre and the axes can be read.
"""

import re

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.dynamics import tdb_seconds
from cislunar_env.dynamics.system import DAY_S
from cislunar_env.dynamics.times import from_julian
from cislunar_env.orbits.io._segment import (
    Segment,
    axes_named,
    centre_named,
    iso_from_gregorian,
    numbers,
    thinned,
)

STATE_COLUMN = r"(?i)(?<![\w.])[a-z]\w{0,80}\.(?:\w{1,80}\.)?VX\b"
_ELEMENTS = ("X", "Y", "Z", "VX", "VY", "VZ")
_EPOCH = re.compile(r"(UTC|TAI|TT|TDB|A1)(GREGORIAN|MODJULIAN)")
_SYSTEM = re.compile(
    r"(EARTH|MOON|LUNA|EMB|EARTHMOONBARYCENTER)R?(?:CENTERED)?(M?J2000(?:EQ)?|ICRF|M?J2000EC)"
)
_GREGORIAN = re.compile(r"(\d{1,2}) +([A-Za-z]{3}) +(\d{4}) +(?=\d\d?:)")
_JULIAN_OFFSET = 2_430_000.0  # GMAT's own, and not the usual 2,400,000.5
_A1_AHEAD_OF_TAI_S = 0.0343817


def _cells(line: str) -> list[str]:
    """A Gregorian date is one cell, though it holds spaces."""
    joined = _GREGORIAN.sub(r"\1~\2~\3~", line)
    return [cell.replace("~", " ") for cell in re.findall(r'[^\s,;|"]+', joined)]


def _state_columns(header: list[str]) -> tuple[list[int], str, Array]:
    """Their places, their centre, and the matrix from their axes to the ICRF."""
    names = [name.upper() for name in header]
    prefixes = [name[: -len("VX")] for name in header if name.upper().endswith(".VX")]
    whole = [p for p in prefixes if all(p.upper() + each in names for each in _ELEMENTS)]
    if len(crafts := {prefix.partition(".")[0] for prefix in whole}) > 1:
        raise InputError(f"it holds several spacecraft: {', '.join(sorted(crafts)[:5])}")
    systems = [prefix.split(".")[1] or "EarthMJ2000Eq" for prefix in whole]  # GMAT's default
    for prefix, system in zip(whole, systems, strict=True):
        if known := _SYSTEM.fullmatch(system.upper().replace("_", "")):
            axes = axes_named("ECLIPJ2000" if known[2].endswith("EC") else "ICRF")
            places = [names.index(prefix.upper() + each) for each in _ELEMENTS]
            return places, centre_named(known[1]), axes
    if not whole:
        raise InputError(f"it needs the columns {', '.join(_ELEMENTS)} in one coordinate system")
    raise InputError(
        f"its coordinate system {systems[0][:60]!r} does not say its centre and axes, and nothing "
        "is guessed: report the state in EarthMJ2000Eq, or in a system named like MoonICRF"
    )


def _epochs(header: list[str], rows: list[tuple[str, list[str]]]) -> Array:
    found = [_EPOCH.fullmatch(name.upper().rpartition(".")[2]) for name in header]
    place, kind = next(((i, kind) for i, kind in enumerate(found) if kind), (0, None))
    if kind is None:
        raise InputError("it has no column of dates: add one such as UTCGregorian to the report")
    scale, offset_s = ("TAI", -_A1_AHEAD_OF_TAI_S) if kind[1] == "A1" else (kind[1], 0.0)
    if kind[2] == "GREGORIAN":
        return (
            tdb_seconds([iso_from_gregorian(cells[place]) for _, cells in rows], scale) + offset_s
        )
    days = np.array([numbers([cells[place]], where)[0] for where, cells in rows])
    if not (np.abs(days) < 1e5).all():
        raise InputError(f"its column {header[place][:60]} does not hold GMAT's Julian dates")
    if scale == "UTC":
        return from_julian(_JULIAN_OFFSET + days // 1, days % 1, scale)
    return from_julian(_JULIAN_OFFSET + days // 1, days % 1 + offset_s / DAY_S, scale)


def read_gmat(text: str) -> list[Segment]:
    header: list[str] = []
    lines = []
    for number, found in enumerate(re.finditer(r"(.*)\n?", text), 1):
        line = found[1].strip()
        if not header and re.search(STATE_COLUMN, line):
            header = _cells(line.lstrip("#%"))
        elif header and line.strip(",;") and line[0] not in "#%":
            lines.append((f"line {number}", line))
    places, centre, axes = _state_columns(header)
    rows = [(where, _cells(line)) for where, line in thinned(lines)]
    rows = [row for row in rows if row[1] != header]  # GMAT repeats it
    for where, cells in rows:
        if len(cells) != len(header):
            raise InputError(f"{where} has {len(cells)} values, and the header names {len(header)}")
    if not rows:
        return []
    states = np.array([numbers([cells[i] for i in places], where) for where, cells in rows])
    return [Segment(centre, _epochs(header, rows), states @ axes.T)]
