"""Vector tables from JPL Horizons, as CSV or with several lines to a state."""

import json
import re

import numpy as np

from cislunar_env._errors import InputError
from cislunar_env.dynamics.system import DAY_S
from cislunar_env.dynamics.times import from_julian
from cislunar_env.orbits.io._segment import MOST_STATES, Segment, axes_named, centre_named, numbers

_AU_KM = 149_597_870.7
_UNITS = {"KM-S": (1.0, 1.0), "KM-D": (1.0, 1 / DAY_S), "AU-D": (_AU_KM, _AU_KM / DAY_S)}
_COLUMNS = ("X", "Y", "Z", "VX", "VY", "VZ")


def _field(header: str, key: str, required: bool = True) -> str:
    """The last such line's: a page on the spacecraft may come before the table's own header."""
    found = re.findall(rf"(?im)^[ \t]*{key}[ \t]*:([^{{\n]*)", header)
    if required and not found:
        raise InputError(
            f"its header has no {key!r} line, which is needed to read it: save the whole output"
        )
    return found[-1].strip() if found else ""


def _frame(header: str) -> str:
    """Older tables name the plane on a line of its own."""
    frame, plane = _field(header, "Reference frame"), _field(header, "Coordinate syste?m", False)
    if not plane or "J2000" not in frame.upper() or plane.lower().startswith("earth mean equator"):
        return frame
    return "ECLIPJ2000" if plane.lower().startswith("ecliptic and mean equinox") else plane


def _check_kind(header: str) -> None:
    target = _field(header, "Target body name")
    if re.fullmatch(r"[^(]*\((10|\d|[1-9]\d\d)\)", target):
        raise InputError(f"its target is {target[:60]}, a natural body and not a spacecraft")
    if (site := _field(header, "Center-site name", False)).upper() not in ("", "BODY CENTER"):
        raise InputError(f"its centre is the site {site[:60]!r}: export it about a body's centre")
    if "GEOMETRIC CARTESIAN" not in (kind := _field(header, "Output type")).upper():
        raise InputError(f"its output type is {kind[:60]!r}: export geometric cartesian states")


def _records(legend: str, body: str) -> list[list[str]]:
    """Each state as its Julian date and six components."""
    names = [name.strip() for name in legend.upper().split("," if "," in legend else None)]
    if not set(_COLUMNS) <= set(names):
        raise InputError("it lacks positions or velocities: export the table of state vectors")
    if "," in legend:
        rows, places = body.strip().split("\n"), [0, *map(names.index, _COLUMNS)]
    else:
        rows, places = re.split(r"\n(?=[ \t]*\d{7}\.\d*[ \t]*=)", body.strip()), [*range(7)]
    rows, records = [row for row in rows if row.strip() and row.strip()[0] != "#"], []
    for row in rows[:: len(rows) // MOST_STATES + 1]:
        first, _, rest = row.partition("\n")
        cells = (
            row.split(",")
            if "," in legend
            else [first.split("=")[0], *re.sub(r"(?i)[A-Z_]{1,4} ?=", " ", rest).split()]
        )
        if len(cells) <= max(places) or ("," in legend and len(cells) != len(names)):
            raise InputError(f"the state that starts {row.strip()[:40]!r} is incomplete")
        records.append([cells[place].strip() for place in places])
    return records


def read_horizons(text: str) -> list[Segment]:
    if text.lstrip().startswith("{"):  # the API's JSON wraps the same text
        try:
            text = str(json.loads(text)["result"])
        except (ValueError, KeyError, RecursionError):
            raise InputError("it is not the JSON of a Horizons table") from None
    header, body, *rest = re.split(r"(?i)\$\$[SE]OE", text, maxsplit=2)
    if not rest:
        raise InputError("it is cut short: its table has no $$EOE")
    _check_kind(header)
    centre = centre_named(_field(header, "Center body name").partition("(")[0].strip())
    axes, unit = axes_named(_frame(header)), _field(header, "Output units").upper()
    if unit not in _UNITS:
        raise InputError(f"its units {unit[:40]!r} are not among {', '.join(_UNITS)}")
    if not (legends := re.findall(r"(?im)^[ \t]*(JD([A-Z]+)[^*]*)", header)):
        raise InputError("its columns name no time scale, such as JDTDB")
    legend, scale = legends[-1][0].strip(), legends[-1][1].upper()
    if not (records := _records(legend, body)):
        return []
    table = np.array([numbers(record, f"the state at {record[0][:20]}") for record in records])
    if not (np.abs(table[:, 0] - 2.5e6) < 1e5).all():
        raise InputError("its first column does not hold Julian dates")
    epochs = from_julian(
        table[:, 0] // 1, table[:, 0] % 1, {"UT": "UTC", "CT": "TDB"}.get(scale, scale)
    )
    return [Segment(centre, epochs, table[:, 1:] * np.repeat(_UNITS[unit], 3) @ axes.T)]
