"""What the headings of an orbit table mean."""

import math
import re
import unicodedata
from collections.abc import Sequence

from cislunar_env._errors import InputError

STATE = ("x", "y", "z", "vx", "vy", "vz")
_POSITIONS = ("{}", "r{}", "pos{}", "position{}", "{}pos", "{}position")
_VELOCITIES = (
    *("v{}", "{}dot", "dot{}", "d{}", "{}d", "d{}dt", "{}prime", "{}p"),
    *("vel{}", "velocity{}", "{}vel", "{}velocity"),
)
_OTHERS = {
    "jacobi": "jacobi jacobiconstant jacobiintegral c cj jc",
    "stability": "stability stabilityindex nu si",
    "mass_ratio": "massratio massparameter mu μ",
    "period": "period periods orbitalperiod orbitperiod p tp tperiod periodt",
    "half_period": "halfperiod thalf halft t2 period2",
    "t": "t tf tau τ",  # a period, or a trajectory's clock
    "time": "time times epoch epochs date",
    "id": "id",
    "orbit": "orbit orbitid orbitno orbitnum orbitnumber orbitindex orbitidx orbitname member",
}
# Headings with their units, and all but letters and digits, dropped.
_NAMES = {
    **{
        start + form.format(axis) + end: prefix + axis
        for prefix, forms in (("", _POSITIONS), ("v", _VELOCITIES))
        for form in forms
        for axis in "xyz"
        for start, end in (("", ""), ("", "0"), ("", "o"), ("initial", ""))
    },
    **{
        f"{name}{end}": "v" + axis
        for name, axis in zip("uvw", "xyz", strict=True)
        for end in ("", 0)
    },
    **{f"{axis}0dot": "v" + axis for axis in "xyz"},
    **{alias: name for name, aliases in _OTHERS.items() for alias in aliases.split()},
}
_UNIT = re.compile(r"[(\[].*|[\s_,/]+(lu|du|tu|nd|ndim|days?|km)([\W_\d].*)?$")
_BLANKS = ("", "-", "--", "\N{EM DASH}", "nan", "na", "n/a", "#n/a", "none", "null")


def column(heading: object) -> str | None:
    """The standard name of a heading, if it has one."""
    text = unicodedata.normalize("NFKD", str(heading)[:200]).strip().lower()
    text = text.replace("\N{COMBINING DOT ABOVE}", "dot")
    text = re.sub(r"(?<=[xyz0])[\'\N{PRIME}]", "dot", text) if text[:1] != "'" else text
    name = _NAMES.get(re.sub(r"[\W_]", "", _UNIT.sub("", text)))
    in_days = "day" in text or re.search(r"[(\[]d[)\]]", text)
    return "days" if name in ("period", "t") and in_days else name


def parse_number(cell: object) -> float:
    """NaN for anything else. It takes decimal commas, printed minus signs and Fortran's D."""
    text = re.sub("[\N{MINUS SIGN}\N{EN DASH}]", "-", str(cell).strip().strip("$\\ "))
    try:
        return float(text.replace(",", ".").replace("D", "e").replace("d", "e"))
    except ValueError:
        return math.nan


def number(cell: object, name: str, where: str) -> float:
    if not math.isfinite(value := parse_number(cell)):
        raise InputError(f"{where} is damaged: {name} is {str(cell)[:40]!r}, not a number")
    return value


def is_blank(cell: object) -> bool:
    return str(cell).strip().lower() in _BLANKS


def is_header(cells: Sequence[object]) -> bool:
    names = {column(cell) for cell in cells}
    return len(names & set(STATE)) >= 3 or {"x", "vy"} <= names


def merit(cells: Sequence[object]) -> int:
    """Highest for a header that was split at the right places; next, for a row of numbers."""
    numbers = sum(math.isfinite(parse_number(cell)) for cell in cells)
    return 1000 * is_header(cells) * sum(column(cell) is not None for cell in cells) + numbers


def read_header(header: Sequence[object], where: str) -> list[str | None]:
    """The standard name of each column. Those of a state that are left out count as zero."""
    if sum(math.isfinite(parse_number(cell)) for cell in header) >= 3:
        raise InputError(f"{where} holds both the header and a row: start a new line between them")
    columns = [column(cell) for cell in header]
    for i, name in enumerate(columns):  # a one-letter heading yields to a plainer one
        brief = len(re.sub(r"[\W_\d]", "", _UNIT.sub("", str(header[i]).lower()))) < 2
        twice = name is not None and columns.count(name) > 1 and name not in STATE[:3]
        spare_label = name == "orbit" and name in columns[:i]
        if (brief and twice) or spare_label or (name == "t" and "period" in columns):
            columns[i] = None
    missing = [name for name in STATE if name not in columns]
    # A compact table leaves out what is zero on the x-z plane or the x axis, and nothing else.
    compact = ({"y", "vx", "vz"}, {"y", "z", "vx"}, {"y", "z", "vx", "vz"}, {"z", "vz"}, {"y"})
    if missing and set(missing) not in (*compact, {"y", "vx"}, {"y", "z", "vz"}):
        raise InputError(f"{where}: the header has no column for {', '.join(missing)}")
    for cell, name in zip(header, columns, strict=True):
        if name in STATE and re.search(r"km|[(\[]m(/s)?[)\]]", str(cell).lower()):
            unit = "km" if "km" in str(cell).lower() else "metres"
            raise InputError(
                f"{where}: {name} is in {unit}, and must be nondimensional (LU, LU/TU)"
            )
        if name and columns.count(name) > 1 + (name == "period"):
            raise InputError(f"{where}: the header has two columns for {name}")
    return columns
