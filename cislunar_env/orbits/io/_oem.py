"""CCSDS Orbit Ephemeris Messages (CCSDS 502.0-B), in their KVN and XML forms."""

import datetime
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from cislunar_env._errors import InputError
from cislunar_env.dynamics import iso_date, tdb_seconds
from cislunar_env.dynamics.times import checked_scale
from cislunar_env.orbits.io._segment import MOST_STATES, Segment, axes_named, centre_named, numbers

_TAGS = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
_DEGREE = 7


@dataclass
class _Block:
    """One segment as text. It keeps every `stride`th state, and the last."""

    stride: int
    meta: dict[str, str] = field(default_factory=dict)
    rows: list[tuple[str, list[str]]] = field(default_factory=list)
    seen: int = 0

    def add(self, where: str, fields: list[str]) -> None:
        if (self.seen - 1) % self.stride and self.rows:
            self.rows.pop()
        self.rows.append((where, fields))
        self.seen += 1

    def note(self, key: str, value: str) -> None:
        if self.meta.setdefault(key, value) != value:
            raise InputError(f"a segment sets {key[:40]} twice")

    def _required(self, key: str) -> str:
        if not self.meta.get(key):
            raise InputError(f"a segment has no {key}")
        return self.meta[key]

    def segment(self) -> Segment:
        if not self.rows:
            raise InputError("a segment has no states")
        centre, axes = (
            centre_named(self._required("CENTER_NAME")),
            axes_named(self._required("REF_FRAME")),
        )
        scale = checked_scale(self._required("TIME_SYSTEM"))
        states = np.array([numbers(fields[1:7], where) for where, fields in self.rows]) @ axes.T
        epochs = tdb_seconds([fields[0] for _, fields in self.rows], scale)
        first, last, stop = (
            tdb_seconds(self.meta[key], scale) if self.meta.get(key) else usual
            for key, usual in (
                ("USEABLE_START_TIME", -np.inf),
                ("USEABLE_STOP_TIME", np.inf),
                ("STOP_TIME", -np.inf),
            )
        )
        if not (usable := (epochs > first - 1e-3) & (epochs < last + 1e-3)).any():
            raise InputError("a segment has no states within its useable times")
        if stop > epochs.max() + 1:
            warnings.warn(
                f"a segment's states end before its STOP_TIME, {self.meta['STOP_TIME']}: the "
                "file may be cut short",
                stacklevel=2,
            )
        return Segment(centre, epochs[usable], states[usable])


def _kvn_blocks(text: str) -> Iterator[_Block]:
    stride, part, block = text.count("\n") // MOST_STATES + 1, "header", None
    for number, found in enumerate(re.finditer(r"(.*)\n?", text), 1):
        line = found[1].strip()
        word = line[:16].upper()
        if not line or word.startswith(("COMMENT", "#")):
            continue
        if word == "META_START":
            yield from filter(None, [block])
            part, block = "meta", _Block(stride)
        elif block and word in ("META_STOP", "COVARIANCE_START", "COVARIANCE_STOP"):
            part = "covariance" if word == "COVARIANCE_START" else "data"
        elif block and part == "meta" and "=" in line:
            key, _, value = line.partition("=")
            block.note(key.strip().upper(), value.strip())
        elif block and part == "data" and len(fields := line.split()) in (7, 10):
            block.add(f"line {number}", fields)
        elif part != "covariance" and not (part == "header" and not line[0].isdigit()):
            wanted = "a date and six or nine numbers" if part == "data" else "KEY = value"
            raise InputError(f"line {number} should be {wanted}, and is {line[:80]!r}")
    yield from filter(None, [block])


def _xml_blocks(text: str) -> Iterator[_Block]:
    from defusedxml import DefusedXmlException, ElementTree

    def name(element: object) -> str:
        return str(getattr(element, "tag", "")).rpartition("}")[2].upper()

    stride = len(re.findall(r"(?i)[<:]stateVector>", text)) // (2 * MOST_STATES) + 1
    block = _Block(stride)
    try:
        for _, element in ElementTree.iterparse(io.StringIO(text.strip()), forbid_dtd=True):
            if (tag := name(element)) not in ("METADATA", "STATEVECTOR", "SEGMENT"):
                continue
            values = {name(child): (child.text or "").strip() for child in element}
            if tag == "METADATA":
                block.meta = values
            elif tag == "SEGMENT":
                yield block
                block = _Block(stride)
            else:
                where = f"state {block.seen + 1}"
                if missing := [key for key in ("EPOCH", *_TAGS) if key not in values]:
                    raise InputError(f"{where} has no {missing[0]}")
                for child in (child for child in element if name(child) in _TAGS):
                    usual = "km/s" if "_" in name(child) else "km"
                    if (unit := child.get("units", usual)).lower() != usual:
                        raise InputError(
                            f"{where} has the unit {unit[:20]!r}, and an OEM must use {usual}"
                        )
                block.add(where, [values[key] for key in ("EPOCH", *_TAGS)])
            element.clear()
    except DefusedXmlException:
        raise InputError("XML entities and document type definitions are refused") from None
    except ElementTree.ParseError as error:
        raise InputError(f"it is not whole XML: {error}") from None


def read_oem(text: str) -> list[Segment]:
    blocks = list(_xml_blocks(text) if re.match(r"\s*<", text) else _kvn_blocks(text))
    if len(objects := {block.meta.get("OBJECT_NAME", "")[:40] for block in blocks}) > 1:
        raise InputError(f"it holds several objects: {', '.join(sorted(objects)[:5])}")
    return [block.segment() for block in blocks]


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
