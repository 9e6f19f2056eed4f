"""A disk cache of compiled kernels, which is checked before it is trusted.

numba's own cache misses edits to a callee in another file, fails where no folder is writable, and
loads damaged machine code. This one names each entry by a hash of all kernel sources, the compiler,
the processor and the vector width, guards it with a checksum, and writes it atomically. It uses
numba's private interfaces. Whatever goes wrong with it, the kernel is compiled afresh.
"""

import contextlib
import hashlib
import os
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import numba
import numpy as np
import platformdirs

from cislunar_env._files import write_atomically

# The packages as the import contract orders them, the lowest first. A kernel can call only those in
# its own layer and below, so an edit higher up leaves its entry good.
LAYERS = (
    "dynamics",
    "orbits",
    "envs",
    "control",
    "wrappers",
    "evaluation",
    "reports",
    "baselines",
    "agents",
)
_CHECKSUM_BYTES = 32


def cache_folder() -> Path:
    chosen = os.environ.get("CISLUNAR_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    return Path(chosen) if chosen else platformdirs.user_cache_path("cislunar-env")


def is_writable(folder: Path) -> bool:
    """Whether files can be made there, once the folder itself is."""
    nearest = next(
        path for path in (folder.absolute(), *folder.absolute().parents) if path.exists()
    )
    return nearest.is_dir() and os.access(nearest, os.W_OK)


def _source_hashes(highest: str = LAYERS[-1]) -> dict[str, str]:
    """For each layer up to this one: a hash of its sources, and of all that it can call."""
    package = Path(__file__).parent
    digest, hashes = hashlib.sha256(), {}
    for path in sorted(package.glob("*.py")):
        digest.update(path.read_bytes())
    for name in LAYERS[: LAYERS.index(highest) + 1]:
        # In a clone without symlinks, some packages lie beside this one.
        folder = package / name if (package / name).is_dir() else package.parent / name
        for path in sorted(folder.rglob("*.py")):
            digest.update(path.read_bytes())
        hashes[name] = digest.hexdigest()
    return hashes


_HASHES_AT_IMPORT = _source_hashes()


def sources_hash(layer: str) -> str:
    """Of a layer and all below it. It raises LookupError if they are no longer as imported."""
    sources = _source_hashes(layer)[layer]
    if sources != _HASHES_AT_IMPORT[layer]:
        raise LookupError("the sources were edited after this process had read them")
    return sources


class Entry(NamedTuple):
    """A file of the cache. Its checksum covers its key, so no other entry's contents pass."""

    path: Path
    key: bytes

    @classmethod
    def of(cls, name: str, identity: object) -> "Entry":
        tools = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        key = hashlib.sha256(repr((name, identity, tools)).encode())
        return cls(cache_folder() / f"{name}-{key.hexdigest()[:24]}.bin", key.digest())

    def read(self) -> bytes:
        stored = self.path.read_bytes()
        checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if hashlib.sha256(self.key + payload).digest() != checksum:
            raise LookupError(f"{self.path} is damaged")
        return payload

    def write(self, payload: bytes) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        write_atomically(self.path, hashlib.sha256(self.key + payload).digest() + payload)


def _package_of(function: Callable[..., Any]) -> str:
    return function.__module__.removeprefix("cislunar_env.").partition(".")[0]


class _CheckedCache:
    """It has the methods that numba calls on a cache of its own."""

    cache_path = None

    def __init__(self, function: Callable[..., Any], lanes: int) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"
        self._package = _package_of(function)
        self._lanes = lanes

    def _entry(self, signature: Any, codegen: Any) -> Entry:
        target = codegen.magic_tuple(), self._lanes
        return Entry.of(self._name, (signature, target, sources_hash(self._package)))

    def load_overload(self, *arguments: Any, **keywords: Any) -> Any:
        with contextlib.suppress(Exception):
            from numba.core.compiler import CompileResult

            signature, context = arguments
            context.refresh()
            payload = self._entry(signature, context.codegen()).read()
            return CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def save_overload(self, *arguments: Any, **keywords: Any) -> None:
        with contextlib.suppress(Exception):
            from numba.core.serialize import dumps

            signature, compiled = arguments
            self._entry(signature, compiled.codegen).write(dumps(compiled._reduce()))

    def enable(self) -> None:
        """It is always on."""

    disable = flush = enable


def attach_cache(dispatcher: Any, lanes: int) -> None:
    """Give a compiled function the cache, unless numba now asks more of one than this offers.

    A function outside the `LAYERS` gets none, since no key would cover its source.
    """
    if _package_of(dispatcher.py_func) not in LAYERS:
        return
    usual = getattr(dispatcher, "_cache", None)
    asked = [name for name in dir(usual) if not name.startswith("_")]
    if asked and all(hasattr(_CheckedCache, name) for name in asked):
        dispatcher._cache = _CheckedCache(dispatcher.py_func, lanes)
