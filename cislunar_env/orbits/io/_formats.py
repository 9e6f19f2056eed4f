"""Telling a trajectory file's format from its contents, and reading its segments."""

import codecs
import contextlib
import functools
import re
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from cislunar_env._errors import InputError
from cislunar_env._files import decode_text, encoding_of
from cislunar_env.orbits.io._ccsds import read_messages
from cislunar_env.orbits.io._ccsds_kvn import kvn_parts
from cislunar_env.orbits.io._ccsds_xml import xml_parts
from cislunar_env.orbits.io._gmat import STATE_COLUMN, read_gmat
from cislunar_env.orbits.io._horizons import read_horizons
from cislunar_env.orbits.io._segment import Segment, Unusable
from cislunar_env.orbits.io._spk import read_spk
from cislunar_env.orbits.io._stk import read_stk
from cislunar_env.orbits.io._unpacking import chunks, read_unpacked

MAX_TRAJECTORY_BYTES = 512 * 2**20
_SUFFIXES = {".oem", ".opm", ".ndm", ".bsp", ".spk", ".e"}
_SPK_MARKS = (b"DAF/", b"NAIF/DAF")
_HEAD_CHARACTERS = 2**17
# What the start of each kind of text holds. The first that fits counts.
_MARKS = {
    "horizons": r"(?i)\$\$SOE",
    "xml": r"\A\s*<[?!a-zA-Z]",
    "kvn": r"(?im)^[ \t]*(CCSDS_[A-Z]{3}_VERS|CENTER_NAME[ \t]*=(?s:.*)^[ \t]*\d{4}-\d)",
    "stk": r"(?im)^[ \t]*(stk\.v\.\d|BEGIN[ \t]+Ephemeris)",
    "gmat": STATE_COLUMN,
}


def _text_pieces(path: Path) -> Iterator[str]:
    decoder = None
    for piece in chunks(path, MAX_TRAJECTORY_BYTES):
        decoder = decoder or codecs.getincrementaldecoder(encoding_of(piece))("replace")
        yield decoder.decode(piece)


def _format_of(path: Path) -> str | None:
    with contextlib.closing(chunks(path, MAX_TRAJECTORY_BYTES)) as pieces:
        head = next(pieces, b"")
    if head.startswith(_SPK_MARKS):
        return "spk"
    text = head.decode(encoding_of(head), "replace")[:_HEAD_CHARACTERS]
    text = text.lstrip("\ufeff").replace("\r", "\n")
    return next((name for name, mark in _MARKS.items() if re.search(mark, text)), None)


def is_trajectory(path: Path) -> bool:
    """Whether a file is meant as a trajectory on real dates, and not as a table of orbits."""
    return path.suffix.lower() in _SUFFIXES or (path.is_file() and _format_of(path) is not None)


def _read_packed_spk(path: Path) -> Sequence[Segment | Unusable]:
    with path.open("rb") as file:
        if file.read(8).startswith(_SPK_MARKS):
            return read_spk(path)
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, "its contents")
        with plain.open("wb") as file:
            file.writelines(chunks(path, MAX_TRAJECTORY_BYTES))
        try:
            return read_spk(plain)
        except InputError as error:
            raise InputError(str(error).replace(str(plain), "it")) from None


def read_segments(path: Path) -> Sequence[Segment | Unusable]:
    """In the file's order."""
    kind = _format_of(path)
    if kind is None:
        raise InputError(
            "it is not a CCSDS OEM or OPM, STK ephemeris, GMAT report, Horizons vector table or "
            "SPICE SPK"
        )
    if kind == "spk":
        return _read_packed_spk(path)
    if kind == "xml":
        return read_messages(xml_parts(functools.partial(_text_pieces, path)))
    text = decode_text(read_unpacked(path, MAX_TRAJECTORY_BYTES), path)
    if kind == "kvn":
        return read_messages(kvn_parts(text))
    return {"horizons": read_horizons, "stk": read_stk, "gmat": read_gmat}[kind](text)
