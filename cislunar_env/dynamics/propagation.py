"""Compiled propagation of batches of states, with or without their transition matrices."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cislunar_env._arrays import Array, finite_vectors
from cislunar_env._compiled import inlined, kernel
from cislunar_env.dynamics import _taylor as taylor
from cislunar_env.dynamics._lanes import LANES
from cislunar_env.dynamics._taylor import (
    CLOSEST,
    CONTROL,
    REMAINING,
    STATE,
    SUNLIGHT,
    TRUE_ANOMALY,
    VARIATION,
    circular_step,
    elliptic_step,
    sunlit_step,
    variational_step,
)
from cislunar_env.dynamics.system import System

# Bounds on the last Taylor term; the first term left out is some ten times smaller. A step through
# an NRHO's perilune amplifies local errors a thousandfold, and must stay below 1e-11.
STEP_TOLERANCE = 1e-14
_FINE_TOLERANCE = 1e-16
# Only a fall into a primary's centre takes this many Taylor steps.
_MAX_SUBSTEPS = 100_000
# Two more rows of a block: the arc that each lane works on, and the steps that it has taken.
_ARC, _SUBSTEPS = taylor.ROWS, taylor.ROWS + 1


def new_block(system: System, sun_rate: float = 0.0, tolerance: float = STEP_TOLERANCE) -> Array:
    """Working memory for one thread's integration, loaded with the system's constants."""
    size = (taylor.ROWS + 2) * LANES
    memory = np.zeros(size + 16)
    first = -memory.ctypes.data % 64 // 8  # start on a cache line, and share none with a thread
    block = memory[first : first + size].reshape(-1, LANES)
    block[STATE] = 0.5
    block[taylor.MASS_RATIO] = system.mass_ratio
    block[taylor.ECCENTRICITY] = system.eccentricity
    block[taylor.SUN_RATE] = sun_rate
    block[taylor.TOLERANCE] = tolerance
    return block


class Arcs(NamedTuple):
    """A batch of arcs to integrate, one per row. The last two fields receive the results."""

    start: Array
    duration: Array  # one column
    time: Array  # one column
    control: Array
    sunlight: Array
    end: Array
    closest_squared: Array  # one column: least squared distance to the secondary

    @classmethod
    def empty(cls, count: int) -> "Arcs":
        return cls(*(np.zeros((count, width)) for width in (6, 1, 1, 3, 2, 6, 1)))


@inlined
def _load(block: Array, lane: int, arcs: Arcs, i: int, general: bool) -> None:
    block[STATE, lane] = arcs.start[i, 0] - (1 - block[taylor.MASS_RATIO, lane])
    for row in range(1, 6):
        block[STATE + row, lane] = arcs.start[i, row]
    for row in range(3):
        block[CONTROL + row, lane] = arcs.control[i, row]
    block[REMAINING, lane] = arcs.duration[i, 0]
    block[CLOSEST, lane] = np.inf
    block[_ARC, lane], block[_SUBSTEPS, lane] = i, 0
    if general:
        e = block[taylor.ECCENTRICITY, lane]
        block[TRUE_ANOMALY, lane] = e * math.cos(arcs.time[i, 0]) if e else 0.0
        block[TRUE_ANOMALY + 1, lane] = e * math.sin(arcs.time[i, 0]) if e else 0.0
        block[SUNLIGHT, lane], block[SUNLIGHT + 1, lane] = arcs.sunlight[i, 0], arcs.sunlight[i, 1]


@inlined
def _still_going(block: Array, lane: int) -> bool:
    block[_SUBSTEPS, lane] += 1
    return abs(block[REMAINING, lane]) > 0 and block[_SUBSTEPS, lane] < _MAX_SUBSTEPS


@inlined
def _unload(block: Array, lane: int, arcs: Arcs, i: int) -> None:
    lost = 0.0 if block[REMAINING, lane] == 0 else np.nan
    arcs.end[i, 0] = block[STATE, lane] + (1 - block[taylor.MASS_RATIO, lane]) + lost
    for row in range(1, 6):
        arcs.end[i, row] = block[STATE + row, lane] + lost
    arcs.closest_squared[i, 0] = block[CLOSEST, lane]
    block[REMAINING, lane] = 0.0


@kernel
def integrate(block: Array, sunlit: bool, arcs: Arcs, count: int) -> None:
    """Integrate the first `count` arcs. Their sunlight counts only if `sunlit`.

    A lane takes the next arc as soon as it is done, so it never waits for a neighbour that is
    crawling past the Moon.
    """
    elliptic = block[taylor.ECCENTRICITY, 0] != 0
    general, loaded = elliptic or sunlit, min(LANES, count)
    for lane in range(LANES):
        block[_ARC, lane] = -1
        if lane < loaded:
            _load(block, lane, arcs, lane, general)
    done = 0
    while done < count:
        if elliptic:
            elliptic_step(block)
        elif sunlit:
            sunlit_step(block)
        else:
            circular_step(block)
        for lane in range(LANES):
            i = int(block[_ARC, lane])
            if i < 0 or _still_going(block, lane):
                continue
            _unload(block, lane, arcs, i)
            done += 1
            block[_ARC, lane] = -1
            if loaded < count:
                _load(block, lane, arcs, loaded, general)
                loaded += 1


@kernel
def _integrate_variations(block: Array, arcs: Arcs, matrices: Array, budget: int) -> int:
    """Each lane carries one column of [d end / d start, d end / d control] of the same arc.

    Returns the Taylor steps taken. Once they pass the `budget`, arcs end in NaN.
    """
    taken = 0
    for i in range(len(matrices)):
        for first in range(0, 9, LANES):
            for lane in range(LANES):
                _load(block, lane, arcs, i, True)
                for row in range(9):
                    block[VARIATION + row, lane] = row == first + lane
            going = True
            while going:
                variational_step(block)
                going, taken = False, taken + 1
                for lane in range(LANES):
                    going |= _still_going(block, lane) and taken < budget
            for lane in range(min(LANES, 9 - first)):
                _unload(block, lane, arcs, i)
                for row in range(6):
                    matrices[i, row, first + lane] = block[VARIATION + row, lane]
    return taken


def _arcs(
    state: Any, duration: Any, time: Any, control: Any, sunlight: Any
) -> tuple[tuple[int, ...], Arcs]:
    """Check and broadcast a caller's arguments. Returns their batch shape too."""
    inputs = [
        finite_vectors("state", state, 6),
        finite_vectors("duration", np.asarray(duration)[..., None], 1),
        finite_vectors("time", np.asarray(time)[..., None], 1),
        finite_vectors("control", control, 3),
        finite_vectors("sunlight", sunlight, 2),
    ]
    shape = np.broadcast_shapes(*(array.shape[:-1] for array in inputs))
    count, columns = math.prod(shape), []
    for array in inputs:
        # Kernels are compiled for one array type: full-size, contiguous and writable.
        if array.shape[:-1] != shape or not (array.flags.c_contiguous and array.flags.writeable):
            full = np.zeros((*shape, array.shape[-1]))
            if array.any():
                full[...] = array
            array = full
        columns.append(array.reshape(count, array.shape[-1]))
    return shape, Arcs._make([*columns, np.empty((count, 6)), np.empty((count, 1))])


def propagate(
    system: System,
    state: ArrayLike,
    duration: ArrayLike,
    *,
    time: ArrayLike = 0.0,
    control: ArrayLike = (0.0, 0.0, 0.0),
    sunlight: ArrayLike = (0.0, 0.0),
    sun_rate: float = 0.0,
) -> Array:
    """The state after `duration`, starting at `time`, under a held `control`.

    `sunlight` is an in-plane acceleration at the start, which turns at `sun_rate`. All is
    nondimensional, and leading axes broadcast. A fall into a primary's centre gives NaN.
    """
    shape, arcs = _arcs(state, duration, time, control, sunlight)
    integrate(new_block(system, sun_rate), bool(np.any(sunlight)), arcs, len(arcs.start))
    return arcs.end.reshape(*shape, 6)


@dataclass(frozen=True)
class Transition:
    """An arc's end, and its derivatives by the start (`matrix`) and by the held control."""

    state: Array
    matrix: Array
    control_matrix: Array
    closest_approach: Array  # least distance to the secondary's centre
    work: int = 0  # integration steps, over all the arcs


def transition(
    system: System,
    state: ArrayLike,
    duration: ArrayLike,
    *,
    time: ArrayLike = 0.0,
    control: ArrayLike = (0.0, 0.0, 0.0),
    most_work: int = 2**62,
) -> Transition:
    """Like `propagate`, with the state-transition matrix, to rounding error.

    Arcs that are unfinished after `most_work` steps in all end in NaN.
    """
    shape, arcs = _arcs(state, duration, time, control, (0.0, 0.0))
    matrices = np.empty((*shape, 6, 9))
    block = new_block(system, 0.0, _FINE_TOLERANCE)
    work = _integrate_variations(block, arcs, matrices.reshape(-1, 6, 9), most_work)
    closest = np.sqrt(np.abs(arcs.closest_squared)).reshape(shape)
    ends = arcs.end.reshape(*shape, 6)
    return Transition(ends, matrices[..., :6], matrices[..., 6:], closest, work)
