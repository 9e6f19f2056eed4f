"""The shortcuts to the compiler change no result, and nor does the order of compiling."""

import dis
import gc
import importlib
import pkgutil
import subprocess
import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest
from numba.core.base import BaseContext
from numba.core.dispatcher import Dispatcher

import cislunar_env
from cislunar_env._compiled import Call, kernel
from cislunar_env.control.loop import Loop

# Their two callers differ in precision, so each gets code of its own.
APART_BY_PRECISION = {"_add_bias", "_polynomial"}


def callees(compiled):
    function = compiled.py_func
    names = [i.argval for i in dis.get_instructions(function) if i.opname == "LOAD_GLOBAL"]
    values = [function.__globals__.get(name) for name in names]
    values += [cell.cell_contents for cell in function.__closure__ or ()]
    modules = [value for value in values if type(value) is type(dis)]
    values += [vars(module).get(name) for module in modules for name in function.__code__.co_names]
    return [value for value in values if isinstance(value, Dispatcher)]


def test_no_function_takes_its_rounding_from_whichever_caller_is_compiled_first():
    found = pkgutil.walk_packages(cislunar_env.__path__, "cislunar_env.")
    sources = {m.name: m.module_finder.find_spec(m.name).loader.get_source(m.name) for m in found}
    modules = [importlib.import_module(n) for n, text in sources.items() if "_compiled " in text]
    compiled = {v for module in modules for v in vars(module).values() if isinstance(v, Dispatcher)}
    reached = set()

    def walk(function, fuses):
        fuses = bool(function.targetoptions.get("fastmath", fuses))
        reached.add((function, fuses))
        for callee in callees(function):
            walk(callee, fuses)

    for function in compiled:
        if not function.targetoptions.get("no_cpython_wrapper"):
            walk(function, False)
    in_both = {f.__name__ for f, fuses in reached if fuses and (f, False) in reached}
    assert in_both == APART_BY_PRECISION


def shuffle(source, target):
    for i in range(-source.shape[0], source.shape[0]):
        for j in range(source.shape[1]):
            target[i, -1 - j] += source[i, j] * (i + 7) + source[i][0]


@pytest.mark.parametrize(
    "layout", [np.ascontiguousarray, np.asfortranarray, lambda a: a[::-1, ::2]]
)
def test_elements_are_those_of_numpy_in_any_layout_and_from_either_end(layout):
    source = layout(np.arange(24.0).reshape(4, 6))
    got, expected = (layout(np.zeros((4, 6), np.float32)) for _ in range(2))
    kernel(shuffle)(source, got)
    shuffle(source, expected)
    assert np.array_equal(got, expected)


def test_compiling_leaves_numba_and_the_garbage_collector_as_they_were_even_if_it_fails():
    before = numba.types.Function.get_call_type, BaseContext.compile_subroutine
    with pytest.raises(numba.TypingError):
        kernel(lambda text: text + 1)("one")
    assert (numba.types.Function.get_call_type, BaseContext.compile_subroutine) == before
    assert gc.isenabled()


class Pair(NamedTuple):
    weight: float
    values: np.ndarray


def add_everything(out, nothing, flag, pair, single, whole, numbers):
    out[0] += pair.weight * pair.values[1, 2] + single + whole + numbers[1] + flag
    out[1] += nothing is None


def test_a_compiled_loop_passes_on_each_kind_of_argument():
    got, expected = np.zeros(2), np.zeros(2)
    pair = Pair(0.5, np.arange(24.0).reshape(4, 6)[::2, ::2])
    arguments = None, True, pair, np.float32(0.25), -3, (2.0, 100.0)
    Loop([Call(kernel(add_everything), (got, *arguments))] * 2).repeat(3)
    for _ in range(6):
        add_everything(expected, *arguments)
    assert got.tolist() == expected.tolist() == [6 * 106.25, 6]


def test_a_compiled_loop_refuses_an_argument_that_it_cannot_pass_on():
    with pytest.raises(TypeError, match="cannot pass on a complex"):
        Loop([Call(kernel(lambda number: None), (1j,))])


FUSING_FIRST = """
import numba
from cislunar_env._compiled import fma_kernel

def excess(x, y):
    return x**2 - y

x = 1 + 2.0**-30
{first}
print(fma_kernel(excess)(x, x * x))
"""


@pytest.mark.parametrize("first", ["pass", "numba.njit(fastmath=True)(excess)(x, x)"])
def test_a_power_is_rounded_whatever_was_compiled_first(first):
    """numba compiles its routine for powers once, for the first caller. Fused, this gives 2^-60."""
    program = [sys.executable, "-c", FUSING_FIRST.format(first=first)]
    assert float(subprocess.run(program, capture_output=True, check=True).stdout) == 0.0
