"""Compiled propagation of batches of states, with or without their transition matrices."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cislunar_env._arrays import Array
from cislunar_env._compiled import LANES, inlined, kernel
from cislunar_env.dynamics import _taylor as taylor
from cislunar_env.dynamics._taylor import (
    CLOSEST,
    CONTROL,
    REMAINING,
    SRP,
    STATE,
    TRUE_ANOMALY,
    VARIATION,
    circular_srp_step,
    circular_step,
    elliptic_step,
    variational_step,
)
from cislunar_env.dynamics.arcs import (
    MAX_SUBSTEPS,
    Arcs,
    Engine,
    aligned_block,
    checked_arcs,
    integrator,
)
from cislunar_env.dynamics.system import System

# Bounds on the last Taylor term; the first term left out is some ten times smaller. A step through
# an NRHO's perilune amplifies local errors a thousandfold, and must stay below 1e-11.
STEP_TOLERANCE = 1e-14
_FINE_TOLERANCE, _ROUGH_TOLERANCE = 1e-16, 1e-9


def _new_block(system: System, sun_rate: float, tolerance: float = STEP_TOLERANCE) -> Array:
    block = aligned_block(taylor.ROWS)
    block[STATE] = 0.5
    block[taylor.MASS_RATIO] = system.mass_ratio
    block[taylor.ECCENTRICITY] = system.eccentricity
    block[taylor.SUN_RATE] = sun_rate
    block[taylor.TOLERANCE] = tolerance
    return block


@inlined
def _load_circular(block: Array, lane: int, bodies: Any, arcs: Arcs, i: int) -> None:
    block[STATE, lane] = arcs.start[i, 0] - (1 - block[taylor.MASS_RATIO, lane])
    for row in range(1, 6):
        block[STATE + row, lane] = arcs.start[i, row]
    for row in range(3):
        block[CONTROL + row, lane] = arcs.control[i, row]
    block[REMAINING, lane] = arcs.duration[i, 0]
    block[CLOSEST, lane] = arcs.closest[i, 0]


@inlined
def _load(block: Array, lane: int, bodies: Any, arcs: Arcs, i: int) -> None:
    _load_circular(block, lane, bodies, arcs, i)
    e = block[taylor.ECCENTRICITY, lane]
    block[TRUE_ANOMALY, lane] = e * math.cos(arcs.time[i, 0]) if e else 0.0
    block[TRUE_ANOMALY + 1, lane] = e * math.sin(arcs.time[i, 0]) if e else 0.0
    block[SRP, lane], block[SRP + 1, lane] = arcs.srp[i, 0], arcs.srp[i, 1]


@inlined
def _going(block: Array, lane: int, bodies: Any) -> bool:
    return abs(block[REMAINING, lane]) > 0


@inlined
def _unload(block: Array, lane: int, arcs: Arcs, i: int) -> None:
    lost = 0.0 if block[REMAINING, lane] == 0 else np.nan
    arcs.end[i, 0] = block[STATE, lane] + (1 - block[taylor.MASS_RATIO, lane]) + lost
    for row in range(1, 6):
        arcs.end[i, row] = block[STATE + row, lane] + lost
    arcs.closest[i, 0] = block[CLOSEST, lane]
    block[REMAINING, lane] = 0.0


_CIRCULAR = integrator("circular", _load_circular, circular_step, _going, _unload)
_CIRCULAR_SRP = integrator("circular_srp", _load, circular_srp_step, _going, _unload)
_ELLIPTIC = integrator("elliptic", _load, elliptic_step, _going, _unload)


def three_body_engine(system: System, sun_rate: float, with_srp: bool) -> Engine:
    """In the CR3BP, the arcs' SRP counts only if `with_srp`."""
    integrate = _ELLIPTIC if system.eccentricity else _CIRCULAR_SRP if with_srp else _CIRCULAR
    return Engine(integrate, functools.partial(_new_block, system, sun_rate))


@kernel
def _integrate_variations(block: Array, arcs: Arcs, matrices: Array, budget: int) -> int:
    """Each lane carries one column of [d end / d start, d end / d control] of the same arc.

    Returns the Taylor steps taken. Once they pass the `budget`, arcs end in NaN.
    """
    taken = 0
    for i in range(len(matrices)):
        for first in range(0, 9, LANES):
            for lane in range(LANES):
                _load(block, lane, None, arcs, i)
                for row in range(9):
                    block[VARIATION + row, lane] = row == first + lane
            going, most = True, min(budget, taken + MAX_SUBSTEPS)
            while going:
                variational_step(block)
                going, taken = False, taken + 1
                for lane in range(LANES):
                    going |= _going(block, lane, None) and taken < most
            for lane in range(min(LANES, 9 - first)):
                _unload(block, lane, arcs, i)
                for row in range(6):
                    matrices[i, row, first + lane] = block[VARIATION + row, lane]
    return taken


def propagate(
    system: System,
    state: ArrayLike,
    duration: ArrayLike,
    *,
    time: ArrayLike = 0.0,
    control: ArrayLike = (0.0, 0.0, 0.0),
    srp: ArrayLike = (0.0, 0.0),
    sun_rate: float = 0.0,
) -> Array:
    """Integrate a state in the three-body problem.

    All is nondimensional. Any argument may be a batch, and leading axes broadcast.

    Args:
        system: The two bodies.
        state: The first state (x, y, z, vx, vy, vz), in the rotating frame.
        duration: How long to integrate. In the ER3BP this is a change of true anomaly.
        time: The true anomaly at the start, which matters only in the ER3BP.
        control: An acceleration by thrust, which is held throughout.
        srp: The acceleration by solar radiation pressure at the start, in the x-y plane.
        sun_rate: The rate at which that acceleration turns, in radians per time unit.

    Returns:
        The last state. It is NaN after a fall into a body's centre.

    Example:
        >>> start = [1.1437, 0, 0.1575, 0, -0.2219, 0]
        >>> end = propagate(EARTH_MOON, start, 1.0)
        >>> drift = jacobi_constant(EARTH_MOON, end) - jacobi_constant(EARTH_MOON, start)
        >>> bool(abs(drift) < 1e-11)
        True
    """
    shape, arcs = checked_arcs(state, duration, time, control, srp)
    engine = three_body_engine(system, sun_rate, bool(np.any(srp)))
    engine.integrate(engine.new_block(), engine.bodies, arcs, len(arcs.start))
    return arcs.end.reshape(*shape, 6)


@dataclass(frozen=True)
class Transition:
    """The result of `transition`. All is nondimensional.

    Attributes:
        state: The state at the end of the arc.
        matrix: The 6 x 6 state transition matrix, which is that state's derivative by the first.
        control_matrix: The 6 x 3 derivative of that state by the control.
        closest_approach: The least distance to the secondary's centre.
        work: How many steps the integrator took.
    """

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
    rough: bool = False,
) -> Transition:
    """Integrate a state as `propagate` does, together with its state transition matrix.

    Args:
        system: The two bodies.
        state: The first state, nondimensional, or a batch of them.
        duration: How long to integrate, nondimensional.
        time: The true anomaly at the start, which matters only in the ER3BP.
        control: A nondimensional acceleration by thrust, which is held throughout.
        most_work: A limit on the integrator's steps in all. Unfinished arcs then end in NaN.
        rough: Whether about ten digits are enough, which takes less than half the time. Otherwise
            the matrix is exact to rounding error.

    Example:
        >>> transition(EARTH_MOON, [1.1437, 0, 0.1575, 0, -0.2219, 0], 1.0).matrix.shape
        (6, 6)
    """
    shape, arcs = checked_arcs(state, duration, time, control, (0.0, 0.0))
    matrices = np.empty((*shape, 6, 9))
    block = _new_block(system, 0.0, _ROUGH_TOLERANCE if rough else _FINE_TOLERANCE)
    work = _integrate_variations(block, arcs, matrices.reshape(-1, 6, 9), most_work)
    closest = np.sqrt(np.abs(arcs.closest[:, 0])).reshape(shape)
    ends = arcs.end.reshape(*shape, 6)
    return Transition(ends, matrices[..., :6], matrices[..., 6:], closest, work)
