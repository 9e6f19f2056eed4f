"""Compilation with numba."""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from llvmlite import binding
from numba.core import cgutils
from numba.extending import intrinsic

from cislunar_env._errors import InputError
from cislunar_env._kernel_cache import attach_cache

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so they need no reference counting, which would cost more than the
# physics. They release the GIL instead of using `parallel=True`, which kills forked workers.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}


def _width() -> int:
    """One AVX-512 or AVX2 vector, or two of NEON. More would spill the registers."""
    if chosen := os.environ.get("CISLUNAR_LANES"):
        if chosen not in ("1", "2", "4", "8", "16"):
            raise InputError(f"CISLUNAR_LANES must be 1, 2, 4, 8 or 16, got {chosen!r}")
        return int(chosen)
    try:
        features = binding.get_host_cpu_features()
    except RuntimeError:
        return 4
    return 8 if features.get("avx512f") else 4


LANES = _width()  # the spacecraft that one instruction works on


def kernel(function: Function) -> Function:
    """Compile, and cache, a function that Python calls."""
    dispatcher = numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(function)
    attach_cache(dispatcher, LANES)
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
