"""A family task from a user's table of orbits."""

import collections
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from cislunar_env._errors import InputError
from cislunar_env.envs import TaskConfig
from cislunar_env.orbits import PeriodicOrbit, floquet_modes, read_catalog
from cislunar_env.orbits.family_table import split_family
from cislunar_env.orbits.spec import OrbitSpec, build_orbit

FEWEST_ORBITS = 4  # with fewer, no stretch can be held out


def _usable_orbits(file: Path, count: int, system: dict[str, Any]) -> list[PeriodicOrbit]:
    """So many rows, evenly spaced, less those that one grid cannot hold."""
    rows, orbits, left_out = read_catalog(file), {}, {}
    for place in np.unique(np.linspace(0, len(rows) - 1, count).round().astype(int)).tolist():
        row = rows[place]
        try:
            orbit = build_orbit(
                OrbitSpec(state=row.state, period=row.period, **row.system | system)
            ).orbit
        except InputError as error:
            left_out[place] = str(error)
            continue
        if orbit.collision:
            left_out[place] = orbit.collision
        else:
            orbits[place] = orbit
    unstable = {place: floquet_modes(orbit).unstable_count for place, orbit in orbits.items()}
    usual = [number for number, _ in collections.Counter(unstable.values()).most_common(1)]
    for place, number in unstable.items():
        if number not in usual:
            left_out[place] = f"it has {number} unstable modes, and most have {usual[0]}"
            del orbits[place]
    if left_out:
        first = min(left_out)
        warnings.warn(
            f"{len(left_out)} rows of {file} are left out, such as row {first}: {left_out[first]}",
            stacklevel=3,
        )
    return list(orbits.values())


def family_conditions(
    file: Path, count: int, system: dict[str, Any], usual: TaskConfig
) -> tuple[OrbitSpec, TaskConfig]:
    """The table's middle orbit, which sets the step, and the `usual` settings over its orbits.

    Args:
        file: A table whose rows follow one family.
        count: How many of them to take.
        system: Fields of `System` that the file lacks.
        usual: The other settings.
    """
    orbits = _usable_orbits(file, count, system)
    if len(orbits) < FEWEST_ORBITS:
        raise InputError(
            f"a family task needs {FEWEST_ORBITS} orbits or more, and {file} gives {len(orbits)}"
        )
    table = split_family(orbits, file.stem)
    return OrbitSpec.of(orbits[len(orbits) // 2]), usual.replace(orbits=table, split="train")
