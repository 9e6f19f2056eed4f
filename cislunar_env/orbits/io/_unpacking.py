"""Files that may be compressed: gzip, bzip2, xz, or the one file of a zip or tar archive."""

import bz2
import contextlib
import gzip
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Generator
from pathlib import Path
from typing import IO, Any

from cislunar_env._errors import InputError

CHUNK_BYTES = 2**20
_OPENERS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_FOREIGN = {
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\x1f\x9d": "compress",
    b"7z\xbc\xaf": "7-Zip",
    b"Rar!": "RAR",
}
_TAR_MARK = slice(257, 262)
_MOST_TAR_ENTRIES = 20
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)


def _is_content(name: str) -> bool:
    """Archives also hold folders, and the notes that macOS adds."""
    return not (name.endswith("/") or "__MACOSX" in name or Path(name).name.startswith("."))


def _peek(file: IO[bytes]) -> bytes:
    head = file.read(_TAR_MARK.stop)
    file.seek(0)
    return head


def _zip_member(file: IO[bytes], stack: contextlib.ExitStack) -> IO[bytes]:
    """The archive itself if it holds several files, as a workbook does, or NumPy's arrays."""
    archive = stack.enter_context(zipfile.ZipFile(file))
    names = [name for name in archive.namelist() if _is_content(name)]
    if len(names) == 1 and not names[0].endswith((".npy", "workbook.xml")):
        try:
            return stack.enter_context(archive.open(names[0]))
        except RuntimeError as error:  # it has a password, or an unknown method
            raise zipfile.BadZipFile(str(error)) from None
    file.seek(0)
    return file


def _tar_member(file: IO[bytes], stack: contextlib.ExitStack, path: Path, limit: int) -> IO[bytes]:
    archive, members = stack.enter_context(tarfile.TarFile(fileobj=file)), []
    for count, member in enumerate(archive):
        _check_size(member.offset_data + member.size, limit, path)
        if member.isfile() and _is_content(member.name):
            members.append(member)
        if len(members) > 1 or count > _MOST_TAR_ENTRIES:
            break
    if len(members) != 1 or (content := archive.extractfile(members[0])) is None:
        raise InputError(f"{path} is an archive, and must hold one file: unpack the one you want")
    return content


def _check_size(size: int, limit: int, path: Path, verb: str = "unpacks to more than") -> None:
    if size > limit:
        raise InputError(f"{path} {verb} the limit of {limit // 2**20} MB")


def chunks(path: Path, limit: int) -> Generator[bytes, None, None]:
    """A file's contents, unpacked, a piece at a time. It stops with an error at `limit` bytes."""
    with contextlib.ExitStack() as stack:
        try:
            file: IO[bytes] = stack.enter_context(path.open("rb"))
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        _check_size(path.stat().st_size, limit, path, "is larger than")
        try:
            head = _peek(file) if file.seekable() else b""
            for mark, tool in _FOREIGN.items():
                if head.startswith(mark):
                    raise InputError(f"{path} is packed with {tool}: unpack it, or use gzip or zip")
            for mark, opener in _OPENERS.items():
                if re.match(mark, head):
                    file = stack.enter_context(opener(file))
                    head = _peek(file)
                    break
            if head.startswith(b"PK\x03\x04"):
                file = _zip_member(file, stack)
            elif head[_TAR_MARK] == b"ustar":
                file = _tar_member(file, stack, path, limit)
            size = 0
            while piece := file.read(CHUNK_BYTES):
                _check_size(size := size + len(piece), limit, path)
                yield piece
        except _DAMAGE as error:
            raise InputError(f"{path} is a damaged workbook or archive: {error}") from None


def read_unpacked(path: Path, limit: int) -> bytes:
    """All of it. It is measured first, so that one which is too large takes no memory."""
    if path.is_file():
        for _ in chunks(path, limit):
            pass
    return b"".join(chunks(path, limit))
