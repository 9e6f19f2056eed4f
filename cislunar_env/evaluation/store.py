"""Finished jobs on disk, so that a long command continues after an interruption."""

import dataclasses
import functools
import hashlib
import io
import os
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cislunar_env._files import write_atomically
from cislunar_env.evaluation.workers import Job

_DECIDING_FILES = (".py", ".toml", ".safetensors", ".npy", ".bsp")


@functools.cache
def package_checksum() -> str:
    """Of all the code, settings, weights and data that are installed."""
    package, digest = Path(__file__).parent.parent, hashlib.sha256()
    for name in ("", "agents", "baselines", "configs"):  # in a clone, the last three lie beside it
        folder = package / name if (package / name).is_dir() else package.parent / name
        paths = [Path(root, file) for root, _, files in os.walk(folder) for file in files]
        for path in sorted(path for path in paths if path.suffix in _DECIDING_FILES):
            digest.update(path.read_bytes())
    return digest.hexdigest()


def _load(path: Path, kind: type) -> Any:
    """None if the file is missing or damaged."""
    try:
        with path.open("rb") as file:
            return kind(**np.load(file, allow_pickle=False))
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile):
        return None


def _save(path: Path, kind: type, result: Any) -> None:
    if isinstance(result, kind):  # and not an error in its place
        buffer = io.BytesIO()
        np.savez(buffer, **(result._asdict() if hasattr(result, "_asdict") else vars(result)))
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, buffer.getvalue())


@dataclass(frozen=True)
class Store:
    """Keeps results that are dataclasses or named tuples of arrays.

    Attributes:
        folder: Where. With none, it keeps nothing.
        trusting: Whether the user vouches that their own code is as it was.
    """

    folder: Path | None = None
    trusting: bool = False

    def kept(self, kind: type, job: Job[Any], identity: object, proven: bool = True) -> Job[Any]:
        """The job, done only if this very package has not done one of the same identity here.

        Args:
            kind: The type of its result.
            job: The work.
            identity: All else that decides the result.
            proven: False if a user's code does too. Only a `trusting` store then reuses it.
        """
        if self.folder is None:
            return job
        key = repr((package_checksum(), kind.__name__, identity))
        path = self.folder / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.npz"
        if not (proven or self.trusting):
            path.unlink(missing_ok=True)  # or two versions of that code could be mixed later
        if (stored := _load(path, kind)) is not None:
            return Job(lambda: stored, here=True)
        return dataclasses.replace(job, keep=functools.partial(_save, path, kind))
