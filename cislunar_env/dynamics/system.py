"""A pair of primaries and its units."""

from typing import Annotated

from pydantic import Field

from cislunar_env._settings import NonNegative, Positive, Settings

DAY_S = 86400.0
YEAR_DAYS = 365.25


class System(Settings):
    """The two bodies of a restricted three-body problem, and the units that they define.

    `EARTH_MOON` is the usual one. The larger body is the primary, and the smaller is the secondary.

    Attributes:
        mass_ratio: The secondary's share of the total mass.
        length_unit_km: The distance between the two bodies.
        time_unit_s: Their orbital period divided by 2 pi.
        secondary_radius_km: The radius of the smaller body, or zero if it is not known.
        primary_radius_km: The radius of the larger body, or zero if it is not known.
        eccentricity: The eccentricity of their orbit. Zero selects the CR3BP, and any other value
            selects the ER3BP.

    Example:
        >>> round(EARTH_MOON.time_unit_days, 2)
        4.43
    """

    mass_ratio: Annotated[float, Field(gt=0, le=0.5)]
    length_unit_km: Positive
    time_unit_s: Positive
    secondary_radius_km: NonNegative = 0.0
    primary_radius_km: NonNegative = 0.0
    eccentricity: Annotated[float, Field(ge=0, le=0.9)] = 0.0

    @property
    def velocity_unit_m_s(self) -> float:
        """The speed, in m/s, that a nondimensional speed of 1 stands for."""
        return 1e3 * self.length_unit_km / self.time_unit_s

    @property
    def acceleration_unit_m_s2(self) -> float:
        """The acceleration, in m/s², that a nondimensional acceleration of 1 stands for."""
        return self.velocity_unit_m_s / self.time_unit_s

    @property
    def time_unit_days(self) -> float:
        """The time unit in days."""
        return self.time_unit_s / DAY_S

    @property
    def secondary_name(self) -> str:
        """What messages and pictures call the smaller primary."""
        is_moon = self.secondary_radius_km == EARTH_MOON.secondary_radius_km
        return "the Moon" if is_moon else "the secondary"


#: The Earth and the Moon, with the constants of the NASA/JPL Three-Body Periodic Orbits catalog.
EARTH_MOON = System(
    mass_ratio=1.215058560962404e-2,
    length_unit_km=389703.264829278,
    time_unit_s=382981.289129055,
    secondary_radius_km=1737.1,
    primary_radius_km=6378.1,
)
