"""CCSDS messages in their plain-text form, of keywords and values (KVN)."""

import itertools
import re
from collections.abc import Iterator

from cislunar_env._errors import InputError
from cislunar_env.orbits.io._ccsds import STATE_KEYS, MessagePart, check_unit
from cislunar_env.orbits.io._segment import MOST_STATES

Lines = Iterator[tuple[str, str]]  # each with its place, as messages name it
_VERSION_LINE = re.compile(r"CCSDS_([A-Z]{3})_VERS", re.IGNORECASE)


def _numbered_lines(text: str) -> Iterator[tuple[tuple[int, str], str, str]]:
    """Each line that is no comment, after the number and the kind of its message, and its place."""
    message = 0, "OEM"
    for number, found in enumerate(re.finditer(r"(.*)\n?", text), 1):
        line = found[1].strip()
        if version := _VERSION_LINE.match(line):
            message = number, version[1].upper()
        if line and not line[:7].upper().startswith(("COMMENT", "#")):
            yield message, f"line {number}", line


def _oem_parts(lines: Lines, stride: int) -> Iterator[MessagePart]:
    section, part = "header", None
    for where, line in lines:
        word = line[:16].upper()
        if word == "META_START":
            yield from filter(None, [part])
            section, part = "meta", MessagePart("OEM", stride)
        elif part is None:
            if line[0].isdigit():
                raise InputError(f"{where} should be KEY = value, and is {line[:80]!r}")
        elif word in ("META_STOP", "COVARIANCE_START", "COVARIANCE_STOP"):
            section = "covariance" if word == "COVARIANCE_START" else "data"
        elif section == "meta" and "=" in line:
            key, _, value = line.partition("=")
            part.note(key.strip().upper(), value.strip())
        elif section == "data" and len(fields := line.split()) in (7, 10):
            part.add(where, fields)
        elif section != "covariance":
            wanted = "a date and six or nine numbers" if section == "data" else "KEY = value"
            part.refuse(f"{where} should be {wanted}, and is {line[:80]!r}")
    yield from filter(None, [part])


def _opm(lines: Lines) -> MessagePart:
    part = MessagePart("OPM")
    for where, line in lines:
        key, equals, rest = (piece.strip() for piece in line.partition("="))
        if equals:
            value, _, unit = rest.removesuffix("]").partition("[")
            try:
                check_unit(key.upper(), unit, where)
            except InputError as error:
                part.refuse(str(error))
            part.note(key.upper(), value.strip())
    part.add_state("the OPM", {key: part.meta[key] for key in STATE_KEYS if key in part.meta})
    return part


def kvn_parts(text: str) -> Iterator[MessagePart]:
    """Of one message, or of several one after another. Other kinds of message are passed over."""
    stride = text.count("\n") // MOST_STATES + 1
    for (_, kind), entries in itertools.groupby(_numbered_lines(text), lambda entry: entry[0]):
        lines = ((where, line) for _, where, line in entries)
        if kind == "OEM":
            yield from _oem_parts(lines, stride)
        elif kind == "OPM":
            yield _opm(lines)
