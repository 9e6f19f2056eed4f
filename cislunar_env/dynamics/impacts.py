"""Whether a coast in the ephemeris meets the surface of the Moon or the Earth, and when."""

import math
from typing import NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.dynamics.ephemeris import STATE_UNITS_KM, UNIT_M_S2, UNIT_S, Ephemeris, fly
from cislunar_env.dynamics.system import DAY_S, EARTH_MOON

RADII_KM = {"moon": EARTH_MOON.secondary_radius_km, "earth": EARTH_MOON.primary_radius_km}
_PRECISION_S = 1e-4


class Impact(NamedTuple):
    body: str  # "moon" or "earth"
    epoch_tdb_s: float


def first_impact(
    model: Ephemeris,
    state_icrf_km: Array,
    epoch_tdb_s: float,
    duration_s: float,
    pressure_m_s2: float = 0.0,
    centre: str = "moon",
) -> Impact | None:
    """The first meeting with either body's sphere, in the direction of the integration.

    The arguments are those of `Ephemeris.propagate`, for one state.
    """

    def flown(state_km: Array, first_s: float, span_s: float, about: str) -> tuple[Array, float]:
        """The last state about a body, and the least distance from it, in km."""
        start = model.recentre(state_km, first_s, centre, about) / STATE_UNITS_KM
        times = first_s / UNIT_S, span_s / UNIT_S
        pressure = pressure_m_s2 / UNIT_M_S2
        arc = fly(model, start, *times, pressure=pressure, earth_centred=about == "earth")
        return arc.state * STATE_UNITS_KM, float(arc.closest) * STATE_UNITS_KM[0]

    def body_hit(state_km: Array, first_s: float, span_s: float) -> str | None:
        for body, radius_km in RADII_KM.items():
            if flown(state_km, first_s, span_s, body)[1] < radius_km:
                return body
        return None

    # An integration follows the distance from its own centre alone, so each day flies about both.
    days = max(math.ceil(abs(duration_s) / DAY_S), 1)
    leg_s, state_km = duration_s / days, state_icrf_km
    for first_s in epoch_tdb_s + leg_s * np.arange(days):
        if body := body_hit(state_km, first_s, leg_s):
            clear_s, hit_s = 0.0, leg_s
            while abs(hit_s - clear_s) > _PRECISION_S:
                middle_s = (clear_s + hit_s) / 2
                if earlier := body_hit(state_km, first_s, middle_s):
                    hit_s, body = middle_s, earlier
                else:
                    clear_s = middle_s
            return Impact(body, float(first_s + clear_s))
        state_km = flown(state_km, first_s, leg_s, centre)[0]
    return None
