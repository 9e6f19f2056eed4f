"""CCSDS messages in XML, alone or combined in a Navigation Data Message (NDM).

The file is read as a stream and no tree is built, so a huge one takes little memory.
"""

from collections.abc import Callable, Iterator
from xml.parsers import expat

from cislunar_env._errors import InputError
from cislunar_env.orbits.io._ccsds import (
    MANOEUVRE_KEY,
    SPACECRAFT_KEYS,
    MessagePart,
    check_unit,
)
from cislunar_env.orbits.io._segment import MOST_STATES

_MESSAGES = ("OEM", "OPM", "AEM", "APM", "ACM", "OMM", "OCM", "TDM", "CDM", "RDM")
# Limits that no real message comes near. They bound the time spent on other XML.
_DEEPEST, _LONGEST_VALUE, _LONGEST_SILENCE = 32, 1000, 4
_MOST_STRAY_ELEMENTS, _ELEMENTS_A_STATE = 200_000, 60
_NO_MESSAGE = "it is XML, and holds no CCSDS OEM or OPM"


def _refuse_doctype(*details: object) -> None:
    raise InputError("XML entities and document type definitions are refused")


class _MessageReader:
    """Takes expat's events, and collects the `parts`."""

    def __init__(self, stride: int) -> None:
        self.parts: list[MessagePart] = []
        self.events = 0
        self._stride, self._allowed = stride, _MOST_STRAY_ELEMENTS
        self._open: list[str] = []
        self._kind: str | None = None  # of the message that is open
        self._part: MessagePart | None = None
        self._text, self._state = "", dict[str, str]()

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition(":")[2].upper()
        self._open.append(name)
        self._text, self.events = "", self.events + 1
        self._allowed -= self._kind in (None, "OEM", "OPM")
        if len(self._open) > _DEEPEST or self._allowed < 0:
            raise InputError(_NO_MESSAGE)
        if name in _MESSAGES:
            self._kind = name
        elif name == "SEGMENT" and self._kind in ("OEM", "OPM"):
            self._part = MessagePart(self._kind, self._stride)
        elif self._part and "units" in attributes and self._open[-2] == "STATEVECTOR":
            try:
                check_unit(name, attributes["units"], f"state {self._part.seen + 1}")
            except InputError as error:
                self._part.refuse(str(error))

    def text(self, piece: str) -> None:
        if len(self._text) < _LONGEST_VALUE:
            self._text += piece if self._text else piece.lstrip()

    def end(self, tag: str) -> None:
        name, part = self._open.pop(), self._part
        if name in _MESSAGES:
            self._kind = self._part = None
        elif part is None:
            return
        elif self._open[-1] == "STATEVECTOR":
            self._state[name] = self._text.strip()
        elif name == "STATEVECTOR":
            part.add_state(f"state {part.seen + 1}", self._state)
            self._allowed += _ELEMENTS_A_STATE * (part.fault is None)
            self._state = {}
        elif name == "SEGMENT":
            self.parts.append(part)
            self._part = None
        elif self._open[-1] == "METADATA" or name in (*SPACECRAFT_KEYS, MANOEUVRE_KEY):
            part.meta[name] = self._text.strip()


def xml_parts(pieces: Callable[[], Iterator[str]]) -> list[MessagePart]:
    """`pieces` gives the document's text, bit by bit, each time that it is called."""
    states, has_oem, tail = 0, False, ""
    for piece in pieces():
        text = tail + piece.lower()
        states += text.count("statevector>")
        has_oem = has_oem or "<oem" in text or ":oem" in text
        tail = text[-len("statevector") :]
    states //= 2
    if not states or (states > 1 and not has_oem):
        raise InputError(
            f"it holds {states} states and no OEM: keep one OPM" if states else _NO_MESSAGE
        )

    reader, parser = _MessageReader(states // MOST_STATES + 1), expat.ParserCreate()
    parser.StartDoctypeDeclHandler = _refuse_doctype
    parser.StartElementHandler, parser.EndElementHandler = reader.start, reader.end
    parser.CharacterDataHandler, parser.buffer_text = reader.text, True
    try:
        silence = 0  # in pieces with no element
        for number, piece in enumerate(pieces()):
            before = reader.events
            parser.Parse(piece if number else piece.lstrip("\ufeff \t\r\n"), False)
            silence = 0 if reader.events > before else silence + 1
            if silence > _LONGEST_SILENCE:
                raise InputError(_NO_MESSAGE)
        parser.Parse("", True)
    except (expat.ExpatError, ValueError) as error:
        cause = error if isinstance(error, InputError) else f"it is not valid XML: {error}"
        raise InputError(cause) from None
    return reader.parts
