"""Many periodic orbits in one grid: their model, and each episode's draw."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._compiled import kernel, subkernel
from cislunar_env._errors import InputError
from cislunar_env._kept import kept
from cislunar_env.dynamics import System
from cislunar_env.envs import _random as random
from cislunar_env.envs.reference._periodic_model import periodic_model
from cislunar_env.envs.reference.model import Model, joined_model
from cislunar_env.orbits import FloquetModes, floquet_modes
from cislunar_env.orbits.family_table import FamilyOrbit
from cislunar_env.orbits.periodic import hill_radius
from cislunar_env.orbits.spec import build_orbit

_USUAL_GROWTH_RATE = 1.6  # of a halo's unstable mode, per unit of time


class Family(NamedTuple):
    model: Model
    modes: list[FloquetModes]  # of each orbit


def _described(model: Model, modes: FloquetModes) -> Model:
    """With what the observation says at each node, in numbers of about 1: the reference's position
    from the Moon and its velocity, the unstable mode's growth rate, and the log of its price."""
    nodes, size = model._nodes.copy(), hill_radius(model.system)
    position = (model.states[:, :3] - [1 - model.system.mass_ratio, 0, 0]) / size
    velocity = model.states[:, 3:] / (2 * size)
    growth_rate = np.full(len(model), modes.exponents[0].real - _USUAL_GROWTH_RATE)
    price = np.log(model.cancel_prices_m_s / model.impulse_prices_m_s)
    nodes["orbit_features"] = np.column_stack([position, velocity, growth_rate, price])
    return dataclasses.replace(model, _nodes=nodes)


@functools.lru_cache(maxsize=2)
def _modes(orbits: tuple[FamilyOrbit, ...], system: System) -> list[FloquetModes]:
    found = []
    for place, row in enumerate(orbits):
        try:
            orbit = build_orbit(row.spec(system)).orbit
        except InputError as error:
            raise InputError(f"orbit {place} of the table: {error}") from None
        if orbit.closest_approach_km < system.secondary_radius_km:
            raise InputError(f"orbit {place} of the table: {orbit.collision}")
        found.append(floquet_modes(orbit))
    return found


@functools.lru_cache(maxsize=2)
def family_of(
    orbits: tuple[FamilyOrbit, ...], system: System, step: float, sun_rate: float, impulsive: bool
) -> Family:
    """Each orbit gets as many nodes as bring its step nearest to the nondimensional `step`."""
    conditions = step, sun_rate, impulsive
    identity = [row.plain() for row in orbits], system.plain(), conditions
    return kept("family", "envs", identity, lambda: _built_family(orbits, system, *conditions))


def _built_family(
    orbits: tuple[FamilyOrbit, ...], system: System, step: float, sun_rate: float, impulsive: bool
) -> Family:
    models, every_modes = [], _modes(orbits, system)
    for modes in every_modes:
        places = np.arange(max(round(modes.orbit.period / step), 1))
        models.append(_described(periodic_model(modes, places, sun_rate, impulsive), modes))
    return Family(joined_model(models), every_modes)


@subkernel
def _drawn_node(orbits: Array, seed: int, phase: float) -> int:
    place = int(len(orbits) * random.uniform(seed, random.ORBIT, 0))
    first, size = orbits[place, 0], orbits[place, 1]
    if math.isnan(phase):
        return first + int(size * random.uniform(seed, random.START, 0))
    return first + round(size * phase) % size


@kernel
def draw_nodes(
    orbits: Array, episodes: Array, chosen: Array, advance_seed: Array, phases: Array, nodes: Array
) -> None:
    """Where the `chosen` episodes start: on an orbit that their seed draws, at the nearest node to
    their phase. A phase of NaN is drawn. `orbits` has rows of first node and count of nodes."""
    for k in range(len(chosen)):
        seed = episodes[chosen[k]].seed
        nodes[k] = _drawn_node(
            orbits, random.successor(seed) if advance_seed[k] else seed, phases[k]
        )
