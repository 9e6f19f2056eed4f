"""A command's output: claimed before the work starts, with room to keep what is finished."""

import contextlib
import hashlib
import itertools
import json
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock

from cislunar_env._errors import InputError
from cislunar_env._files import read_text, require_new, require_new_file, write_atomically
from cislunar_env._settings import check_version

FORMAT_VERSION = 1
# Settings that are newer than that format, at their defaults. A checksum leaves them out, so that a
# command which an earlier release began can be continued.
_LATER_DEFAULTS = ("floquet_features", True), ("outage_days", 0.0), ("return_days", 60.0)
UNFINISHED = "unfinished"
_CLAIM_FILE, _LOCK_FILE = "claim.json", ".lock"
_LONGEST_NAME = 68


@contextlib.contextmanager
def writable_folder(folder: Path) -> Iterator[None]:
    """Make a folder, and prove that it takes files. After an error, empty new folders go again."""
    new = list(itertools.takewhile(lambda path: not path.exists(), [folder, *folder.parents]))
    try:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder) as probe:
                probe.write(b"?")
        except OSError as error:
            in_the_way = isinstance(error, FileExistsError | NotADirectoryError)
            cause = "a file is in the way" if in_the_way else error.strerror
            raise InputError(f"cannot write in {folder}: {cause}") from None
        yield
    except BaseException:
        for path in new:
            with contextlib.suppress(OSError):
                path.rmdir()
        raise


@contextlib.contextmanager
def new_files(*paths: Path) -> Iterator[list[Path]]:
    """Check that these files can be written, and give a list for noting each one that has been.

    If an error follows, those are removed, so that they do not block a retry.
    """
    if len({path.absolute() for path in paths}) < len(paths):
        raise InputError("two outputs have the same path: give each its own")
    written: list[Path] = []
    with contextlib.ExitStack() as folders:
        for path in paths:
            folders.enter_context(writable_folder(path.parent))
            require_new_file(path)
        try:
            yield written
        except BaseException:
            for path in written:
                path.unlink(missing_ok=True)
            raise


def _default_folders(name: str, suffix: str) -> Iterator[Path]:
    """runs/NAME, runs/NAME-2, ... `name` may hold a user's text, so it is made safe for a path."""
    name = "".join(c if c.isalnum() or c in "-_" else "_" for c in name)[:_LONGEST_NAME] + suffix
    yield Path("runs", name)
    yield from (Path("runs", f"{name}-{number}") for number in itertools.count(2))


def _made(folder: Path) -> bool:
    """Whether this call created it. Of two commands that start together, only one does."""
    with writable_folder(folder.parent), contextlib.suppress(FileExistsError):
        folder.mkdir()
        return True
    return False


def new_folder(out: Path | None, name: str, suffix: str = "") -> Path:
    """Create `out`, or else the first free of runs/NAME, runs/NAME-2, ..."""
    if out is None:
        return next(filter(_made, _default_folders(name, suffix)))
    require_new(out)
    with writable_folder(out):
        return out


@dataclass(frozen=True)
class Claim:
    """An output that this process holds.

    Attributes:
        path: The folder or file to write.
        work: A folder for finished parts, which is removed once the output is whole.
        notes: What the command that first made the claim noted in it.
    """

    path: Path
    work: Path
    notes: dict[str, Any]

    @property
    def holds_work(self) -> bool:
        return any(entry.name not in (_CLAIM_FILE, _LOCK_FILE) for entry in self.work.glob("*"))


def _without_later_defaults(table: dict[str, Any]) -> dict[str, Any]:
    return {key: own for key, own in table.items() if (key, own) not in _LATER_DEFAULTS}


def _digest(job: Any) -> str:
    plain = json.loads(json.dumps(job, default=str), object_hook=_without_later_defaults)
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()


def _stored_claim(work: Path) -> dict[str, Any] | None:
    if not (path := work / _CLAIM_FILE).is_file():
        return None
    try:
        stored = json.loads(read_text(path))
        version, claim = (
            stored["format_version"],
            {"job": stored["job"], "notes": dict(stored["notes"])},
        )
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is damaged: {error}. Delete the folder {work} to start afresh, or choose "
            "another path"
        ) from None
    check_version(version, FORMAT_VERSION, path)
    return claim


def _can_continue(work: Path, job: Any) -> bool:
    with contextlib.suppress(InputError, filelock.Timeout):
        if (stored := _stored_claim(work)) and stored["job"] == _digest(job):
            with filelock.FileLock(work / _LOCK_FILE, timeout=0):
                return True
    return False


@contextlib.contextmanager
def _claimed(path: Path, work: Path, job: Any, notes: dict[str, Any]) -> Iterator[Claim]:
    with writable_folder(work):
        lock = filelock.FileLock(work / _LOCK_FILE)
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            raise InputError(f"{path} is in use by another process") from None
        claim, finished = Claim(path, work, notes), False
        try:
            stored = _stored_claim(work)
            if stored and claim.holds_work:
                if stored["job"] != _digest(job):
                    raise InputError(
                        f"{work} holds the finished parts of another command: run that again to "
                        "continue it, or choose another path"
                    )
                claim = Claim(path, work, stored["notes"])
            else:
                facts = {"format_version": FORMAT_VERSION, "job": _digest(job), "notes": notes}
                write_atomically(work / _CLAIM_FILE, json.dumps(facts))
            yield claim
            finished = True
        finally:
            lock.release()
            if finished or not claim.holds_work:
                shutil.rmtree(work, ignore_errors=True)


@contextlib.contextmanager
def claimed_folder(out: Path | None, name: str, job: Any, **notes: Any) -> Iterator[Claim]:
    """Hold a new folder, or the one in which the same `job` was interrupted.

    Args:
        out: The folder. By default, one in runs/.
        name: For that default.
        job: All that the command was asked for, as JSON values.
        **notes: What it has drawn at random, and must use again when it continues.
    """
    with contextlib.ExitStack() as stack:
        if out is None:
            stack.enter_context(writable_folder(Path("runs")))
            folders = _default_folders(name, "")
            out = next(f for f in folders if _can_continue(f / UNFINISHED, job) or _made(f))
            stack.callback(_remove_if_empty, out)
        elif not _stored_claim(out / UNFINISHED):
            require_new(out)
        yield stack.enter_context(_claimed(out, out / UNFINISHED, job, notes))


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()


def claimed_file(out: Path, job: Any) -> contextlib.AbstractContextManager[Claim]:
    """The same for one file, whose finished parts are kept in a folder beside it."""
    require_new_file(out)
    work = out.with_name(f"{out.name}.{UNFINISHED}")
    if not _stored_claim(work):
        require_new(work)
    return _claimed(out, work, job, {})
