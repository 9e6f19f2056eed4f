"""Finished jobs on disk, so that a long comparison continues after an interruption."""

import contextlib
import functools
import hashlib
import io
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from cislunar_env._files import write_atomically
from cislunar_env._version import __version__

Arrays = TypeVar("Arrays")  # a dataclass or a named tuple of them


def _recalled(path: Path, kind: type[Arrays], job: Callable[[], Arrays]) -> Arrays:
    damaged = OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile
    with contextlib.suppress(*damaged), path.open("rb") as file:
        return kind(**np.load(file, allow_pickle=False))
    result: Any = job()
    arrays, buffer = result._asdict() if hasattr(result, "_asdict") else vars(result), io.BytesIO()
    np.savez(buffer, **arrays)
    write_atomically(path, buffer.getvalue())
    return result


@dataclass(frozen=True)
class Store:
    """With no `folder`, it keeps nothing."""

    folder: Path | None = None

    def kept(
        self, kind: type[Arrays], job: Callable[[], Arrays], *identity: object
    ) -> Callable[[], Arrays]:
        """The job, done only if this release has not done one with the same identity here."""
        if self.folder is None:
            return job
        self.folder.mkdir(parents=True, exist_ok=True)
        name = hashlib.sha256(repr((__version__, kind.__name__, identity)).encode()).hexdigest()
        return functools.partial(_recalled, self.folder.resolve() / f"{name[:32]}.npz", kind, job)
