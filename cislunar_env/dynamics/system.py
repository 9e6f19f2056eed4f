"""A pair of primaries and its units."""

from typing import Annotated

from pydantic import Field

from cislunar_env._settings import NonNegative, Positive, Settings

DAY_S = 86400.0
YEAR_DAYS = 365.25


class System(Settings):
    """Two primaries. An `eccentricity` of zero selects the CR3BP, any other the ER3BP.

    The smaller primary is the secondary: the Moon, in the Earth-Moon system. A radius of zero
    means that it is not known.
    """

    mass_ratio: Annotated[float, Field(gt=0, le=0.5)]
    length_unit_km: Positive
    time_unit_s: Positive
    secondary_radius_km: NonNegative = 0.0
    primary_radius_km: NonNegative = 0.0
    eccentricity: Annotated[float, Field(ge=0, le=0.9)] = 0.0

    @property
    def velocity_unit_m_s(self) -> float:
        return 1e3 * self.length_unit_km / self.time_unit_s

    @property
    def acceleration_unit_m_s2(self) -> float:
        return self.velocity_unit_m_s / self.time_unit_s

    @property
    def time_unit_days(self) -> float:
        return self.time_unit_s / DAY_S

    @property
    def secondary_name(self) -> str:
        """What messages and pictures call the smaller primary."""
        is_moon = self.secondary_radius_km == EARTH_MOON.secondary_radius_km
        return "the Moon" if is_moon else "the secondary"


# Mass ratio, units and lunar radius of the NASA/JPL Three-Body Periodic Orbits catalog.
EARTH_MOON = System(
    mass_ratio=1.215058560962404e-2,
    length_unit_km=389703.264829278,
    time_unit_s=382981.289129055,
    secondary_radius_km=1737.1,
    primary_radius_km=6378.1,
)
