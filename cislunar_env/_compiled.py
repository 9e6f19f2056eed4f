"""Compilation with numba."""

import math
import os
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import numba
from llvmlite import binding
from numba.core import cgutils
from numba.extending import intrinsic

from cislunar_env._compiler import KernelCompiler, SubkernelCompiler, ignore_constants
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


def kernel(function: Function, **options: Any) -> Function:
    """Compile, and cache, a function that Python calls."""
    options |= {"no_cfunc_wrapper": True, "pipeline_class": KernelCompiler}
    dispatcher = numba.njit(**options, **_OPTIONS)(function)
    attach_cache(dispatcher, LANES)
    return dispatcher


def fma_kernel(function: Function) -> Function:
    """A kernel whose products and sums may be fused, which is quicker and rounds less."""
    return kernel(function, fastmath={"contract"})


def subkernel(function: Function, **options: Any) -> Function:
    """Compile a function that only kernels call. It is cached inside them."""
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    dispatcher = numba.njit(pipeline_class=SubkernelCompiler, **options, **_OPTIONS)(function)
    ignore_constants(dispatcher)
    return dispatcher


def fma_subkernel(function: Function) -> Function:
    """A subkernel whose products and sums may be fused.

    Any other takes after the first kernel that calls it in a process. So the two kinds of kernel
    must not share one, or its rounding would depend on what the cache held.
    """
    return subkernel(function, fastmath={"contract"})


def inlined(function: Function) -> Function:
    """A subkernel on the hot path, merged into its callers."""
    return subkernel(function, forceinline=True)


@intrinsic(prefer_literal=True)
def local_array(typing_context: Any, shape: Any) -> Any:
    """Working memory on a kernel's stack: an array of float64, whose shape must be constant."""
    sizes: Any = [getattr(size, "literal_value", None) for size in shape]
    if None in sizes:
        return None
    kind = numba.types.Array(numba.types.float64, len(sizes), "C")

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        number, whole = context.get_data_type(kind.dtype), context.get_value_type(numba.types.intp)
        data = cgutils.alloca_once(builder, number, math.prod(sizes))
        strides = [8 * math.prod(sizes[axis + 1 :]) for axis in range(len(sizes))]
        array = context.make_array(kind)(context, builder)
        layout = {"shape": [*map(whole, sizes)], "strides": [*map(whole, strides)]}
        context.populate_array(array, data=data, **layout, itemsize=whole(8), meminfo=None)
        return array._getvalue()

    return kind(shape), emit


def address(compiled: Any, *arguments: Any) -> int:
    """Where a kernel's machine code for such arguments lies, in this process. See `call`."""
    signature = tuple(map(numba.typeof, arguments))
    compiled.compile(signature)
    result = compiled.overloads[signature]
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


def emit_call(context: Any, builder: Any, where: Any, arguments: Any, types: Any) -> None:
    """Write the LLVM code that calls the kernel at an address, with arguments of these types."""
    kinds, nothing = tuple(types), numba.types.none
    pointer = context.call_conv.get_function_type(nothing, kinds).as_pointer()
    target = builder.inttoptr(where, pointer)
    context.call_conv.call_function(builder, target, nothing, kinds, arguments)


@intrinsic
def call(typing_context: Any, where: Any, arguments: Any) -> Any:
    """Call a kernel by its `address`, with arguments of the very same types. Any result is lost.

    The caller is then compiled once, however many kernels it may call, and they only when used.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = cgutils.unpack_tuple(builder, values[1])
        emit_call(context, builder, values[0], given, signature.args[1])
        return context.get_dummy_value()

    return numba.types.none(where, arguments), emit


class Call(NamedTuple):
    """A kernel with its arguments. It reads and writes the same arrays each time that it runs.

    A list of calls can be `run` once from Python, or many times by a compiled `control.loop.Loop`.
    """

    kernel: Any
    arguments: tuple[Any, ...]


def run(calls: Iterable[Call]) -> None:
    for each in calls:
        each.kernel(*each.arguments)
