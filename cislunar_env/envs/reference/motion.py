"""The physics behind a model's nodes, in the rotating frame, whichever of the three it is."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from cislunar_env._arrays import Array
from cislunar_env.dynamics import Ephemeris, System, transition
from cislunar_env.dynamics.arcs import Engine
from cislunar_env.dynamics.bodies import body_positions
from cislunar_env.dynamics.ephemeris import derivatives, ephemeris_engine, fly, frame_at
from cislunar_env.dynamics.frames import applied
from cislunar_env.dynamics.propagation import three_body_engine

_NONE = (0.0, 0.0, 0.0)


class LinearisedArcs(NamedTuple):
    """The ends of arcs, and their derivatives by the start and by a held thrust."""

    state: Array
    matrix: Array
    thrust_matrix: Array
    pressure_column: Array | None = None  # in the ephemeris, by the solar pressure too


class Motion(Protocol):
    """How a model flies. A learned model has one of its own."""

    def engine(self, with_srp: bool) -> Engine:
        """Its integrator."""

    def coast(
        self,
        times: Array,
        states: Array,
        durations: Array,
        thrust: ArrayLike = _NONE,
        rough: bool = False,
    ) -> LinearisedArcs:
        """Arcs under a held thrust, with their derivatives."""


@dataclass(frozen=True)
class ThreeBodyMotion:
    system: System
    sun_rate: float

    def engine(self, with_srp: bool) -> Engine:
        return three_body_engine(self.system, self.sun_rate, with_srp)

    def coast(
        self,
        times: Array,
        states: Array,
        durations: Array,
        thrust: ArrayLike = _NONE,
        rough: bool = False,
    ) -> LinearisedArcs:
        arcs = transition(self.system, states, durations, time=times, control=thrust, rough=rough)
        return LinearisedArcs(arcs.state, arcs.matrix, arcs.control_matrix)


@dataclass(frozen=True)
class EphemerisMotion:
    """States have true lengths, and the Moon where the three-body problem has it."""

    system: System
    forces: Ephemeris
    pressure: float  # on the reference
    span: tuple[float, float]

    @property
    def moon(self) -> Array:
        return np.eye(6)[0] * (1 - self.system.mass_ratio)

    def engine(self, with_srp: bool) -> Engine:
        return ephemeris_engine(self.forces, body_positions(self.forces.kernel, self.span))

    def coast(
        self,
        times: Array,
        states: Array,
        durations: Array,
        thrust: ArrayLike = _NONE,
        rough: bool = False,
    ) -> LinearisedArcs:
        """A thrust is fixed in the ICRF, along the frame's axes in mid-arc. It is never rough."""
        first, middle, last = (frame_at(self.forces, times + durations * s) for s in (0, 0.5, 1))
        arcs = (
            self.forces,
            applied(first.to_inertial, states - self.moon),
            times,
            durations,
            applied(middle.axes, thrust),
        )
        ends = applied(last.from_inertial, fly(*arcs, pressure=self.pressure).state) + self.moon
        jacobians = last.from_inertial @ derivatives(*arcs, pressure=self.pressure)
        by_state, by_thrust = (
            jacobians[..., :6] @ first.to_inertial,
            jacobians[..., 6:9] @ middle.axes,
        )
        return LinearisedArcs(ends, by_state, by_thrust, jacobians[..., 9])
