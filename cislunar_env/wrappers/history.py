"""The kernel behind `HistoryView`, which says what its numbers mean."""

import math

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._compiled import inlined, kernel

TRACKED = 7  # the deviation, and then the first mode
PER_FIX = TRACKED + 3  # with an action
SQUASH = 4.0
_KEPT = 3  # observations, which is enough for a parabola
# By how many observations there are since the last fix: the weights of the three newest.
EXTRAPOLATION = np.array([[1.0, 0, 0], [1, 0, 0], [2, -1, 0], [3, -3, 1]])


@inlined
def _squashed(value: float) -> float:
    return 2 * math.asinh(value / SQUASH)


@inlined
def _expected(recent: Array, known: int, j: int) -> float:
    """The next value of column j, from the `known` newest rows, which come first."""
    total = 0.0
    for age in range(_KEPT):
        total += EXTRAPOLATION[known, age] * recent[age, j]
    return total


@kernel
def remember(
    observations: Array,
    units: Array,
    has_fix: Array,
    starts: Array,
    recent: Array,
    known: Array,
    fixes: Array,
    actions: Array,
    shown: Array,
) -> None:
    """Take each spacecraft's observation into its history, and write both into `shown`.

    `recent` holds its newest tracked values, of which so many are `known` since its last fix.
    """
    size, depth = observations.shape[1], fixes.shape[1]
    for i in range(len(observations)):
        if starts[i] or has_fix[i]:
            for fix in range(depth - 1, -1, -1):
                for j in range(PER_FIX):
                    fixes[i, fix, j] = 0.0 if starts[i] or fix == 0 else fixes[i, fix - 1, j]
        for j in range(TRACKED):
            now = observations[i, j] / units[j]
            if has_fix[i] and not starts[i]:
                fixes[i, 0, j] = _squashed(now - _expected(recent[i], known[i], j))
            recent[i, 2, j], recent[i, 1, j], recent[i, 0, j] = (
                recent[i, 1, j],
                recent[i, 0, j],
                now,
            )
        if has_fix[i] and not starts[i]:
            for axis in range(3):
                fixes[i, 0, TRACKED + axis] = actions[i, axis]
        known[i] = 1 if starts[i] or has_fix[i] else min(known[i] + 1, _KEPT)

        for j in range(size):
            shown[i, j] = observations[i, j]
        for fix in range(depth):
            for j in range(PER_FIX):
                shown[i, size + fix * PER_FIX + j] = fixes[i, fix, j]
        shown[i, -1] = _squashed(recent[i, 0, TRACKED - 1])
