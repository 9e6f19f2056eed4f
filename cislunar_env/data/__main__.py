"""`python -m cislunar_env.data FOLDER` computes the shipped references and orbits afresh."""

import io
import sys
from pathlib import Path

import numpy as np

from cislunar_env._files import write_new
from cislunar_env._settings import to_toml
from cislunar_env.dynamics import Ephemeris, tdb_seconds
from cislunar_env.dynamics.ephemeris import UNIT_M_S2
from cislunar_env.orbits import find_orbit
from cislunar_env.orbits.counterpart import transition_to_ephemeris
from cislunar_env.orbits.ephemeris_spec import SHIPPED, SHIPPED_PRESSURE_M_S2
from cislunar_env.orbits.family_table import halo_family

if __name__ == "__main__":
    orbits = [orbit.plain() for orbit in halo_family()]
    write_new(Path(*sys.argv[1:2], "halo-family-orbits.toml"), to_toml({"orbits": orbits}))
    for task, (name, epoch, revolutions) in SHIPPED.items():
        pressure = SHIPPED_PRESSURE_M_S2 / UNIT_M_S2
        path = transition_to_ephemeris(
            find_orbit(name), Ephemeris(), pressure, tdb_seconds(epoch), revolutions
        )
        np.save(buffer := io.BytesIO(), path.table())
        write_new(Path(*sys.argv[1:2], f"{task}.npy"), buffer.getvalue())
