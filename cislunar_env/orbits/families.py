"""Families of CR3BP orbits, followed by pseudo-arclength continuation from their small end."""

import itertools
from collections.abc import Iterator

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError, unknown
from cislunar_env.dynamics import System, jacobian, lagrange_points
from cislunar_env.orbits._correction import (
    NODES,
    NotConvergedError,
    on_plane,
    seed_nodes,
    shoot,
    summary,
    with_jacobi,
    with_period,
)
from cislunar_env.orbits.periodic import PeriodicOrbit, hill_radius, local_scale

FAMILIES = (
    "L1-halo-north",
    "L1-halo-south",
    "L2-halo-north",
    "L2-halo-south",
    "L1-lyapunov",
    "L2-lyapunov",
    "DRO",
)
_MAX_MEMBERS = 600
_Pair = tuple[PeriodicOrbit, PeriodicOrbit]


def blend(first: PeriodicOrbit, second: PeriodicOrbit, share: float) -> PeriodicOrbit:
    """The secant through two orbits: `first` at share 0, `second` at 1."""
    nodes = first.nodes + share * (second.nodes - first.nodes)
    return PeriodicOrbit(first.system, first.period + share * (second.period - first.period), nodes)


def _holding(system: System, axis: int, state: Array, period: float) -> PeriodicOrbit:
    """Correct a guess with one coordinate held."""
    guess = seed_nodes(system, state, period, NODES)
    return shoot(guess, on_plane(np.eye(7)[axis], summary(guess)))


def _small_lyapunov(system: System, point: int, size: float) -> PeriodicOrbit:
    """The linear oscillation about L1 or L2, started on the side away from the secondary."""
    centre = np.append(lagrange_points(system)[point - 1], np.zeros(3))
    plane = [0, 1, 3, 4]
    values, vectors = np.linalg.eig(jacobian(system, centre)[np.ix_(plane, plane)])
    mode = values.imag.argmax()
    outward = 1.0 if point == 2 else -1.0
    centre[plane] += outward * size * (vectors[:, mode] / vectors[0, mode]).real
    return _holding(system, 0, centre, 2 * np.pi / values[mode].imag)


def _small_dro(system: System, radius: float) -> PeriodicOrbit:
    """A retrograde circle about the secondary."""
    rate = np.sqrt(system.mass_ratio / radius**3) + 1
    state = np.array([1 - system.mass_ratio - radius, 0, 0, 0, rate * radius, 0])
    return _holding(system, 0, state, 2 * np.pi / rate)


def _halo_bifurcation(system: System, point: int) -> PeriodicOrbit:
    """The Lyapunov orbit on which a vertical displacement returns with no vertical speed."""
    from scipy.optimize import brentq  # slow to import, and built-in tasks never need it

    def vertical(orbit: PeriodicOrbit) -> float:
        return orbit.monodromy[5, 2]

    for pair in itertools.pairwise(family_members(system, f"L{point}-lyapunov")):
        if vertical(pair[0]) * vertical(pair[1]) < 0:
            share = brentq(lambda s, a, b: vertical(shoot(blend(a, b, s))), 0, 1, pair, xtol=1e-6)
            return shoot(blend(*pair, share))
    raise InputError(f"found no halo family about L{point} for mass ratio {system.mass_ratio:g}")


def _first_pair(system: System, family: str) -> _Pair:
    size = hill_radius(system)
    if family == "DRO":
        return _small_dro(system, 0.03 * size), _small_dro(system, 0.031 * size)
    point = int(family[1])
    if family.endswith("lyapunov"):
        first, second = (_small_lyapunov(system, point, s * size) for s in (2e-4, 2e-3))
        return first, second
    flat = _halo_bifurcation(system, point)
    up = np.eye(6)[2] * size * (1 if family.endswith("north") else -1)
    first, second = (_holding(system, 2, flat.state + s * up, flat.period) for s in (2e-3, 1e-2))
    return first, second


def family_members(system: System, family: str) -> Iterator[PeriodicOrbit]:
    """Members in order, until the family runs into the secondary or cannot be followed."""
    previous, current = _first_pair(system, family)
    yield from (previous, current)
    size, stretch = hill_radius(system), 1.0
    floor_km = max(0.25 * system.secondary_radius_km, 2e-3 * size * system.length_unit_km)
    for _ in range(_MAX_MEMBERS):
        units = np.append(np.full(6, local_scale(system, current.state)), 1.0)
        secant = (summary(current) - summary(previous)) / units
        length = np.linalg.norm(secant)
        guess = blend(previous, current, 1 + min(stretch, 0.04 / length))
        try:
            member = shoot(
                guess, on_plane(secant / length / units * units[0], summary(guess)), iterations=7
            )
            # A correction as long as the step itself may have jumped to another family.
            missed = np.linalg.norm((summary(member) - summary(guess)) / units)
            on_track = missed < 0.2 * np.linalg.norm((summary(guess) - summary(current)) / units)
        except NotConvergedError:
            on_track = False
        if on_track:
            previous, current, stretch = current, member, 1.5
            yield member
        else:
            stretch /= 3
        if stretch * length * units[0] < 1e-6 * size or current.closest_approach_km < floor_km:
            return


def family_name(name: str) -> str:
    """The standard spelling of a family's name."""
    words = name.lower().replace("_", " ").replace("-", " ").split()
    for family in FAMILIES:
        if sorted(words) == sorted(family.lower().split("-")):
            return family
    raise unknown("orbit family", name, FAMILIES)


def _with_amplitude(pair: _Pair, amplitude_km: float) -> PeriodicOrbit:
    """The member between these two."""
    from scipy.optimize import brentq  # slow to import, and built-in tasks never need it

    def excess_km(share: float) -> float:
        return shoot(blend(*pair, share)).amplitude_km - amplitude_km

    return shoot(blend(*pair, brentq(excess_km, -1e-3, 1 + 1e-3, xtol=1e-10)))


def family_member(
    system: System,
    family: str,
    period: float | None,
    jacobi: float | None,
    amplitude_km: float | None = None,
) -> PeriodicOrbit:
    """The first member from the family's small end, with this period, Jacobi constant or size."""
    condition = None
    if amplitude_km is not None:
        if "-halo-" not in family:
            raise InputError(f"the {family} family lies in the plane: choose by period or jacobi")
        quantity, target = "amplitude_km", amplitude_km
    elif period is not None:
        quantity, target, condition = "period", period, with_period(period)
    elif jacobi is not None:
        quantity, target, condition = "jacobi", jacobi, with_jacobi(system, jacobi)
    else:
        raise InputError(f"the {family} family needs a period or a Jacobi constant")
    seen = []
    for pair in itertools.pairwise(family_members(system, family)):
        before, after = (getattr(orbit, quantity) for orbit in pair)
        seen += [before, after]
        if (before - target) * (after - target) <= 0:
            if condition is None:
                return _with_amplitude(pair, target)
            return shoot(blend(*pair, (target - before) / (after - before)), condition)
    raise InputError(
        f"no {family} orbit has {quantity} {target:g}: the family was followed from "
        f"{min(seen):.5f} to {max(seen):.5f}" + " (nondimensional)" * (condition is not None)
    )
