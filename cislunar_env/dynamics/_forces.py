"""The forces of the ephemeris model, over `Lanes`: one named piece each, in ICRF axes.

All is in the units of `EARTH_MOON`. The constants are DE440's (Park and others, Astronomical
Journal 161, 2021), with the Moon's unnormalised J2 and C22 at a radius of 1,738 km.
"""

import functools
import operator
from typing import Any, NamedTuple

from cislunar_env.dynamics._lanes import Dual
from cislunar_env.dynamics.system import EARTH_MOON

_KM, _GM_KM3_S2 = (
    EARTH_MOON.length_unit_km,
    EARTH_MOON.length_unit_km**3 / EARTH_MOON.time_unit_s**2,
)
GM_MOON = 4902.8001184575496 / _GM_KM3_S2
GM_EARTH = 398600.43550702266 / _GM_KM3_S2
GM_SUN = 1.3271244004127942e11 / _GM_KM3_S2
# Times the Moon's GM and the square of its reference radius.
J2, C22 = (value * GM_MOON * (1738.0 / _KM) ** 2 for value in (2.03214360e-4, 2.23808452e-5))
ASTRONOMICAL_UNIT = 149597870.7 / _KM
_SUN_RADIUS = 695700.0 / _KM
_MOON_RADIUS, _EARTH_RADIUS = (
    EARTH_MOON.secondary_radius_km / _KM,
    EARTH_MOON.primary_radius_km / _KM,
)

Vector = list[Any]


class Strengths(NamedTuple):
    """Each is zero where its force is switched off."""

    moon: Any
    earth: Any
    sun: Any
    j2: Any
    c22: Any
    earth_centred: Any  # 1 where positions count from the Earth, and 0 from the Moon


class Bodies(NamedTuple):
    """All that depends on the time alone."""

    moon: Vector
    earth: Vector
    sun: Vector
    prime_meridian: Vector
    pole: Vector
    origin_acceleration: Vector


def dot(a: Vector, b: Vector) -> Any:
    return functools.reduce(operator.add, map(operator.mul, a, b))


def _minus(a: Vector, b: Vector) -> Vector:
    return list(map(operator.sub, a, b))


def _inverse_powers(offset: Vector) -> tuple[Any, Any]:
    """1 / r^2 and 1 / r^3."""
    second = 1.0 / dot(offset, offset)
    return second, second * second.sqrt()


def bodies(
    gm: Strengths, earth: Vector, sun: Vector, prime_meridian: Vector, pole: Vector
) -> Bodies:
    """From Moon-centred vectors. The origin falls freely towards the other two point masses."""
    moon = [axis * (0.0 - gm.earth_centred) for axis in earth]
    earth_here, sun = ([a + b for a, b in zip(v, moon, strict=True)] for v in (earth, sun))
    partner = (gm.earth - gm.earth_centred * (gm.earth + gm.moon)) * _inverse_powers(earth)[1]
    solar = gm.sun * _inverse_powers(sun)[1]
    falling = [e * partner + s * solar for e, s in zip(earth, sun, strict=True)]
    return Bodies(moon, earth_here, sun, prime_meridian, pole, falling)


def _lunar_gravity(gm: Strengths, now: Bodies, offset: Vector) -> Vector:
    """The gradient of GM / r + (a x^2 + b z^2) / r^5 + c / r^3, in the principal axes."""
    a, b, c = 6.0 * gm.c22, 3.0 * gm.c22 - 1.5 * gm.j2, 0.5 * gm.j2 - 3.0 * gm.c22
    (second, third), x, z = (
        _inverse_powers(offset),
        dot(offset, now.prime_meridian),
        dot(offset, now.pole),
    )
    fifth, ax, bz = third * second, x * a, z * b
    inward = third * gm.moon + fifth * ((ax * x + bz * z) * second * 5.0 + 3.0 * c)
    along_x, along_z = ax * fifth * 2.0, bz * fifth * 2.0
    parts = zip(now.prime_meridian, now.pole, offset, strict=True)
    return [along_x * prime + along_z * pole - inward * r for prime, pole, r in parts]


def _light_past(body: Vector, radius: float, sun: Vector) -> Any:
    """The share of the Sun's disc that a body leaves uncovered. Both vectors end at the spacecraft.

    The body's limb is taken as straight across that disc, and the share as a cubic step.
    """
    to_body, to_sun = (1.0 / dot(body, body)).sqrt(), (1.0 / dot(sun, sun)).sqrt()
    cos_apart, sin_limb = dot(body, sun) * to_body * to_sun, (radius * to_body).minimum(1.0)
    sin_apart, cos_limb = ((1.0 - v * v).maximum(0.0).sqrt() for v in (cos_apart, sin_limb))
    clearance = (sin_apart * cos_limb - cos_apart * sin_limb) * (1.0 / (_SUN_RADIUS * to_sun))
    x = clearance.maximum(-1.0).minimum(1.0)
    return 0.5 + x * (0.75 - 0.25 * x * x)


def acceleration(
    gm: Strengths, now: Bodies, position: Vector, thrust: Vector, pressure: Any, eclipses: bool
) -> Vector:
    """`pressure` is SRP's push at 1 au."""
    moon, earth, sun = (_minus(position, body) for body in (now.moon, now.earth, now.sun))
    push = pressure * ASTRONOMICAL_UNIT**2
    if eclipses:  # the shadows' edges are left out of any derivative
        plain = [[v.value if isinstance(v, Dual) else v for v in r] for r in (moon, earth, sun)]
        for body, radius in zip(plain[:2], (_MOON_RADIUS, _EARTH_RADIUS), strict=True):
            push = push * _light_past(body, radius, plain[2])
    to_earth, from_sun = (
        _inverse_powers(earth)[1] * gm.earth,
        _inverse_powers(sun)[1] * (push - gm.sun),
    )
    parts = zip(
        _lunar_gravity(gm, now, moon), earth, sun, now.origin_acceleration, thrust, strict=True
    )
    return [
        lunar - e * to_earth + (s * from_sun - falling) + u for lunar, e, s, falling, u in parts
    ]
