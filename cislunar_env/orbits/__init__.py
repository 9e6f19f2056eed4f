"""Periodic orbits: finding them, reading them from catalogs, and their Floquet modes."""

from cislunar_env.orbits._floquet import FloquetModes, floquet_modes
from cislunar_env.orbits.io.catalog import CatalogRow, read_catalog
from cislunar_env.orbits.periodic import PeriodicOrbit
from cislunar_env.orbits.spec import find_orbit

__all__ = [
    "CatalogRow",
    "FloquetModes",
    "PeriodicOrbit",
    "find_orbit",
    "floquet_modes",
    "read_catalog",
]
