"""How numba is made to compile our kernels sooner, and to the same code in any order.

numba optimises each function that a kernel calls, and makes machine code of it, before it does the
same again for every caller. Here only the kernel itself gets that work, and the type of each
operation is worked out once. Like the cache, this builds on private interfaces of numba, so
pyproject.toml bounds its version.
"""

import contextlib
import gc
from collections.abc import Iterator
from typing import Any

from llvmlite import binding
from numba import types
from numba.core import typed_passes, untyped_passes
from numba.core.base import BaseContext
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.targetconfig import ConfigStack
from numba.core.types.misc import unliteral

from cislunar_env._compiler_wait import WAIT
from cislunar_env._lowering import ShortLowering

_ENVIRONMENT_PREFIX = "_ZN08NumbaEnv"  # of the one symbol that numba looks up in every function


class _OptimisedOnce(JITCodeLibrary):
    """A kernel's LLVM code. numba's two earlier rounds serve only its reference counting."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        passes = self._codegen._module_pass_manager()
        if isinstance(passes, tuple):
            manager, builder = passes
            manager.run(self._final_module, builder)
        else:  # numba 0.61
            passes.run(self._final_module)


class _ForLinking(JITCodeLibrary):
    """A function's LLVM code, of which only its callers make machine code."""

    def _finalize_final_module(self) -> None:
        """Keep the code for linking, and give the machine a module without functions."""
        self._finalize_dynamic_globals()
        self._finalized = True
        code = self._get_module_for_linking()
        names = [variable.name for variable in code.global_variables]
        symbols = [
            f'@"{name}" = common global i8* null'
            for name in names
            if name.startswith(_ENVIRONMENT_PREFIX)
        ]
        self._final_module = binding.parse_assembly("\n".join(symbols))
        self._final_module.triple, self._final_module.data_layout = code.triple, code.data_layout
        super()._finalize_final_module()


class _AsWritten(_ForLinking, _OptimisedOnce):
    """Its callers optimise it too."""

    def _optimize_final_module(self) -> None:
        pass


def _new_library(state: Any, quickest: type, with_fusing: type) -> Any:
    """Which products and sums are fused depends on the rounds, so such code gets them all."""
    kind = with_fusing if state.flags.fastmath else quickest
    return kind(state.targetctx.codegen(), state.func_id.func_qualname)


_IDLE_PASSES = (
    untyped_passes.InlineClosureLikes,
    typed_passes.InlineOverloads,
    typed_passes.NopythonRewrites,
)


class _LeanCompiler(Compiler):
    """It leaves out the passes for closures and for arithmetic on whole arrays."""

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (ShortLowering if kind is typed_passes.NativeLowering else kind, description)
            for kind, description in pipeline.passes
            if kind not in _IDLE_PASSES
        ]
        pipeline.finalize()
        return [pipeline]


_resolve_anew = types.Function.get_call_type
_RESOLVED: dict[Any, tuple[Any, Any]] = {}


def _resolve_once(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
    """The signature of a call such as `a + b`. numba would try every overload of it each time."""
    caller = ConfigStack.top_or_none()
    key = (
        function,
        tuple(arguments),
        tuple(dict(keywords).items()),
        bool(caller and caller.fastmath),
    )
    if key not in _RESOLVED:
        signature = _resolve_anew(function, context, arguments, keywords)
        _RESOLVED[key] = signature, function.get_impl_key(signature)
    signature, implementation = _RESOLVED[key]
    function._impl_keys[signature.args] = implementation
    return signature


_compile_routine = BaseContext.compile_subroutine
_ROUTINES: dict[Any, Any] = {}


def _compile_routine_unfused(context: Any, *arguments: Any, **keywords: Any) -> Any:
    """Compile one of numba's own routines, such as `x**2`, with no fused multiply-add.

    numba compiles each once, with the options of its first caller. A kernel's rounding would
    then depend on what the process had compiled before it, and so on what the cache held. We keep
    our copies in `_ROUTINES`, so that a user's own numba code cannot change them either.
    """
    unfused = context.subtarget(fastmath=False, cached_internal_func=_ROUTINES)
    return _compile_routine(unfused, *arguments, **keywords)


@contextlib.contextmanager
def _patched_numba() -> Iterator[None]:
    """Swap in our two replacements for numba's methods, and pause the garbage collector.

    The caller holds numba's compiler lock, so no other thread compiles meanwhile.
    """
    was_collecting = gc.isenabled()
    usual = types.Function.get_call_type, BaseContext.compile_subroutine
    gc.disable()
    types.Function.get_call_type = _resolve_once
    BaseContext.compile_subroutine = _compile_routine_unfused
    try:
        yield
    finally:
        types.Function.get_call_type, BaseContext.compile_subroutine = usual
        if was_collecting:
            gc.enable()


class SubkernelCompiler(_LeanCompiler):
    """For a function that only kernels call."""

    def define_pipelines(self) -> Any:
        self.state.library = _new_library(self.state, _AsWritten, _ForLinking)
        return super().define_pipelines()


def ignore_constants(dispatcher: Any) -> None:
    """Compile a function once for each type of argument, and not again for each constant.

    Code with fusing keeps its constants, because they decide which products and sums are fused.
    """
    template_for = dispatcher.get_call_template

    def for_plain_types(arguments: Any, keywords: Any) -> Any:
        caller = ConfigStack.top_or_none()
        if not (caller and caller.fastmath):
            arguments = tuple(map(unliteral, arguments))
        return template_for(arguments, keywords)

    dispatcher.get_call_template = for_plain_types


class KernelCompiler(_LeanCompiler):
    """For a function that Python calls."""

    def define_pipelines(self) -> Any:
        self.state.library = _new_library(self.state, _OptimisedOnce, JITCodeLibrary)
        self.state.library.enable_object_caching()
        return super().define_pipelines()

    def compile_extra(self, function: Any) -> Any:
        with WAIT.timed(), _patched_numba():
            return super().compile_extra(function)
