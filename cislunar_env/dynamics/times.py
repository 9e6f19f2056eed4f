"""Dates and time scales. An epoch is TDB seconds past J2000, which is 2000-01-01T12:00:00 TDB."""

import datetime
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError, unknown
from cislunar_env.dynamics.system import DAY_S

J2000_JD = 2451545.0
SCALES = ("UTC", "TT", "TDB", "TAI", "GPS")
_TT_AHEAD_S = {"TT": 0.0, "TAI": 32.184, "GPS": 51.184}
_DATE = re.compile(
    r"(\d{4})-(?:(\d\d?)-(\d\d?)|(\d{3}))"
    r"(?:[T ]\s*(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d*)?))?)?\s*(Z|[+-]\d\d:?\d\d|[A-Z]{2,4}\d?)?"
)


def _erfa(function: str, *arguments: Any) -> Any:
    """ERFA calls any year past its table of leap seconds dubious. None is assumed there."""
    import erfa  # slow to import

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*dubious year")
        warnings.filterwarnings("error", ".*end of day")
        return getattr(erfa, function)(*arguments)


def checked_scale(scale: str) -> str:
    if (name := scale.strip().upper()) not in SCALES:
        raise unknown("time scale", scale, SCALES)
    return name


def _tdb_minus_tt_s(seconds: ArrayLike) -> Array:
    """Its series is long and smooth, so a long list of times gets it from a coarse grid."""
    days = np.asarray(seconds) / DAY_S
    if days.size < 1000 or np.ptp(days) > days.size:
        return _erfa("dtdb", J2000_JD, days, 0.0, 0.0, 0.0, 0.0)
    grid = np.arange(np.floor(days.min()), days.max() + 1)
    return np.interp(days, grid, _erfa("dtdb", J2000_JD, grid, 0.0, 0.0, 0.0, 0.0))


def from_julian(whole: ArrayLike, fraction: ArrayLike, scale: str) -> Array:
    """The epochs of two-part Julian dates."""
    if (scale := checked_scale(scale)) == "UTC":
        (whole, fraction), scale = _erfa("utctai", whole, fraction), "TAI"
    seconds = np.subtract(whole, J2000_JD) * DAY_S + np.multiply(fraction, DAY_S)
    if scale == "TDB":
        return seconds
    return seconds + _TT_AHEAD_S[scale] + _tdb_minus_tt_s(seconds)


def _fields(text: str, scale: str | None) -> tuple[str, tuple[float, ...]]:
    """The scale, then year, month, day, hour, minute and second."""
    if not (match := _DATE.fullmatch(text.strip().upper())):
        raise InputError(f"{text[:60]!r} is not a date: write it as 2027-01-07T15:30:59Z")
    year, month, day, ordinal, hour, minute, second, mark = match.groups()
    try:
        when = datetime.datetime(
            int(year), int(month or 1), int(day or 1), int(hour or 0), int(minute or 0)
        )
        if ordinal and (when := when + datetime.timedelta(int(ordinal) - 1)).year != int(year):
            raise ValueError("that year has no such day")
        if mark and mark[0] in "+-":
            when -= datetime.timedelta(hours=int(mark[:3]), minutes=int(mark[0] + mark[-2:]))
    except (ValueError, OverflowError) as error:
        raise InputError(f"{text!r} is not a date: {error}") from None
    # In CCSDS files a Z only ends the date, whatever its scale.
    own = None if not mark or (mark == "Z" and scale) else mark if mark[0].isalpha() else "UTC"
    own = "UTC" if own == "Z" else own and checked_scale(own)
    if own and scale and own != scale:
        raise InputError(f"{text!r} is in {own}, and should be in {scale}")
    seconds = float((second or "0").replace(",", "."))
    return own or scale or "UTC", (when.year, when.month, when.day, when.hour, when.minute, seconds)


def tdb_seconds(dates: str | Sequence[str], scale: str | None = None) -> Any:
    """Convert a date to an epoch, which counts seconds past J2000 in TDB.

    Args:
        dates: A date in ISO 8601, by month or by day of the year, or a list of such dates. It may
            end in Z, in an offset from UTC or in the name of its time scale.
        scale: "UTC", "TT", "TDB", "TAI" or "GPS". A date that names none is in UTC by default.

    Example:
        >>> round(float(tdb_seconds("2000-01-02T12:00:00 TDB")))
        86400
    """
    texts, scale = [dates] if isinstance(dates, str) else dates, scale and checked_scale(scale)
    parsed = [_fields(str(text), scale) for text in texts]
    if len(scales := {own for own, _ in parsed} or {"TDB"}) > 1:
        raise InputError(f"the dates mix the time scales {', '.join(sorted(scales))}")
    *whole, seconds = np.array([fields for _, fields in parsed]).reshape(-1, 6).T
    try:
        julian = _erfa("dtf2d", scale := scales.pop(), *np.array(whole, int), seconds)
    except (ValueError, Warning):
        late = texts[int(seconds.argmax())]
        raise InputError(f"{late!r} is not a date: that minute has no such second") from None
    epochs = from_julian(julian[0], julian[1], scale)
    return float(epochs[0]) if isinstance(dates, str) else epochs


def iso_date(epoch_tdb_s: ArrayLike, scale: str = "UTC", digits: int = 3) -> Any:
    """Write an epoch as an ISO 8601 date. This is the inverse of `tdb_seconds`.

    Args:
        epoch_tdb_s: Seconds past J2000 in TDB. An array gives a list of dates.
        scale: The time scale of the date: "UTC", "TT", "TDB", "TAI" or "GPS".
        digits: How many decimals the seconds have.

    Example:
        >>> iso_date(0.0, "TDB", digits=1)
        '2000-01-01T12:00:00.0'
    """
    seconds, scale = np.atleast_1d(np.asarray(epoch_tdb_s, float)), checked_scale(scale)
    if scale != "TDB":
        seconds = seconds - _tdb_minus_tt_s(seconds) - _TT_AHEAD_S.get(scale, _TT_AHEAD_S["TAI"])
    days, rest_s = np.divmod(seconds, DAY_S)
    julian = J2000_JD + days, rest_s / DAY_S
    parts = _erfa("d2dtf", scale, digits, *(_erfa("taiutc", *julian) if scale == "UTC" else julian))
    texts = [
        f"{y:04}-{m:02}-{d:02}T{hour:02}:{minute:02}:{second:02}"
        + f".{part:0{digits}}" * (digits > 0)
        for y, m, d, (hour, minute, second, part) in zip(*(p.tolist() for p in parts), strict=True)
    ]
    return texts if np.ndim(epoch_tdb_s) else texts[0]
