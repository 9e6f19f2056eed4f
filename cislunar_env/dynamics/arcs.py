"""Batches of arcs, and the loop that shares them out among the lanes of any integrator."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cislunar_env._arrays import Array, finite_vectors
from cislunar_env._compiled import LANES, address, call, inlined, kernel

MAX_SUBSTEPS = 100_000  # only a fall into a body's centre takes this many
# The last two rows of every block: the job that each lane works on, and the steps it has taken.
JOB, SUBSTEPS = -2, -1
NO_BODIES = np.zeros((1, 1))


class Arcs(NamedTuple):
    """A batch of arcs to integrate, one per row. The last two fields receive the results."""

    start: Array
    duration: Array  # one column; NaN leaves an arc alone
    time: Array  # one column
    control: Array
    srp: Array  # an acceleration in the plane; in the ephemeris, the pressure and a mark
    end: Array
    closest: Array  # least squared distance to the secondary, and in the ephemeris its time

    @classmethod
    def empty(cls, count: int) -> "Arcs":
        return cls(*(np.zeros((count, width)) for width in (6, 1, 1, 3, 2, 6, 2)))


def checked_arcs(
    state: Any, duration: Any, time: Any, control: Any, srp: Any
) -> tuple[tuple[int, ...], Arcs]:
    """Check and broadcast a caller's arguments. Returns their batch shape too."""
    inputs = [
        finite_vectors("state", state, 6),
        finite_vectors("duration", np.asarray(duration)[..., None], 1),
        finite_vectors("time", np.asarray(time)[..., None], 1),
        finite_vectors("control", control, 3),
        finite_vectors("srp", srp, 2),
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
    return shape, Arcs._make([*columns, np.empty((count, 6)), np.full((count, 2), np.inf)])


def aligned_block(rows: int) -> Array:
    """Working memory that starts on a cache line, and shares none with another thread's."""
    size = (rows + 2) * LANES
    memory = np.zeros(size + 16)
    first = -memory.ctypes.data % 64 // 8
    return memory[first : first + size].reshape(-1, LANES)


def integrator(name: str, load: Any, advance: Any, going: Any, unload: Any, jobs: int = 1) -> Any:
    """A kernel that integrates the first `count` arcs, each as so many `jobs`.

    A lane takes the next job as soon as it is done, so it never waits for a neighbour that is
    crawling past the Moon.
    """

    def integrate(block: Array, bodies: Array, arcs: Arcs, count: int) -> None:
        waiting, busy = 0, 0
        for lane in range(LANES):
            block[JOB, lane] = -1
        while True:
            for lane in range(LANES):
                job = int(block[JOB, lane])
                if job >= 0:
                    block[SUBSTEPS, lane] += 1
                    if going(block, lane, bodies) and block[SUBSTEPS, lane] < MAX_SUBSTEPS:
                        continue
                    unload(block, lane, arcs, job)
                    block[JOB, lane], busy = -1, busy - 1
                while waiting < count * jobs and math.isnan(arcs.duration[waiting // jobs, 0]):
                    waiting += 1
                if waiting < count * jobs:
                    load(block, lane, bodies, arcs, waiting)
                    block[JOB, lane], block[SUBSTEPS, lane] = waiting, 0
                    waiting, busy = waiting + 1, busy + 1
            if not busy:
                return
            advance(block)

    integrate.__qualname__ = integrate.__name__ = name
    return kernel(integrate)


# A `Workspace` in plain tuples. A call from Python takes a microsecond less with these.
PackedWorkspace = tuple[int, Array, Array, tuple[Array, ...]]


class Workspace(NamedTuple):
    """An integrator with its memory, as kernels take it."""

    integrator: int  # its address in this process
    block: Array
    bodies: Array
    arcs: Arcs

    def packed(self) -> PackedWorkspace:
        return self.integrator, self.block, self.bodies, tuple(self.arcs)


@inlined
def unpacked(packed: PackedWorkspace) -> Workspace:
    integrator, block, bodies, arrays = packed
    return Workspace(integrator, block, bodies, Arcs(*arrays))


@inlined
def integrate_arcs(workspace: Workspace, count: int) -> None:
    """Integrate the first `count` arcs of a workspace."""
    call(workspace.integrator, (workspace.block, workspace.bodies, workspace.arcs, count))


class Engine(NamedTuple):
    """An integrator with its constants."""

    integrate: Any
    new_block: Callable[[], Array]
    bodies: Array = NO_BODIES

    def workspace(self, count: int) -> Workspace:
        """What one thread needs to integrate up to so many arcs at once."""
        block, arcs = self.new_block(), Arcs.empty(count)
        integrator = address(self.integrate, block, self.bodies, arcs, count)
        return Workspace(integrator, block, self.bodies, arcs)
