"""The physics behind a model's rows, in the rotating frame, whichever of the three it is."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cislunar_env._arrays import Array
from cislunar_env.dynamics import Ephemeris, System, transition
from cislunar_env.dynamics.arcs import Engine
from cislunar_env.dynamics.ephemeris import derivatives, ephemeris_engine, fly, frame_at
from cislunar_env.dynamics.frames import applied
from cislunar_env.dynamics.propagation import three_body_engine
from cislunar_env.dynamics.sky import sky_for

_NONE = (0.0, 0.0, 0.0)


class Coast(NamedTuple):
    """The ends of arcs, and their derivatives by the start and by a held thrust."""

    state: Array
    matrix: Array
    thrust_matrix: Array
    pressure_column: Array | None = None  # in the ephemeris, by the solar pressure too


@dataclass(frozen=True)
class ThreeBodyMotion:
    system: System
    sun_rate: float

    def engine(self, sunlit: bool) -> Engine:
        return three_body_engine(self.system, self.sun_rate, sunlit)

    def coast(
        self, times: Array, states: Array, durations: Array, thrust: ArrayLike = _NONE
    ) -> Coast:
        arcs = transition(self.system, states, durations, time=times, control=thrust)
        return Coast(arcs.state, arcs.matrix, arcs.control_matrix)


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

    def engine(self, sunlit: bool) -> Engine:
        return ephemeris_engine(self.forces, sky_for(self.forces.kernel, self.span))

    def coast(
        self, times: Array, states: Array, durations: Array, thrust: ArrayLike = _NONE
    ) -> Coast:
        """A thrust is fixed in the ICRF, along the frame's axes in mid-arc."""
        first, middle, last = (frame_at(self.forces, times + durations * s) for s in (0, 0.5, 1))
        arcs = (
            self.forces,
            applied(first.to_inertial, states - self.moon),
            times,
            durations,
            applied(middle.axes, thrust),
        )
        ends = applied(last.from_inertial, fly(*arcs, pressure=self.pressure).state) + self.moon
        slopes = last.from_inertial @ derivatives(*arcs, pressure=self.pressure)
        by_state, by_thrust = slopes[..., :6] @ first.to_inertial, slopes[..., 6:9] @ middle.axes
        return Coast(ends, by_state, by_thrust, slopes[..., 9])


Motion = ThreeBodyMotion | EphemerisMotion
