"""The Earth-Moon rotating frame, centred on the Moon and with true lengths.

x points from the Earth to the Moon, and z along their angular momentum. Velocities are rates of
the rotating coordinates, so they count the frame's whole spin: its orbit's plane turns too.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cislunar_env._arrays import Array
from cislunar_env.dynamics.bodies import BodyPositions


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


@dataclass(frozen=True)
class Frame:
    """The frame at some times, nondimensional."""

    axes: Array  # as columns, in the ICRF
    spin: Array  # along those axes
    distance: Array  # from the Earth to the Moon
    distance_rate: Array

    @classmethod
    def at(cls, bodies: BodyPositions, times: ArrayLike) -> "Frame":
        position, velocity, acceleration = (-bodies.vector("earth", times, n) for n in range(3))
        momentum, distance = np.cross(position, velocity), np.linalg.norm(position, axis=-1)
        x, z, size = _unit(position), _unit(momentum), np.linalg.norm(momentum, axis=-1)
        roll = distance * (acceleration * z).sum(axis=-1) / size
        spin = np.stack([roll, 0 * roll, size / distance**2], axis=-1)
        return cls(np.stack([x, np.cross(z, x), z], -1), spin, distance, (velocity * x).sum(-1))

    def _map(self, axes: Array, coupling: Array) -> Array:
        return np.block([[axes, 0 * axes], [coupling, axes]])

    @property
    def _whirl(self) -> Array:
        """The matrix of the cross product by the spin."""
        return np.cross(np.eye(3), self.spin[..., None, :])

    @property
    def to_inertial(self) -> Array:
        """The 6 x 6 matrices from this frame to the Moon-centred ICRF."""
        return self._map(self.axes, self.axes @ self._whirl)

    @property
    def pulsating(self) -> Array:
        """From a Moon-centred three-body state to this frame, scaled by the distance of the day."""
        length, rate = self.distance[..., None, None], self.distance_rate[..., None, None]
        one = np.eye(3)
        return np.block([[length * one, 0 * length * one], [rate * one, one / np.sqrt(length)]])

    @property
    def from_inertial(self) -> Array:
        return self._map(self.axes.mT, -self._whirl @ self.axes.mT)


def applied(matrices: Array, vectors: ArrayLike) -> Array:
    return (matrices @ np.asarray(vectors)[..., None])[..., 0]
