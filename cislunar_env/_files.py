"""Reading text as people save it, and writing files so that nothing is lost."""

import codecs
import contextlib
import os
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

from cislunar_env._errors import InputError

MAX_TEXT_BYTES = 64 * 2**20
PARTIAL_SUFFIX = ".partial"
_REPLACE_PAUSES_S = (0.01, 0.02, 0.05, 0.1, 0.2, *[0.5] * 40)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    """A file's contents, refused at once when over `limit` bytes."""
    try:
        with path.open("rb") as file:
            data = b"" if (size := path.stat().st_size) > limit else file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if max(size, len(data)) > limit:
        raise InputError(f"{path} is larger than the limit of {limit // 2**20} MB")
    return data


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    """A file's text with plain newlines, whatever its encoding and line ends."""
    return decode_text(read_bytes(path, limit), path)


def encoding_of(head: bytes) -> str:
    """Of a text that starts with these bytes."""
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in head[:2]:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return encoding


def decode_text(data: bytes, path: Path) -> str:
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{path} is damaged: it is not valid {encoding} text") from None
        # Keys and numbers are ASCII in every legacy code page, so only titles and comments suffer.
        text = data.decode("utf-8", errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _replace(source: Path, target: Path) -> None:
    """Windows refuses while anyone has the target open: a progress bar, say, or a virus scanner."""
    for pause_s in _REPLACE_PAUSES_S:
        with contextlib.suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause_s)
    try:
        source.replace(target)
    except PermissionError:
        raise InputError(
            f"cannot replace {target}, which is left as it was: close the program that holds it"
        ) from None


@contextlib.contextmanager
def _written_aside(path: Path, data: bytes | str) -> Iterator[Path]:
    """A whole file beside `path`, for the caller to move into place. Nothing of it is left over."""
    # Not named after `path`, or TensorBoard would take a half-written log for a whole one.
    partial = path.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
    try:
        with partial.open("wb") as file:
            file.write(data.encode() if isinstance(data, str) else data)
            file.flush()
            os.fsync(file.fileno())
        yield partial
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_atomically(path: Path, data: bytes | str) -> None:
    """Replace `path` in one move: a reader, or a crash, finds the old file or the new one."""
    with _written_aside(path, data) as partial:
        _replace(partial, path)


def _taken(path: Path) -> InputError:
    return InputError(f"{path} already exists and is never overwritten: choose another path")


def require_new(path: Path) -> None:
    """Refuse a path that holds anything. An empty folder holds nothing."""
    if path.is_dir() and all(entry.suffix == PARTIAL_SUFFIX for entry in path.iterdir()):
        return
    if os.path.lexists(path):
        raise _taken(path)


def require_new_file(path: Path) -> None:
    """Refuse a path that exists, even as an empty folder."""
    if os.path.lexists(path):
        raise _taken(path)


def write_new(path: Path, data: bytes | str) -> None:
    """Write a file that does not exist yet. It appears whole, or not at all."""
    require_new_file(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    with _written_aside(path, data) as partial:
        try:
            path.hardlink_to(partial)  # unlike a rename, it fails if another has come first
        except OSError:
            require_new_file(path)
            _replace(partial, path)  # on a file system with no links
