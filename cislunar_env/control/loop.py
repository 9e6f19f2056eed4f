"""Running the kernels of a closed loop step after step, with no Python in between."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from cislunar_env._arrays import Array
from cislunar_env._call_table import call_each, call_table
from cislunar_env._compiled import Call, kernel


@kernel
def _repeat(table: Array, times: int) -> None:
    for _ in range(times):
        call_each(table[0])


class Loop:
    """These calls, in order, as one compiled loop. Each kernel is compiled by itself, only once."""

    def __init__(self, calls: Sequence[Call]) -> None:
        self._calls = tuple(calls)  # the table points into their arrays
        self._table = call_table(calls)

    def repeat(self, times: int) -> None:
        _repeat(self._table, times)


@kernel
def _copy(source: Array, target: Array) -> None:
    values, places = source.flat, target.flat
    for n in range(source.size):
        places[n] = values[n]


def copying(source: Array, target: Array) -> Call:
    """Between arrays of one shape, and of any precision."""
    return Call(_copy, (source, target))


@kernel
def _record(words: Array, tape: Array, position: Array) -> None:
    step = tape[position[0]]
    for n in range(len(words)):
        step[n] = words[n]
    position[0] += 1


@kernel
def _play_back(words: Array, tape: Array, position: Array) -> None:
    position[0] -= 1
    step = tape[position[0]]
    for n in range(len(words)):
        words[n] = step[n]


class Tape:
    """Arrays whose values at each step are kept, for a pass backward in time.

    Args:
        steps: The most steps to keep.
        layout: Each array's name, type and shape.

    Attributes:
        now: The arrays, by name.
        position: Holds the count of steps recorded and not yet played back.
    """

    def __init__(self, steps: int, layout: dict[str, tuple[DTypeLike, tuple[int, ...]]]) -> None:
        fields: Any = [("alignment", "i8"), *((name, *kind) for name, kind in layout.items())]
        record = np.zeros(1, np.dtype(fields, align=True))
        self.now: dict[str, Array] = {name: record[name][0] for name in layout}
        self.position = np.zeros(1, np.int64)
        self._words = record.view(np.int64)
        self._tape = np.empty((steps, len(self._words)), np.int64)

    def recording(self) -> Call:
        return Call(_record, (self._words, self._tape, self.position))

    def playing_back(self) -> Call:
        """It restores the latest step that has not been restored."""
        return Call(_play_back, (self._words, self._tape, self.position))
