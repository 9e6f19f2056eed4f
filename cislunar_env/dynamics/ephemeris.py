"""The ephemeris model: the real Moon, Earth and Sun, their gravity fields, and solar pressure."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
import pydantic
from numpy.typing import ArrayLike

from cislunar_env._arrays import Array, finite_vectors
from cislunar_env._errors import unknown
from cislunar_env._settings import Settings
from cislunar_env.dynamics import forces
from cislunar_env.dynamics._ephemeris_kernels import DERIVATIVES, ephemeris_integrator, new_block
from cislunar_env.dynamics.arcs import Arcs, Engine, checked_arcs
from cislunar_env.dynamics.bodies import BodyPositions, body_positions
from cislunar_env.dynamics.frames import Frame, applied
from cislunar_env.dynamics.gravity_field import HIGHEST_DEGREE
from cislunar_env.dynamics.system import EARTH_MOON

Centre = Literal["moon", "earth"]
MoonDegree = Annotated[int, pydantic.Field(ge=0, le=HIGHEST_DEGREE)]
UNIT_S, UNIT_M_S2 = EARTH_MOON.time_unit_s, EARTH_MOON.acceleration_unit_m_s2
STATE_UNITS_KM = np.repeat([EARTH_MOON.length_unit_km, EARTH_MOON.velocity_unit_m_s / 1e3], 3)
# The Earth's share of the way from the Moon to each centre.
_CENTRES = {
    "moon": 0.0,
    "earth": 1.0,
    "barycentre": forces.GM_EARTH / (forces.GM_EARTH + forces.GM_MOON),
}


def _times(epoch_tdb_s: ArrayLike) -> Array:
    return finite_vectors("epoch_tdb_s", np.asarray(epoch_tdb_s)[..., None], 1)[..., 0] / UNIT_S


@dataclass(frozen=True)
class EphemerisArcs:
    """Nondimensional arcs in Moon-centred ICRF axes."""

    state: Array
    closest: Array  # the least distance to the Moon's centre
    closest_time: Array


# The forces that have a switch, and whether each is on by default.
FORCE_SWITCHES = {force.name: force.default for force in forces.FORCES if force.default is not None}
if TYPE_CHECKING:
    _Switches = Settings
    _Changes = Settings
else:
    _fields = {name: (bool, default) for name, default in FORCE_SWITCHES.items()}
    _Switches = pydantic.create_model("_Switches", __base__=Settings, **_fields)
    _optional = dict.fromkeys(FORCE_SWITCHES, (bool | None, None))
    _Changes = pydantic.create_model("_Changes", __base__=Settings, **_optional)


class ForceChanges(_Changes):
    """Those switches of an `Ephemeris` that are to differ, and perhaps its `moon_degree`."""

    moon_degree: MoonDegree | None = None


class Ephemeris(_Switches):
    """A model of the forces near the Moon, with the true positions of the Moon, Earth and Sun.

    States are in km and km/s, along the axes of the ICRF. Epochs are seconds past J2000 in TDB, as
    `tdb_seconds` gives them. Each method also takes a batch, whose leading axes broadcast. A date
    outside the kernel is refused.

    Attributes:
        moon: Whether the Moon's gravity acts as a point mass.
        earth: Whether the Earth's gravity acts as a point mass.
        sun: Whether the Sun's gravity acts as a point mass.
        j2: Whether to add the Moon's oblateness.
        c22: Whether to add the ellipticity of the Moon's equator.
        eclipses: Whether the Moon and the Earth shade the solar radiation pressure.
        earth_j2: Whether to add the Earth's oblateness.
        kernel: The path of a JPL ephemeris file, in place of the shipped excerpt of DE440.
        moon_degree: The degree and order of the Moon's gravity field, up to 20. Below 2 the Moon is
            a point mass.

    Example:
        >>> start = [7515.6, 20208.1, -68140.5, -0.07367, -0.01513, -0.01261]
        >>> end = Ephemeris().propagate(start, tdb_seconds("2027-01-07T15:30:59Z"), 86400.0)
        >>> end.shape
        (6,)
    """

    kernel: Path | None = None
    moon_degree: MoonDegree = 2

    def propagate(
        self,
        state_icrf_km: ArrayLike,
        epoch_tdb_s: ArrayLike,
        duration_s: ArrayLike,
        *,
        thrust_m_s2: ArrayLike = (0.0, 0.0, 0.0),
        solar_pressure_m_s2: ArrayLike = 0.0,
        centre: Centre = "moon",
    ) -> Array:
        """Integrate a state forward or backward in time.

        Args:
            state_icrf_km: The first state, in km and km/s.
            epoch_tdb_s: The epoch of that state.
            duration_s: How long to integrate. A negative time goes backward.
            thrust_m_s2: An acceleration that is fixed in the ICRF.
            solar_pressure_m_s2: The acceleration by solar radiation pressure at 1 au.
            centre: The origin of both states and of the equations, "moon" or "earth". It falls
                freely towards the other two point masses.

        Returns:
            The last state, in km and km/s. It is NaN after a fall into a body's centre.
        """
        if centre not in ("moon", "earth"):
            raise unknown("centre", centre, ("moon", "earth"))
        given = _scaled(state_icrf_km, epoch_tdb_s, duration_s, thrust_m_s2, solar_pressure_m_s2)
        return fly(self, *given, earth_centred=centre == "earth").state * STATE_UNITS_KM

    def transition_matrix(
        self,
        state_icrf_km: ArrayLike,
        epoch_tdb_s: ArrayLike,
        duration_s: ArrayLike,
        *,
        thrust_m_s2: ArrayLike = (0.0, 0.0, 0.0),
        solar_pressure_m_s2: ArrayLike = 0.0,
    ) -> Array:
        """The state transition matrix: the derivative of the last state by the first.

        Args:
            state_icrf_km: The first state, centred on the Moon, in km and km/s.
            epoch_tdb_s: The epoch of that state.
            duration_s: How long to integrate.
            thrust_m_s2: An acceleration that is fixed in the ICRF.
            solar_pressure_m_s2: The acceleration by solar radiation pressure at 1 au.
        """
        given = _scaled(state_icrf_km, epoch_tdb_s, duration_s, thrust_m_s2, solar_pressure_m_s2)
        return derivatives(self, *given)[..., :6] * STATE_UNITS_KM[:, None] / STATE_UNITS_KM

    def to_rotating(self, state_icrf_km: ArrayLike, epoch_tdb_s: ArrayLike) -> Array:
        """Convert a state from the ICRF to the Earth-Moon rotating frame.

        Args:
            state_icrf_km: The state, centred on the Moon, in km and km/s. The result is too.
            epoch_tdb_s: The epoch of that state.
        """
        state = finite_vectors("state", state_icrf_km, 6) / STATE_UNITS_KM
        return applied(frame_at(self, _times(epoch_tdb_s)).from_inertial, state) * STATE_UNITS_KM

    def from_rotating(self, state_km: ArrayLike, epoch_tdb_s: ArrayLike) -> Array:
        """Convert a state from the Earth-Moon rotating frame to the ICRF.

        Args:
            state_km: The state, centred on the Moon, in km and km/s. The result is too.
            epoch_tdb_s: The epoch of that state.
        """
        state = finite_vectors("state", state_km, 6) / STATE_UNITS_KM
        return applied(frame_at(self, _times(epoch_tdb_s)).to_inertial, state) * STATE_UNITS_KM

    def recentre(
        self, state_icrf_km: ArrayLike, epoch_tdb_s: ArrayLike, old: str, new: str
    ) -> Array:
        """Measure a state from another origin.

        Args:
            state_icrf_km: The state, in km and km/s.
            epoch_tdb_s: The epoch of that state.
            old: Its origin: "moon", "earth" or their "barycentre".
            new: The origin of the result.
        """
        for name in (old, new):
            if name not in _CENTRES:
                raise unknown("centre", name, _CENTRES)
        bodies = body_positions(self.kernel, times := _times(epoch_tdb_s))
        earth = np.concatenate([bodies.vector("earth", times, n) for n in (0, 1)], axis=-1)
        shift_km = (_CENTRES[old] - _CENTRES[new]) * earth * STATE_UNITS_KM
        return finite_vectors("state", state_icrf_km, 6) + shift_km


def _scaled(
    state: ArrayLike, epoch: ArrayLike, duration: ArrayLike, thrust: ArrayLike, pressure: ArrayLike
) -> tuple[Array, Array, Array, Array, Array]:
    return (
        finite_vectors("state", state, 6) / STATE_UNITS_KM,
        _times(epoch),
        np.divide(duration, UNIT_S),
        finite_vectors("thrust", thrust, 3) / UNIT_M_S2,
        np.divide(pressure, UNIT_M_S2),
    )


def frame_at(model: Ephemeris, times: ArrayLike) -> Frame:
    return Frame.at(body_positions(model.kernel, times), times)


def switched_on(model: Ephemeris) -> list[forces.Force]:
    """Those of `FORCES` that act. Below degree 2, the Moon is a point mass."""
    left_out = ("j2", "c22") if model.moon_degree < 2 else ()
    on = [force for force in forces.FORCES if getattr(model, force.name, True)]
    return [force for force in on if force.name not in left_out]


def ephemeris_engine(
    model: Ephemeris, bodies: BodyPositions, variational: bool = False, earth_centred: bool = False
) -> Engine:
    on = switched_on(model)
    strengths = tuple(force.strength if force in on else 0.0 for force in forces.FORCES)
    extras = tuple(force.name for force in on if force.default is False)
    blocks = functools.partial(new_block, strengths, earth_centred)
    return Engine(
        ephemeris_integrator(variational, extras, max(model.moon_degree, 2)), blocks, bodies.table
    )


def _integrate(model: Ephemeris, arcs: Arcs, variational: bool, earth_centred: bool) -> None:
    bodies = body_positions(model.kernel, arcs.time, arcs.time + arcs.duration)
    engine = ephemeris_engine(model, bodies, variational, earth_centred)
    engine.integrate(engine.new_block(), engine.bodies, arcs, len(arcs.start))


def fly(
    model: Ephemeris,
    state: ArrayLike,
    time: ArrayLike,
    duration: ArrayLike,
    control: ArrayLike = (0.0, 0.0, 0.0),
    pressure: ArrayLike = 0.0,
    earth_centred: bool = False,
) -> EphemerisArcs:
    """`Ephemeris.propagate` in the units of `EARTH_MOON`."""
    shape, arcs = checked_arcs(state, duration, time, control, np.multiply.outer(pressure, [1, 0]))
    _integrate(model, arcs, False, earth_centred)
    squares, times = arcs.closest.T.reshape(2, *shape)
    return EphemerisArcs(arcs.end.reshape(*shape, 6), np.sqrt(np.abs(squares)), times)


def derivatives(
    model: Ephemeris,
    state: ArrayLike,
    time: ArrayLike,
    duration: ArrayLike,
    control: ArrayLike = (0.0, 0.0, 0.0),
    pressure: ArrayLike = 0.0,
) -> Array:
    """Those of `fly`'s state: by the first state, the control and the pressure, in ten columns."""
    shape, arcs = checked_arcs(state, duration, time, control, np.multiply.outer(pressure, [1, 0]))
    arcs = arcs._replace(end=np.empty((DERIVATIVES * len(arcs.start), 6)))
    _integrate(model, arcs, True, False)
    return arcs.end.reshape(*shape, DERIVATIVES, 6).mT
