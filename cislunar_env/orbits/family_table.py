"""The orbits of a family task, and which of them are kept for the test."""

import itertools
from collections.abc import Sequence
from typing import Literal

import numpy as np
import pydantic

from cislunar_env._errors import InputError
from cislunar_env._settings import Positive, Settings
from cislunar_env.dynamics import EARTH_MOON, System
from cislunar_env.orbits._correction import shoot, summary
from cislunar_env.orbits._floquet import floquet_modes
from cislunar_env.orbits.families import blend, family_members
from cislunar_env.orbits.periodic import PeriodicOrbit
from cislunar_env.orbits.spec import OrbitSpec

Kind = Literal["train", "between", "beyond"]
TEST_KINDS = {
    "between": "between the training orbits",
    "beyond": "in stretches that training never meets",
}
_HELD_OUT_STRETCH = 0.55, 0.70  # shares of the way along a family
_TEST_SPACING = 6  # outside that stretch, one orbit in so many is kept for the test

# The orbits of the task halo-family.
_HALOS = "L1-halo-north", "L1-halo-south", "L2-halo-north", "L2-halo-south"
_ORBITS_A_FAMILY = 40
_STABILITY_RANGE = 10.0, 1000.0
_LEAST_HEIGHT = 0.02  # nondimensional: a flatter halo is all but a Lyapunov orbit
_DIGITS = 12


class FamilyOrbit(Settings):
    """One periodic orbit of a family task.

    Attributes:
        state: Its nondimensional state at phase zero.
        period: Nondimensional.
        kind: "train", or one of the two kinds of test orbit.
        group: The name of its family, by which pictures sort it.
        stability_index: For pictures, and for an agent's warnings.
    """

    state: tuple[float, ...]
    period: Positive
    kind: Kind = "train"
    group: str = "orbits"
    stability_index: Positive | None = None

    @pydantic.field_validator("state")
    @classmethod
    def _six(cls, state: tuple[float, ...]) -> tuple[float, ...]:
        if len(state) != 6:
            raise InputError(f"it must be six numbers, but got {len(state)}")
        return state

    @property
    def split(self) -> str:
        return "train" if self.kind == "train" else "test"

    def spec(self, system: System) -> OrbitSpec:
        return OrbitSpec(state=self.state, period=self.period, **dict(system))


def _kind(place: int, count: int) -> Kind:
    first, stop = (round(share * count) for share in _HELD_OUT_STRETCH)
    if first <= place < stop:
        return "beyond"
    has_training_neighbours = place not in (first - 1, stop, count - 1)
    return "between" if place % _TEST_SPACING == 1 and has_training_neighbours else "train"


def split_family(orbits: Sequence[PeriodicOrbit], group: str) -> list[FamilyOrbit]:
    """Orbits in their order along a family, with one stretch and every sixth other held out."""
    return [
        FamilyOrbit(
            state=tuple((orbit.state.round(_DIGITS) + 0.0).tolist()),
            period=round(orbit.period, _DIGITS),
            kind=_kind(place, len(orbits)),
            group=group,
            stability_index=float(f"{floquet_modes(orbit).stability_index:.4g}"),
        )
        for place, orbit in enumerate(orbits)
    ]


def _evenly_spaced(family: str, shares: Sequence[float]) -> list[PeriodicOrbit]:
    """The members at these shares of the way through the range of stability, by arc length."""
    least, most = _STABILITY_RANGE
    path = []
    for orbit in family_members(EARTH_MOON, family):
        path.append(orbit)
        if floquet_modes(orbit).stability_index < least:
            break
    gaps = [np.linalg.norm(summary(b)[:6] - summary(a)[:6]) for a, b in itertools.pairwise(path)]
    lengths = np.append(0, np.cumsum(gaps))
    falling = -np.log([floquet_modes(orbit).stability_index for orbit in path])
    first, last = np.interp(-np.log([most, least]), falling, lengths)
    first = max(first, np.interp(_LEAST_HEIGHT, [abs(orbit.state[2]) for orbit in path], lengths))
    places = np.interp(first + np.multiply(shares, last - first), lengths, np.arange(len(path)))
    return [shoot(blend(path[int(at)], path[int(at) + 1], at % 1)) for at in places]


def halo_family() -> list[FamilyOrbit]:
    """The table of the task halo-family. The southern halos lie halfway between the mirror images
    of the northern ones, so that no orbit is another's mirror image."""
    shares = np.linspace(0, 1, 2 * _ORBITS_A_FAMILY).tolist()
    return [
        member
        for family in _HALOS
        for member in split_family(
            _evenly_spaced(family, shares[family.endswith("south") :: 2]), family
        )
    ]
