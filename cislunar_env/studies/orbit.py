"""What there is to say about one orbit, or about a file of them."""

from pathlib import Path
from typing import Any

from cislunar_env._errors import InputError, unknown
from cislunar_env.baselines.floquet_lqr import paper_weights
from cislunar_env.control import solve_lqr
from cislunar_env.envs.config import load_config
from cislunar_env.orbits import FloquetModes, read_catalog
from cislunar_env.orbits.spec import BUILTIN_ORBITS, OrbitSpec


def catalog_rows(path: Path) -> list[dict[str, Any]]:
    keys = ("id", "state", "period", "jacobi", "stability_index")
    return [
        {
            "row": i,
            **{key: getattr(row, key) for key in keys},
            "mass_ratio": row.system.get("mass_ratio"),
        }
        for i, row in enumerate(read_catalog(path))
    ]


def is_catalog(source: str | None) -> bool:
    path = Path(source or "")
    return path.suffix.lower() != ".toml" and bool(path.suffix or path.is_file())


def orbit_spec(source: str | None, given: dict[str, Any]) -> OrbitSpec:
    if source is None:
        if not given:
            raise InputError("name an orbit: C1, E1, NRHO, a catalog file, --state or --family")
        return OrbitSpec(**given)
    if is_catalog(source):
        return OrbitSpec(file=Path(source), **given).self_contained()
    if source.upper() in BUILTIN_ORBITS:
        return OrbitSpec(name=source, **given)
    if source.lower().endswith(".toml"):
        return load_config(source, {}).orbit.replace(**given)
    raise unknown("orbit", source, BUILTIN_ORBITS, "A catalog file or --family works too.")


def orbit_properties(modes: FloquetModes) -> dict[str, Any]:
    found, system = modes.orbit, modes.orbit.system
    closed_loop = None
    if not found.collision:
        lqr = solve_lqr(modes, paper_weights(modes))
        closed_loop = float(abs(lqr.closed_loop_multipliers).max())
    return {
        "state": found.state.tolist(),
        "period": found.period,
        "period_days": found.period_days,
        "jacobi": found.jacobi,
        "stability_index": modes.stability_index,
        "closure": found.closure,
        "closest_approach_km": found.closest_approach_km,
        "unstable_modes": modes.unstable_count,
        "lqr_largest_multiplier": closed_loop,
        **system.model_dump(
            include={"mass_ratio", "length_unit_km", "time_unit_s", "eccentricity"}
        ),
        "multipliers": [[value.real, value.imag] for value in modes.multipliers.tolist()],
        "exponents": [[value.real, value.imag] for value in modes.exponents.tolist()],
    }
