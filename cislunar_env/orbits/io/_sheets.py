"""Tables of numbers in the files that people save them in, as rows of cells.

Nothing here runs code from a file, and whatever is compressed is measured before it is unpacked.
"""

import csv
import io
import itertools
import json
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cislunar_env._errors import InputError
from cislunar_env._files import MAX_TEXT_BYTES, decode_text
from cislunar_env.orbits.io._unpacking import read_unpacked

MAX_UNPACKED_BYTES = 16 * 2**20
TITLE_LINES = 50
Cells = list[Any]
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    b"MATLAB 7.3": "a MATLAB 7.3 file (save it with -v7)",
    b"\x89HDF": "an HDF5 file",
    b"PAR1": "a Parquet file",
    b"%PDF": "a PDF file",
    **{bytes([0x80, v]): "a Python pickle, which could run code" for v in range(2, 6)},
}
_MOST_METADATA_LINES = 1000
_METADATA = re.compile(r"[#%/ \t]*([^\W\d][\w *()\[\]/.-]{0,60})[=:](.*)")
_ROW_OF_NUMBERS = re.compile(r"[\s|]*[-+]?\.?\d")
_BLOCK_MARK = re.compile(r"(?im)^(?:META|DATA)_(?:START|STOP|END)\b[ \t,;]*$")
_STRING_OR_COMMENT = re.compile(r'("(?:[^"\\]|\\.)*+"?)|(?://|#)[^\n]*|/\*.*?(?:\*/|\Z)', re.DOTALL)


@dataclass(frozen=True)
class Sheet:
    """Rows of cells, each with its place in the file, as messages name it."""

    rows: Iterator[tuple[str, Cells]]
    metadata: Mapping[str, str] = field(default_factory=dict)  # from lines of KEY = value above


@dataclass(frozen=True)
class Variables:
    """Named values, as JSON, MATLAB and NumPy files hold them."""

    values: Mapping[str, Any]


def _split_on_spaces(line: str, gap: str) -> Cells:
    """A unit in brackets stays with the name before it."""
    return re.split(gap + r"(?![\s(\[])", line.strip().lstrip("#%").strip())


def _splitter(delimiter: str) -> Callable[[str], Cells]:
    if delimiter.startswith("\\"):
        return lambda line: _split_on_spaces(line, delimiter)
    return lambda line: next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def _text_rows(text: str, path: Path, merit: Callable[[Cells], int]) -> Iterator[tuple[str, Cells]]:
    """Split by the delimiter that makes the best header, or row, of any of the first lines."""
    lines = io.StringIO(text).readlines()
    top = [line[:10_000] for line in itertools.islice(filter(str.strip, lines), TITLE_LINES)]
    delimiter = max(
        [*",;\t|&", r"\s{2,}", r"\s+"],
        key=lambda d: max((merit(_splitter(d)(line)) for line in top), default=0),
    )
    if delimiter.startswith("\\"):
        for number, line in enumerate(lines):
            # Names may hold single spaces, and numbers may be only a space apart.
            cells = _split_on_spaces(line, delimiter if re.search("[xX]", line) else r"\s+")
            commented = line.lstrip().startswith(("#", "%"))
            yield f"{path}, line {number + 1}", ["#" * commented + cells[0], *cells[1:]]
        return
    reader, number = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            yield f"{path}, line {number}", cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {number} is damaged: {error}") from None


def _without_metadata(text: str) -> tuple[str, dict[str, str]]:
    """The text with its opening lines of KEY = value made blank, and what they say."""
    metadata, kept, end = {}, [], 0
    for line in itertools.islice(re.finditer(r".*\n?", text), _MOST_METADATA_LINES):
        if _ROW_OF_NUMBERS.match(line[0]):
            break
        entry, end = _METADATA.fullmatch(line[0][:1000].strip()), line.end()
        if entry:
            metadata[entry[1].strip()] = entry[2].strip()
        kept.append("\n" if entry else line[0])
    body = _BLOCK_MARK.sub("", "".join(kept) + text[end:])
    return body, metadata


def _json(text: str, path: Path) -> Variables:
    try:
        document = json.loads(_STRING_OR_COMMENT.sub(lambda match: match[1] or "", text))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged JSON: {error}") from None
    return Variables(document if isinstance(document, dict) else {"": document})


def _check_unpacked(size: int, path: Path) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{path} unpacks to more than the limit of {MAX_UNPACKED_BYTES // 2**20} MB: "
            "save the table as CSV"
        )


def _array(data: bytes, path: Path) -> Any:
    """Read in place, so that a header which claims a huge shape allocates nothing."""
    file, npy = io.BytesIO(data), np.lib.format
    first = npy.read_magic(file) == (1, 0)
    shape, by_columns, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
        file
    )
    if dtype.hasobject:
        raise InputError(f"{path} holds pickled objects, which could run code: save plain numbers")
    values = np.frombuffer(data, dtype, offset=file.tell())
    return values.reshape(shape, order="F" if by_columns else "C")


def _matlab(data: bytes, path: Path) -> Variables:
    from scipy.io import loadmat  # slow to import

    order, place, size = "<" if data[126:128] == b"IM" else ">", 128, 0
    while place + 8 <= len(data):
        kind, length = struct.unpack_from(f"{order}II", data, place)
        element, place = data[place + 8 : place + 8 + length], place + 8 + length
        if kind == 15:  # compressed
            element = zlib.decompressobj().decompress(element, MAX_UNPACKED_BYTES + 1)
        _check_unpacked(size := size + len(element), path)
    values = loadmat(io.BytesIO(data), simplify_cells=True)
    if "None" in values:
        raise InputError(f"{path} holds a MATLAB table or object: save it with writetable, as CSV")
    return Variables({name: value for name, value in values.items() if name[:2] != "__"})


def _zipped(data: bytes, path: Path) -> list[Sheet | Variables]:
    archive = zipfile.ZipFile(io.BytesIO(data))
    _check_unpacked(sum(member.file_size for member in archive.infolist()), path)
    if (names := archive.namelist()) and all(name.endswith(".npy") for name in names):
        return [Variables({name[:-4]: _array(archive.read(name), path) for name in names})]
    if "xl/workbook.xml" not in names:
        raise InputError(f"{path} is an archive, but not an .xlsx workbook: save the table as CSV")
    import openpyxl  # slow to import. With defusedxml installed, it refuses XML entities.

    sheets: list[Sheet | Variables] = []
    for sheet in openpyxl.load_workbook(io.BytesIO(data), True, data_only=True).worksheets:
        sheet.reset_dimensions()
        rows = [
            (f"{path}, sheet {sheet.title}, row {n}", ["" if c is None else c for c in cells])
            for n, cells in enumerate(sheet.iter_rows(max_col=200, values_only=True), 1)
            if cells.count(None) < len(cells)
        ]
        sheets.append(Sheet(iter(rows)))
    return sheets


_BINARY: dict[bytes, tuple[str, Callable[[bytes, Path], list[Sheet | Variables]]]] = {
    b"PK\x03\x04": ("workbook or archive", _zipped),
    b"\x93NUMPY": ("NumPy file", lambda data, path: [Variables({"": _array(data, path)})]),
    b"MATLAB 5": ("MATLAB file", lambda data, path: [_matlab(data, path)]),
}


def read_sheets(path: Path, merit: Callable[[Cells], int]) -> list[Sheet | Variables]:
    """What a file holds, whatever its name. `merit` says how much a row looks like a table's."""
    data = read_unpacked(path, MAX_TEXT_BYTES)
    for mark, kind in _FOREIGN.items():
        if data.startswith(mark):
            raise InputError(f"{path} is {kind}: save the table as CSV")
    for mark, (kind, read) in _BINARY.items():
        if data.startswith(mark):
            _check_unpacked(len(data), path)
            try:
                with warnings.catch_warnings(action="ignore"):
                    return read(data, path)
            except InputError:
                raise
            except Exception as error:  # each library has many ways to refuse a damaged file
                raise InputError(f"{path} is a damaged {kind}: {error}") from None
    text = decode_text(data, path)
    if re.match(r"(?:\s|(?://|#)[^\n]*+|/\*.*?\*/)*+(\{|\[\s*[\[{])", text, re.DOTALL):
        return [_json(text, path)]
    if re.match(r"\s*<[?!a-zA-Z]", text):
        raise InputError(f"{path} is XML or HTML, and neither a CCSDS OEM nor a table of orbits")
    text, metadata = _without_metadata(text)
    return [Sheet(_text_rows(text, path, merit), metadata)]
