"""How numba is made to compile our kernels sooner, and the note to a user who waits for it.

numba optimises each function that a kernel calls, and makes machine code of it, before it does the
same again for every caller. Here only the kernel itself gets that work. Like the cache, this builds
on private interfaces of numba, so pyproject.toml bounds its version.
"""

import contextlib
import logging
import multiprocessing
import os
import threading
import time
from collections.abc import Iterator
from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.targetconfig import ConfigStack
from numba.core.types.misc import unliteral

from cislunar_env._kernel_cache import cache_folder, is_writable

_PATIENCE_S = 2.0
_SAID_VARIABLE = "CISLUNAR_COMPILING_SAID"  # worker processes inherit it
_ENVIRONMENT_PREFIX = "_ZN08NumbaEnv"  # of the one symbol that numba looks up in every function
_log = logging.getLogger("cislunar_env")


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


class SubkernelCompiler(Compiler):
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


def _say_so() -> None:
    """Of a command's processes, only the first and its first worker may speak."""
    is_worker = multiprocessing.parent_process() is not None
    is_first = not is_worker or multiprocessing.current_process().name.endswith("-1")
    if _SAID_VARIABLE in os.environ or not is_first:
        return
    os.environ[_SAID_VARIABLE] = "1"
    if is_writable(cache_folder()):
        _log.warning("Compiling for this machine. The code is kept, so this wait will not recur.")
    else:
        _log.warning(
            "Compiling for this machine. This wait will recur, because %s cannot be written: set "
            "CISLUNAR_CACHE_DIR to a folder that can.",
            cache_folder(),
        )


class _Wait:
    """The time that this process has spent in the compiler."""

    def __init__(self) -> None:
        self._so_far_s = 0.0
        self._is_running = False

    @contextlib.contextmanager
    def timed(self) -> Iterator[None]:
        if self._is_running or self._so_far_s > _PATIENCE_S:
            yield
            return
        timer, start = threading.Timer(_PATIENCE_S - self._so_far_s, _say_so), time.monotonic()
        self._is_running = True
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()
            self._is_running = False
            self._so_far_s += time.monotonic() - start
            if self._so_far_s > _PATIENCE_S:
                _say_so()


_WAIT = _Wait()


class KernelCompiler(Compiler):
    """For a function that Python calls."""

    def define_pipelines(self) -> Any:
        self.state.library = _new_library(self.state, _OptimisedOnce, JITCodeLibrary)
        self.state.library.enable_object_caching()
        return super().define_pipelines()

    def compile_extra(self, function: Any) -> Any:
        with _WAIT.timed():
            return super().compile_extra(function)
