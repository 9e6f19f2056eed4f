"""The forces of the ephemeris model, as a list of named pieces.

To add a force, write its acceleration as plain arithmetic, and list it in `FORCES`. It then has a
switch on `Ephemeris`, in a task's [ephemeris] table and in `cislunar propagate`. The one formula
is compiled for states, over `Lanes`, and for their derivatives, over `Dual` numbers.

Vectors are in ICRF axes, and in the units of `EARTH_MOON`. The constants are DE440's (Park and
others, Astronomical Journal 161, 2021).
"""

import functools
import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from cislunar_env.dynamics._lanes import Dual, compiled_once
from cislunar_env.dynamics.gravity_field import FIELD_RADIUS, field_gradient
from cislunar_env.dynamics.system import EARTH_MOON

_KM = EARTH_MOON.length_unit_km
_GM_KM3_S2 = EARTH_MOON.length_unit_km**3 / EARTH_MOON.time_unit_s**2
GM_MOON = 4902.8001184575496 / _GM_KM3_S2
GM_EARTH = 398600.43550702266 / _GM_KM3_S2
GM_SUN = 1.3271244004127942e11 / _GM_KM3_S2
ASTRONOMICAL_UNIT = 149597870.7 / _KM
_SUN_RADIUS = 695700.0 / _KM
_MOON_RADIUS = EARTH_MOON.secondary_radius_km / _KM
_EARTH_RADIUS = EARTH_MOON.primary_radius_km / _KM
# Unnormalised coefficients, and the radius that the Earth's refers to.
_MOON_J2, _MOON_C22 = 2.03214360e-4, 2.23808452e-5
_EARTH_J2, _EARTH_FIELD_RADIUS = 1.08262539e-3, 6378.1366 / _KM
_EARTH_POLE = [0.00292, 0.0, 0.99999574]  # the mean pole of 2030, which moves 0.06 degrees a decade

Vector = list[Any]


class Term(NamedTuple):
    """A part of an acceleration: a coefficient, times a power of a distance, times a vector.

    Terms that share their power and their vector are added before they are multiplied out, so one
    more force costs little more than its coefficients.
    """

    coefficient: Any
    power: Any
    vector: Vector


Terms = list[Term]


def dot(a: Vector, b: Vector) -> Any:
    return functools.reduce(operator.add, map(operator.mul, a, b))


class Offset:
    """A vector r, with the powers of its length that forces share."""

    def __init__(self, vector: Iterable[Any]) -> None:
        self.vector = list(vector)

    @functools.cached_property
    def inverse_square(self) -> Any:
        return 1.0 / dot(self.vector, self.vector)

    @functools.cached_property
    def inverse_cube(self) -> Any:
        return self.inverse_square * self.inverse_square.sqrt()

    @functools.cached_property
    def inverse_fifth(self) -> Any:
        return self.inverse_cube * self.inverse_square


class Bodies:
    """All that depends on the time alone. `moon`, `earth` and `sun` count from the origin.

    Args:
        earth_centred: 1 if the origin is the Earth, and 0 if it is the Moon.
        earth: Seen from the Moon.
        sun: Seen from the Moon.
        prime_meridian: The Moon's first principal axis.
        pole: Its third.
    """

    def __init__(
        self, earth_centred: Any, earth: Vector, sun: Vector, prime_meridian: Vector, pole: Vector
    ) -> None:
        self.earth_centred = earth_centred
        self.moon_to_earth = Offset(earth)
        self.moon = [axis * (0.0 - earth_centred) for axis in earth]
        self.earth = list(map(operator.add, earth, self.moon))
        self.sun = Offset(map(operator.add, sun, self.moon))
        self.prime_meridian, self.pole = prime_meridian, pole


@dataclass
class Spacecraft:
    """Where the spacecraft is among the bodies, and the solar radiation pressure on it at 1 au."""

    bodies: Bodies
    from_moon: Offset
    from_earth: Offset
    from_sun: Offset
    pressure: Any

    @classmethod
    def at(cls, bodies: Bodies, position: Vector, pressure: Any) -> "Spacecraft":
        centres = bodies.moon, bodies.earth, bodies.sun.vector
        offsets = [Offset(map(operator.sub, position, centre)) for centre in centres]
        return cls(bodies, offsets[0], offsets[1], offsets[2], pressure)


def _point_mass(gm: Any, offset: Offset) -> Term:
    """-GM r / |r|^3."""
    return Term(0.0 - gm, offset.inverse_cube, offset.vector)


def _moon(craft: Spacecraft, gm: Any) -> Terms:
    """Each point mass pulls the spacecraft, and also the origin, unless it is the origin."""
    on_origin = _point_mass(0.0 - gm * craft.bodies.earth_centred, craft.bodies.moon_to_earth)
    return [_point_mass(gm, craft.from_moon), on_origin]


def _earth(craft: Spacecraft, gm: Any) -> Terms:
    on_origin = _point_mass(gm * (1.0 - craft.bodies.earth_centred), craft.bodies.moon_to_earth)
    return [_point_mass(gm, craft.from_earth), on_origin]


def _sun(craft: Spacecraft, gm: Any) -> Terms:
    return [_point_mass(gm, craft.from_sun), _point_mass(gm, craft.bodies.sun)]


def _quadrupole(r: Offset, axis: Vector, strength: Any) -> Terms:
    """The gradient of strength (3 q^2 - |r|^2) / |r|^5, where q = r . axis."""
    q = dot(r.vector, axis)
    radial = Term((0.2 - q * q * r.inverse_square) * (strength * 15.0), r.inverse_fifth, r.vector)
    return [radial, Term(q * (strength * 6.0), r.inverse_fifth, axis)]


def _moon_j2(craft: Spacecraft, strength: Any) -> Terms:
    """The gradient of -GM R^2 J2 (3 z^2 - |r|^2) / (2 |r|^5), in the Moon's principal axes."""
    return _quadrupole(craft.from_moon, craft.bodies.pole, strength * -0.5)


def _moon_c22(craft: Spacecraft, strength: Any) -> Terms:
    """The gradient of 3 GM R^2 C22 (x^2 - y^2) / |r|^5, with y^2 = |r|^2 - x^2 - z^2."""
    along_x = _quadrupole(craft.from_moon, craft.bodies.prime_meridian, strength * 2.0)
    return along_x + _quadrupole(craft.from_moon, craft.bodies.pole, strength)


def _moon_harmonics(degree: int, craft: Spacecraft, gm: Any) -> Terms:
    """The rest of the Moon's gravity field, in spherical harmonics."""
    x_axis, z_axis = craft.bodies.prime_meridian, craft.bodies.pole
    y_axis = [z_axis[i - 2] * x_axis[i - 1] - z_axis[i - 1] * x_axis[i - 2] for i in range(3)]
    axes = x_axis, y_axis, z_axis
    position = [dot(craft.from_moon.vector, axis) for axis in axes]
    formula = functools.partial(field_gradient, degree)
    gradient = compiled_once(f"moon_field_{degree}", formula, position)
    return [Term(part, gm, axis) for part, axis in zip(gradient, axes, strict=True)]


def _earth_j2(craft: Spacecraft, strength: Any) -> Terms:
    """The Earth's oblateness. It pulls the Moon too, which counts where that is the origin."""
    on_origin = strength * -0.5 * (1.0 - craft.bodies.earth_centred)
    on_craft = _quadrupole(craft.from_earth, _EARTH_POLE, strength * -0.5)
    return on_craft + _quadrupole(craft.bodies.moon_to_earth, _EARTH_POLE, on_origin)


def _solar_pressure(craft: Spacecraft, strength: Any) -> Terms:
    """Away from the Sun, and falling with the square of its distance."""
    return [Term(craft.pressure * strength, craft.from_sun.inverse_cube, craft.from_sun.vector)]


def _light_past(body: Vector, radius: float, sun: Vector) -> Any:
    """The share of the Sun's disc that a body leaves uncovered. Both vectors end at the spacecraft.

    The body's limb is taken as straight across that disc, and the share as a cubic step.
    """
    inverse_to_body = (1.0 / dot(body, body)).sqrt()
    inverse_to_sun = (1.0 / dot(sun, sun)).sqrt()
    cos_apart = dot(body, sun) * inverse_to_body * inverse_to_sun
    sin_apart = (1.0 - cos_apart * cos_apart).maximum(0.0).sqrt()
    sin_limb = (radius * inverse_to_body).minimum(1.0)
    cos_limb = (1.0 - sin_limb * sin_limb).maximum(0.0).sqrt()
    clearance = sin_apart * cos_limb - cos_apart * sin_limb
    in_sun_radii = clearance * (1.0 / (_SUN_RADIUS * inverse_to_sun))
    x = in_sun_radii.maximum(-1.0).minimum(1.0)
    return 0.5 + x * (0.75 - 0.25 * x * x)


def _eclipses(craft: Spacecraft, strength: Any) -> Terms:
    """Takes back the pressure that the Moon or the Earth shades. Derivatives leave out the edge."""
    moon, earth, sun = (
        [axis.value if isinstance(axis, Dual) else axis for axis in offset.vector]
        for offset in (craft.from_moon, craft.from_earth, craft.from_sun)
    )
    light = _light_past(moon, _MOON_RADIUS, sun) * _light_past(earth, _EARTH_RADIUS, sun)
    return _solar_pressure(craft, strength * (light - 1.0))


class Force(NamedTuple):
    """One force.

    Attributes:
        name: Its switch.
        acceleration: Its terms, given the spacecraft and `strength`, or zero if it is switched off.
        strength: The constant in front of its formula.
        default: Whether it is on unless switched. One that is off by default is compiled only for
            the models that turn it on. With None it has no switch.
    """

    name: str
    acceleration: Callable[[Spacecraft, Any], Terms]
    strength: float
    default: bool | None = True


FORCES = [
    Force("moon", _moon, GM_MOON),
    Force("earth", _earth, GM_EARTH),
    Force("sun", _sun, GM_SUN),
    Force("j2", _moon_j2, _MOON_J2 * GM_MOON * FIELD_RADIUS**2),
    Force("c22", _moon_c22, _MOON_C22 * GM_MOON * FIELD_RADIUS**2),
    Force("solar_pressure", _solar_pressure, ASTRONOMICAL_UNIT**2, default=None),
    Force("eclipses", _eclipses, ASTRONOMICAL_UNIT**2, default=False),
    Force("earth_j2", _earth_j2, _EARTH_J2 * GM_EARTH * _EARTH_FIELD_RADIUS**2, default=False),
]


def moon_harmonics(degree: int) -> list[Force]:
    """What a gravity field of this degree and order adds to J2 and C22. It has no switch."""
    acceleration = functools.update_wrapper(
        functools.partial(_moon_harmonics, degree), _moon_harmonics
    )
    return [Force("moon_harmonics", acceleration, GM_MOON, default=None)] if degree > 2 else []


def _distinct(values: Iterable[Any]) -> list[Any]:
    return list({id(value): value for value in values}.values())


def _sum(values: Iterable[Any]) -> Any:
    return functools.reduce(operator.add, values)


def total(craft: Spacecraft, terms: Terms, thrust: Vector) -> Vector:
    """The acceleration that these terms and the thrust add up to."""
    # The pulls on the origin come first: the compiler then sums them once for each time.
    on_origin = [craft.bodies.moon_to_earth.vector, craft.bodies.sun.vector]
    acceleration = thrust
    for vector in _distinct([*on_origin, *(term.vector for term in reversed(terms))]):
        along = [term for term in terms if term.vector is vector]
        factor = _sum(
            _sum(term.coefficient for term in along if term.power is power) * power
            for power in _distinct(term.power for term in along)
        )
        acceleration = [a + factor * axis for a, axis in zip(acceleration, vector, strict=True)]
    return acceleration
