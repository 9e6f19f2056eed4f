"""Finding the node of an observation in a family, by what it says of the orbit."""

import math
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._compiled import Call, kernel, subkernel
from cislunar_env.envs.records import ORBIT_FEATURES, ORBIT_STATE

_ZERO: Any = np.int64(0)  # numba would compile a callee afresh for a plain constant


@subkernel
def _misfit(features: Array, seen: Array) -> float:
    total = 0.0
    for i in range(ORBIT_STATE):
        total += np.float64(features[i] - seen[len(seen) - ORBIT_FEATURES + i]) ** 2
    return total


@subkernel
def _best(features: Array, order: Array, first: int, stop: int, seen: Array) -> tuple[int, float]:
    best, least = 0, math.inf
    for place in range(first, stop):
        misfit = _misfit(features[order[place]], seen)
        if misfit < least:
            best, least = order[place], misfit
    return best, least


@subkernel
def _search(features: Array, order: Array, seen: Array) -> int:
    """An untouched observation has some node's first feature exactly. Any other is held against
    all nodes."""
    key, low, high = seen[len(seen) - ORBIT_FEATURES], _ZERO, len(order)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if features[order[middle], 0] < key else (low, middle)
    while high < len(order) and features[order[high], 0] == key:
        high += 1
    node, misfit = _best(features, order, low, high, seen)
    return node if misfit == 0 else _best(features, order, _ZERO, len(order), seen)[0]


@kernel
def _find(features: Array, order: Array, next_nodes: Array, batch: Array, nodes: Array) -> None:
    for i in range(len(batch)):
        following = next_nodes[nodes[i]]
        is_next = _misfit(features[following], batch[i]) == 0
        nodes[i] = following if is_next else _search(features, order, batch[i])


class FamilyIndex:
    """A family's nodes in the order of their first feature."""

    def __init__(self, grid: Array) -> None:
        features = grid["orbit_features"].copy()
        self._tables = features, features[:, 0].argsort(), grid["next"].copy()

    def finding(self, grid: Array, batch: Array, nodes: Array) -> Call:
        """As `NodeIndex.finding`."""
        return Call(_find, (*self._tables, batch, nodes))
