"""A list of kernel calls as one record, which holds each address and each argument's machine words.

Given the arguments themselves, numba would compile code to unpack hundreds of arrays, and take
seconds over it. From this record it only loads numbers, and passes them on.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from cislunar_env._arrays import Array
from cislunar_env._compiled import Call, address, emit_call

_NO_OWNERS = 0, 0  # numba's record of an array's memory, and the array's Python object


def _words(argument: Any) -> Iterator[np.generic]:
    """An argument as compiled code receives it: plain numbers, in numba's order."""
    if isinstance(argument, tuple):
        for part in argument:
            yield from _words(part)
    elif isinstance(argument, np.ndarray):
        sizes = argument.size, argument.itemsize
        description = *_NO_OWNERS, *sizes, argument.ctypes.data, *argument.shape, *argument.strides
        yield from np.array(description, np.int64)
    elif argument is None:
        yield np.int64(0)
    elif isinstance(argument, bool | np.bool_):
        yield np.int8(argument)
    elif isinstance(argument, int | float | np.integer | np.floating):
        yield from np.array([argument])
    else:
        raise TypeError(f"a compiled loop cannot pass on a {type(argument).__name__}")


@functools.cache  # numba keeps every dtype that it meets
def _layout(fields: tuple[tuple[str, str, tuple[int]], ...]) -> np.dtype:
    return np.dtype(list(fields), align=True)


def call_table(calls: Sequence[Call]) -> Array:
    """An array of one record. Its field "2.0" is the first run of like words of the third call.

    Each call's first word is its kernel's address. The table does not keep the arrays alive.
    """
    runs = {}
    for place, each in enumerate(calls):
        words = np.int64(address(each.kernel, *each.arguments)), *_words(each.arguments)
        for number, (_, alike) in enumerate(itertools.groupby(words, type)):
            runs[f"{place}.{number}"] = list(alike)
    fields = tuple((name, run[0].dtype.str, (len(run),)) for name, run in runs.items())
    return np.array([tuple(runs.values())], _layout(fields))


def _loaded(context: Any, builder: Any, kind: Any, record: Any, name: str) -> list[Any]:
    """Emit the loads of one field's words."""
    run = kind.typeof(name)
    word = context.get_data_type(run.dtype)
    first = cgutils.get_record_member(builder, record, kind.offset(name), word)
    return [builder.load(cgutils.gep(builder, first, place)) for place in range(run.nitems)]


@intrinsic
def call_each(typing_context: Any, record: Any) -> Any:
    """Make each call in the record of a `call_table`, in order. Any result is lost."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        names = sorted(record.fields, key=record.offset)
        for _, group in itertools.groupby(names, lambda name: name.partition(".")[0]):
            words, kinds = [], []
            for name in group:
                words += _loaded(context, builder, record, values[0], name)
                kinds += [record.typeof(name).dtype] * record.typeof(name).nitems
            emit_call(context, builder, words[0], words[1:], kinds[1:])
        return context.get_dummy_value()

    return numba.types.none(record), emit
