"""Compilation with numba, behind a disk cache that is checked before it is trusted.

numba's own cache misses edits to a callee in another file, fails where no folder is writable, and
loads damaged machine code. This one names each entry by a hash of all kernel sources, the compiler
and the processor, guards it with a checksum, and writes it atomically. Whatever goes wrong with
it, the kernel is compiled afresh.
"""

import contextlib
import hashlib
import os
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
import platformdirs
from numba.core import caching, cgutils, compiler, serialize
from numba.extending import intrinsic

from cislunar_env._files import write_atomically

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so they need no reference counting, which would cost more than the
# physics. They release the GIL instead of using `parallel=True`, which kills forked workers.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}
_KERNEL_PACKAGES = ("dynamics", "envs", "control")  # the lowest layer first


def cache_folder() -> Path:
    """Where compiled kernels are kept."""
    chosen = os.environ.get("CISLUNAR_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    return Path(chosen) if chosen else platformdirs.user_cache_path("cislunar-env")


def _source_hashes() -> dict[str, str]:
    """For each package with kernels: a hash of its sources, and of those that it can call."""
    package, digest, hashes = Path(__file__).parent, hashlib.sha256(Path(__file__).read_bytes()), {}
    for name in _KERNEL_PACKAGES:
        for path in sorted(package.glob(f"{name}/*.py")):
            digest.update(path.read_bytes())
        hashes[name] = digest.hexdigest()
    return hashes


_HASHES_AT_IMPORT = _source_hashes()
_LANES_AT_IMPORT = os.environ.get("CISLUNAR_LANES")


class _CheckedCache(caching.NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"
        self._package = function.__module__.split(".")[1]

    def _entry(self, signature: Any, codegen: Any) -> tuple[Path, bytes]:
        if (sources := _source_hashes()[self._package]) != _HASHES_AT_IMPORT[self._package]:
            raise LookupError("the sources were edited after this process had read them")
        tools = (
            sys.version,
            numba.__version__,
            np.__version__,
            codegen.magic_tuple(),
            _LANES_AT_IMPORT,
        )
        key = hashlib.sha256(repr((self._name, signature, tools, sources)).encode())
        return cache_folder() / f"{self._name}-{key.hexdigest()[:24]}.bin", key.digest()

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        with contextlib.suppress(Exception):
            path, key = self._entry(sig, target_context.codegen())
            stored = path.read_bytes()
            checksum, payload = stored[:32], stored[32:]
            if hashlib.sha256(key + payload).digest() == checksum:
                return compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        with contextlib.suppress(Exception):
            path, key = self._entry(sig, cres.codegen)
            payload = serialize.dumps(cres._reduce())
            path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            write_atomically(path, hashlib.sha256(key + payload).digest() + payload)


def kernel(function: Function) -> Function:
    """Compile, and cache, a function that Python calls."""
    dispatcher = numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(function)
    dispatcher._cache = _CheckedCache(function)
    return dispatcher


def subkernel(function: Function, inline: bool = False) -> Function:
    """Compile a function that only kernels call. It is cached inside them."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": inline}
    return numba.njit(**options, **_OPTIONS)(function)


def inlined(function: Function) -> Function:
    """A subkernel on the hot path, merged into its callers."""
    return subkernel(function, inline=True)


def address(compiled: Any, *arguments: Any) -> int:
    """Where a kernel's machine code for such arguments lies, in this process. See `call`."""
    signature = tuple(map(numba.typeof, arguments))
    compiled.compile(signature)
    result = compiled.overloads[signature]
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


@intrinsic
def call(typing_context: Any, where: Any, arguments: Any) -> Any:
    """Call a kernel that returns nothing by its `address`, with arguments of the very same types.

    The caller is then compiled once, however many kernels it may call, and they only when used.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kinds, nothing = tuple(signature.args[1]), numba.types.none
        pointer = context.call_conv.get_function_type(nothing, kinds).as_pointer()
        function, given = (
            builder.inttoptr(values[0], pointer),
            cgutils.unpack_tuple(builder, values[1]),
        )
        context.call_conv.call_function(builder, function, nothing, kinds, given)
        return context.get_dummy_value()

    return numba.types.none(where, arguments), emit
