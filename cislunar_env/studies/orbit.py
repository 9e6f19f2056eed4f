"""What there is to say about one orbit, or about a file of them."""

import shlex
import warnings
from pathlib import Path
from typing import Any

from cislunar_env._errors import InputError, unknown
from cislunar_env._files import write_new
from cislunar_env.baselines.floquet_lqr import paper_weights
from cislunar_env.control import solve_lqr
from cislunar_env.envs import Task, TaskConfig
from cislunar_env.envs.settings.config import TRAINING_AIDS
from cislunar_env.envs.settings.sources import load_config
from cislunar_env.envs.settings.suggest import suggest_task
from cislunar_env.orbits import CatalogRow, FloquetModes, floquet_modes
from cislunar_env.orbits.spec import BUILTIN_ORBITS, FoundOrbit, OrbitSpec
from cislunar_env.reports.task_file import task_files
from cislunar_env.studies.ephemeris_orbit import EphemerisOrbit
from cislunar_env.studies.feasibility import REQUIRED_SUCCESS, make_feasible


def catalog_rows(rows: list[CatalogRow]) -> list[dict[str, Any]]:
    keys = ("id", "state", "period", "jacobi", "stability_index")
    return [
        {
            "row": i,
            **{key: getattr(row, key) for key in keys},
            "mass_ratio": row.system.get("mass_ratio"),
        }
        for i, row in enumerate(rows)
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
        "amplitude_km": found.amplitude_km,
        "unstable_modes": modes.unstable_count,
        "lqr_largest_multiplier": closed_loop,
        **system.model_dump(
            include={"mass_ratio", "length_unit_km", "time_unit_s", "eccentricity"}
        ),
        "multipliers": [[value.real, value.imag] for value in modes.multipliers.tolist()],
        "exponents": [[value.real, value.imag] for value in modes.exponents.tolist()],
    }


def describe(found: FoundOrbit) -> dict[str, Any]:
    """The orbit's properties, and how far the numbers that named it have moved."""
    moved = {"state_moved": found.state_moved, "period_moved": found.period_moved}
    return orbit_properties(floquet_modes(found.orbit)) | moved


def write_task(
    path: Path,
    spec: OrbitSpec,
    usual: TaskConfig,
    in_ephemeris: EphemerisOrbit | None,
    written: list[Path],
) -> list[str]:
    """Write a task that the reference policy holds, and return a line on each thing changed.

    Each file is noted in `written`.
    """
    config = suggest_task(
        spec, in_ephemeris.conditions(usual) if in_ephemeris else usual, path.stem
    )
    Task(config)  # a task that cannot be built is refused with its cause
    trial = make_feasible(config)
    settings = Task(trial.config).flown_settings()
    values = {key: value for key, value in settings.items() if key not in TRAINING_AIDS}
    for file, text in task_files(path, values).items():
        write_new(file, text)
        written.append(file)
    if trial.success_rate < REQUIRED_SUCCESS:
        warnings.warn(
            f"floquet-lqr holds only {trial.success_rate:.0%} of this task's episodes: raise "
            f"corridor_km, u_max_m_s2 or steps_per_revolution in {path}, or lower u_min_m_s2, "
            "z_th_km or the errors",
            stacklevel=2,
        )
    before, asked = usual.plain(), trial.config.plain()
    changes = [
        f"{key} = {value}"
        for key, value in values.items()
        if key not in ("name", "orbit", "ephemeris") and asked[key] != before.get(key)
    ]
    return [
        f"Wrote {path}. floquet-lqr holds {trial.success_rate:.1%} of its episodes.",
        *[f"Changed from {usual.name}, to suit the orbit: {', '.join(changes)}"] * bool(changes),
        f"Try it with: cislunar compare --task {shlex.quote(str(path))}",
    ]
