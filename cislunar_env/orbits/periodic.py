"""A periodic orbit, stored as nodes over one period."""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cislunar_env._arrays import Array
from cislunar_env.dynamics import EARTH_MOON, System, Transition, jacobi_constant, transition

_AMPLITUDE_SAMPLES = 512  # even, so that both crossings of a symmetric orbit are among them


def hill_radius(system: System) -> float:
    """The scale of everything near the secondary."""
    return (system.mass_ratio / 3) ** (1 / 3)


def local_scale(system: System, state: Array) -> float:
    """The factor on every bound that is set for the Earth and the Moon.

    Near a small secondary, orbits shrink with its Hill radius, and so do their velocities.
    """
    distance = float(np.linalg.norm(state[:3] - (1 - system.mass_ratio, 0, 0)))
    return min(1.0, 1.1 * max(hill_radius(system), distance) / hill_radius(EARTH_MOON))


def node_times(period: float, count: int) -> Array:
    return np.arange(count) * (period / count)


def segments(system: System, nodes: Array, period: float, most_work: int = 2**62) -> Transition:
    """The arc from each node to the time of the next."""
    times = node_times(period, len(nodes))
    return transition(system, nodes, period / len(nodes), time=times, most_work=most_work)


def matrix_product(matrices: Array) -> Array:
    """The product of transition matrices, the first applied first."""
    return functools.reduce(lambda product, matrix: matrix @ product, matrices)


@dataclass(frozen=True, eq=False)
class PeriodicOrbit:
    """A periodic orbit of the three-body problem. `find_orbit` makes one.

    An unstable orbit multiplies errors every revolution, so it is never integrated for long. Any
    time is reached by a short arc from the nearest stored state.

    Attributes:
        system: The two bodies.
        period: The nondimensional period.
        nodes: Nondimensional states that are evenly spaced in time over one period.
    """

    system: System
    period: float
    nodes: Array
    source: Any = field(default=None, repr=False)  # the settings that `find_orbit` made it from

    @property
    def state(self) -> Array:
        """The state at time zero."""
        return self.nodes[0].copy()

    @property
    def period_days(self) -> float:
        """The period in days."""
        return self.period * self.system.time_unit_days

    @property
    def jacobi(self) -> float:
        """The Jacobi constant of `state`. In the ER3BP it varies along the orbit."""
        return float(jacobi_constant(self.system, self.nodes[0]))

    @functools.cached_property
    def _segments(self) -> Transition:
        return segments(self.system, self.nodes, self.period)

    @property
    def monodromy(self) -> Array:
        """M = Phi(T), the state-transition matrix over one period."""
        return matrix_product(self._segments.matrix)

    @property
    def closure(self) -> float:
        """How far `state` is from itself after one unbroken period."""
        end = transition(self.system, self.state, self.period).state
        return float(np.linalg.norm(end - self.state))

    @property
    def closest_approach_km(self) -> float:
        """Least distance to the secondary's centre; in the ER3BP, as if always at periapsis."""
        scale_km = self.system.length_unit_km * (1 - self.system.eccentricity)
        return float(self._segments.closest_approach.min() * scale_km)

    @property
    def amplitude_km(self) -> float:
        """The greatest distance from the plane of the primaries' orbit, at the unit of length."""
        states = self.states(node_times(self.period, _AMPLITUDE_SAMPLES))
        return float(np.abs(states[:, 2]).max() * self.system.length_unit_km)

    @functools.cached_property
    def collision(self) -> str | None:
        """A sentence on the primary that the orbit passes through, if it does."""
        system = self.system
        path = self.states(node_times(self.period, 2048))[:, :3]
        to_primary = np.linalg.norm(path + np.array([system.mass_ratio, 0, 0]), axis=1).min()
        for body, distance_km, radius_km in (
            (system.secondary_name, self.closest_approach_km, system.secondary_radius_km),
            ("the larger primary", to_primary * system.length_unit_km, system.primary_radius_km),
        ):
            if distance_km < radius_km:
                return (
                    f"the orbit passes inside {body}: {distance_km:.0f} km from its centre, "
                    f"within its radius of {radius_km:g} km"
                )
        return None

    def _from_nearest_node(self, time: ArrayLike) -> tuple[Array, Array, Transition]:
        """The nearest node, counted on through later periods; the time since it; and the arc."""
        spacing = self.period / len(self.nodes)
        index = np.rint(np.asarray(time) / spacing).astype(int)
        since, node = np.asarray(time) - index * spacing, index % len(self.nodes)
        return index, since, transition(self.system, self.nodes[node], since, time=node * spacing)

    def states(self, time: ArrayLike) -> Array:
        """The nondimensional state on the orbit at any time.

        Args:
            time: A nondimensional time, or an array of them.
        """
        return self._from_nearest_node(time)[2].state
