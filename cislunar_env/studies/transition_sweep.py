"""How often an orbit of each family can be transitioned into the ephemeris, for two years.

Run it with `python -m cislunar_env.studies.transition_sweep`. It takes about ten minutes.
"""

import itertools

import numpy as np
import threadpoolctl

from cislunar_env._errors import InputError
from cislunar_env.dynamics import EARTH_MOON
from cislunar_env.orbits import PeriodicOrbit
from cislunar_env.orbits.ephemeris_spec import (
    SHIPPED_PRESSURE_M_S2,
    EphemerisSpec,
    build_reference,
    real_period_days,
)
from cislunar_env.orbits.families import FAMILIES, family_members
from cislunar_env.orbits.spec import OrbitSpec

DATES = ("2025-01-01", "2031-07-15")
ORBITS_A_FAMILY, DAYS = 8, 730
_POSITION_WEIGHT = 5  # of the start's position beside the period, in the length of a family
_LARGEST_DRO_PERIOD = 6.0  # larger ones circle the Earth more than the Moon


def spread_over(family: str) -> list[PeriodicOrbit]:
    """Members evenly spaced along a family, up to the first that hits the Moon."""

    def usable(orbit: PeriodicOrbit) -> bool:
        return not orbit.collision and (family != "DRO" or orbit.period < _LARGEST_DRO_PERIOD)

    members = itertools.dropwhile(
        lambda orbit: not usable(orbit), family_members(EARTH_MOON, family)
    )
    orbits = list(itertools.takewhile(usable, members))
    places = [[*orbit.state[:3] * _POSITION_WEIGHT, orbit.period] for orbit in orbits]
    along = np.append(0, np.cumsum(np.linalg.norm(np.diff(places, axis=0), axis=1)))
    wanted = (np.arange(ORBITS_A_FAMILY) + 0.5) / ORBITS_A_FAMILY * along[-1]
    return [orbits[np.abs(along - place).argmin()] for place in wanted]


def converges(orbit: PeriodicOrbit, epoch: str) -> bool:
    dates = EphemerisSpec(epoch=epoch, reference_pressure_m_s2=SHIPPED_PRESSURE_M_S2)
    try:
        build_reference(orbit, OrbitSpec.of(orbit), dates, DAYS / real_period_days(orbit))
    except InputError:
        return False
    return True


def main() -> None:
    for family in FAMILIES:
        cases = list(itertools.product(spread_over(family), DATES))
        refused = [f"{orbit.period:.2f}" for orbit, date in cases if not converges(orbit, date)]
        converged = f"{len(cases) - len(refused)} of {len(cases)}"
        print(f"{family}: {converged}; periods refused: {', '.join(refused) or 'none'}", flush=True)


if __name__ == "__main__":
    with threadpoolctl.threadpool_limits(1):
        main()
