"""Random numbers addressed by (seed, purpose, index), with no state.

What an episode draws cannot depend on the batch, the thread or the policy's earlier actions, so
every policy given the same seed meets the same errors. The hash is SplitMix64's (Steele, Lea and
Flood, OOPSLA 2014).
"""

import math
from typing import Any

import numpy as np

from cislunar_env._compiled import subkernel

# NumPy integers, because numba would compile a function afresh for each plain constant.
START, INSERTION, SRP, NAVIGATION, THRUST, WIDE_START, SUCCESSOR = np.arange(1, 8)
BURN, THRUSTER, OUTAGE, LOST_FIX, UNLOAD_TIME, UNLOAD, DRIFT, ORBIT = np.arange(8, 16)
SIZE = np.int64(16)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


@subkernel
def _mix(bits: Any) -> Any:
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND
    return bits ^ (bits >> np.uint64(31))


@subkernel
def _bits(seed: Any, purpose: Any, index: int) -> Any:
    stream = _mix(_mix(seed + _GOLDEN) + np.uint64(purpose) * _GOLDEN)
    return _mix(stream + np.uint64(index) * _GOLDEN)


@subkernel
def uniform(seed: Any, purpose: Any, index: int) -> float:
    """In [0, 1)."""
    return float(_bits(seed, purpose, index) >> np.uint64(11)) * 2.0**-53


@subkernel
def normal(seed: Any, purpose: Any, index: int) -> float:
    """By the Box-Muller transform. It uses up the uniforms 2 index and 2 index + 1."""
    radius = math.sqrt(-2 * math.log(1 - uniform(seed, purpose, 2 * index)))
    return radius * math.cos(2 * math.pi * uniform(seed, purpose, 2 * index + 1))


@subkernel
def successor(seed: Any) -> Any:
    """The seed of the next episode. Its top bit is set, so it is never an evaluation seed."""
    return _bits(seed, SUCCESSOR, 0) | np.uint64(2**63)
