"""Writing a CCSDS Orbit Ephemeris Message."""

import datetime
import re
from collections.abc import Sequence

from cislunar_env.dynamics import iso_date
from cislunar_env.orbits.io._segment import Segment

_DEGREE = 7


def _one_line(text: str) -> str:
    """A user's text, as the printable ASCII that a line may hold."""
    return re.sub(r"[^ -~]|[=\[\]]", "_", text).strip()[:200] or "UNKNOWN"


def oem_text(name: str, comments: Sequence[str], segments: Sequence[Segment]) -> str:
    """Version 2.0 in KVN, with ICRF axes and TDB."""
    lines = ["CCSDS_OEM_VERS = 2.0", *(f"COMMENT {_one_line(comment)}" for comment in comments)]
    now = datetime.datetime.now(datetime.UTC)
    lines += [f"CREATION_DATE = {now:%Y-%m-%dT%H:%M:%S}", "ORIGINATOR = cislunar-env"]
    for segment in segments:
        dates = iso_date(segment.epochs_tdb_s, "TDB", 6)
        meta = {
            "OBJECT_NAME": _one_line(name),
            "OBJECT_ID": "UNKNOWN",
            "CENTER_NAME": segment.centre.upper(),
            "REF_FRAME": "ICRF",
            "TIME_SYSTEM": "TDB",
            "START_TIME": dates[0],
            "STOP_TIME": dates[-1],
            "INTERPOLATION": "LAGRANGE",
            "INTERPOLATION_DEGREE": min(_DEGREE, len(dates) - 1),
        }
        lines += [
            "",
            "META_START",
            *(f"{key} = {value}" for key, value in meta.items()),
            "META_STOP",
            "",
        ]
        row = "{} " + "{:.7f} " * 3 + " ".join(["{:.12f}"] * 3)
        lines += [
            row.format(date, *state)
            for date, state in zip(dates, segment.states_icrf_km.tolist(), strict=True)
        ]
    return "\n".join(lines) + "\n"
