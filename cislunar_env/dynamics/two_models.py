"""One batch of ephemeris arcs, some under the true forces and the rest under a model's."""

import functools
import math
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._compiled import kernel, local_array
from cislunar_env.dynamics.arcs import Arcs, Engine, aligned_block

IS_TRUE = 1  # the spare column of `Arcs.srp`: it holds 1 for an arc under the true forces
MOST_ARCS = 256


@functools.cache
def _both(modelled: Any, true: Any) -> Any:
    def integrate(block: Array, bodies: Array, arcs: Arcs, count: int) -> None:
        """Each integrator has half of the block, and skips the arcs that last for NaN."""
        durations, half = local_array((MOST_ARCS,)), len(block) // 2
        for i in range(count):
            durations[i] = arcs.duration[i, 0]
            arcs.duration[i, 0] = math.nan if arcs.srp[i, IS_TRUE] else durations[i]
        modelled(block[:half], bodies, arcs, count)
        for i in range(count):
            arcs.duration[i, 0] = durations[i] if arcs.srp[i, IS_TRUE] else math.nan
        true(block[half:], bodies, arcs, count)
        for i in range(count):
            arcs.duration[i, 0] = durations[i]

    integrate.__qualname__ = integrate.__name__ = f"{modelled.__name__}_and_{true.__name__}"
    return kernel(integrate)


def two_model_engine(modelled: Engine, true: Engine) -> Engine:
    """It takes at most `MOST_ARCS` arcs at once. The two share their bodies."""

    def new_block() -> Array:
        halves = np.vstack([modelled.new_block(), true.new_block()])
        block = aligned_block(len(halves) - 2)
        block[:] = halves
        return block

    return Engine(_both(modelled.integrate, true.integrate), new_block, modelled.bodies)
