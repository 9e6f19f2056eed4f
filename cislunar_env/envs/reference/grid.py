"""The reference as a grid of nodes: where each step starts, how long it is, and what follows it."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cislunar_env._arrays import Array


def read_only(array: Array) -> Array:
    copy = np.array(array, order="C")
    copy.flags.writeable = False
    return copy


def column(name: str, meaning: str) -> "functools.cached_property[Array]":
    """A property that gives one field of every node, as a read-only array."""

    def read(grid: "Grid") -> Array:
        return read_only(grid._nodes[name])

    read.__doc__ = meaning
    return functools.cached_property(read)


def joined_nodes(parts: list[Array]) -> Array:
    """The nodes of several grids as one grid, in which each keeps its own successors."""
    nodes = np.concatenate(parts, dtype=parts[0].dtype)
    sizes = [len(part) for part in parts]
    nodes["next"] += np.repeat(np.cumsum(sizes) - sizes, sizes)
    return nodes


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """The nodes of one orbit, or of several one after another. Steps may differ in length.

    On a periodic orbit the last node leads back to the first. On a non-periodic one it leads to
    itself, with a step of no length. A controller that moves by `next_nodes` and `ahead` suits all
    of these.
    """

    _nodes: Array  # records of `records.NODE`

    states = column("state", "The reference state at each node.")
    times = column("time", "The time at each node; in the ER3BP, the true anomaly.")
    durations = column("duration", "The length of each node's step, in the units of `times`.")
    durations_s = column("duration_s", "The length of each node's step, in seconds.")
    next_nodes = column("next", "The node that follows each.")

    def __len__(self) -> int:
        return len(self._nodes)

    @property
    def is_periodic(self) -> bool:
        """Whether the reference repeats."""
        return bool(self.durations[-1] > 0)

    @functools.cached_property
    def orbits(self) -> list[slice]:
        """The nodes of each orbit in the grid."""
        ends = np.flatnonzero(self.next_nodes <= np.arange(len(self))) + 1
        return list(map(slice, [0, *ends[:-1].tolist()], ends.tolist()))

    def orbit_of(self, nodes: ArrayLike) -> Array:
        """The index in `orbits` of the orbit that each node is on.

        Args:
            nodes: One node, or an array of them.
        """
        return np.searchsorted([orbit.stop for orbit in self.orbits], nodes, "right")

    @functools.cached_property
    def _orbit_bounds(self) -> tuple[Array, Array]:
        """For each node, the first node of its orbit and that orbit's number of nodes."""
        firsts = [orbit.start for orbit in self.orbits]
        sizes = [orbit.stop - orbit.start for orbit in self.orbits]
        return np.repeat(firsts, sizes), np.repeat(sizes, sizes)

    @functools.cached_property
    def _has_even_steps(self) -> bool:
        return all(np.ptp(self.durations[orbit]) == 0 for orbit in self.orbits)

    def ahead(self, nodes: ArrayLike, steps: ArrayLike) -> Array:
        """The nodes that follow these after some steps, each on its own orbit.

        Args:
            nodes: Where each spacecraft starts.
            steps: How many steps it takes. The two arguments broadcast.
        """
        first: Any
        size: Any
        if len(self.orbits) == 1:
            first, size = 0, len(self)
        else:
            first, size = (bounds[np.asarray(nodes)] for bounds in self._orbit_bounds)
        place = np.add(nodes, steps) - first
        if self.is_periodic:
            return first + place % size
        return first + np.minimum(np.maximum(place, 0), size - 1)

    def time_ahead(self, nodes: Array, steps: ArrayLike) -> Array:
        """The time that some steps take, in the units of `times`.

        Args:
            nodes: Where each spacecraft starts.
            steps: How many steps it takes.
        """
        if self._has_even_steps:
            return self.durations[nodes] * steps
        elapsed = self.times[self.ahead(nodes, steps)] - self.times[nodes]
        if not self.is_periodic:
            return elapsed
        first, size = (bounds[nodes] for bounds in self._orbit_bounds)
        last = first + size - 1
        period = self.times[last] + self.durations[last] - self.times[first]
        laps = (nodes - first + steps) // size
        return elapsed + laps * period
