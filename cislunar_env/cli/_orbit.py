"""`cislunar orbit`."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from cislunar_env._errors import InputError, unknown
from cislunar_env._files import require_new, write_new
from cislunar_env._settings import to_toml
from cislunar_env.baselines._floquet_lqr import paper_weights
from cislunar_env.baselines._riccati import solve_lqr
from cislunar_env.cli import _options as options
from cislunar_env.cli._terminal import print_json, print_table, remark
from cislunar_env.envs._config import TRAINING_AIDS, load_config
from cislunar_env.envs._suggest import suggest_task
from cislunar_env.evaluation._tables import Table
from cislunar_env.orbits import FloquetModes, floquet_modes, read_catalog
from cislunar_env.orbits._families import FAMILIES
from cislunar_env.orbits._spec import BUILTIN_ORBITS, OrbitSpec, UnknownUnitsError, build_orbit

_DIMENSIONAL = ("period_days", "closest_approach_km", "length_unit_km", "time_unit_s")


def _list_file(path: Path, as_json: bool) -> None:
    keys = ("id", "state", "period", "jacobi", "stability_index")
    rows = [
        {
            "row": i,
            **{key: getattr(row, key) for key in keys},
            "mass_ratio": row.system.get("mass_ratio"),
        }
        for i, row in enumerate(read_catalog(path))
    ]
    if as_json:
        return print_json(rows)
    cells = [
        [str(row["row"]), row["id"], *(f"{row['state'][i]:.4f}" for i in (0, 1, 2, 4))]
        + ["-" if row[key] is None else f"{row[key]:.6g}" for key in keys[2:]]
        for row in rows
    ]
    header = ["row", "id", "x", "y", "z", "vy", "period", "jacobi", "stability"]
    print_table(Table(f"{len(rows)} orbits", header, cells, "Choose one with --row N."))


def _parse_state(text: str) -> list[float]:
    try:
        return [float(part) for part in re.split(r"[\s,;]+", text.strip(" []()"))]
    except ValueError:
        raise InputError(f"--state takes six numbers, x,y,z,vx,vy,vz, got {text!r}") from None


def _is_catalog(source: str | None) -> bool:
    path = Path(source or "")
    return path.suffix.lower() != ".toml" and bool(path.suffix or path.is_file())


def _spec(source: str | None, given: dict[str, Any]) -> OrbitSpec:
    if source is None:
        if not given:
            raise InputError("name an orbit: C1, E1, NRHO, a catalog file, --state or --family")
        return OrbitSpec(**given)
    if _is_catalog(source):
        return OrbitSpec(file=Path(source), **given).self_contained()
    if source.upper() in BUILTIN_ORBITS:
        return OrbitSpec(name=source, **given)
    if source.lower().endswith(".toml"):
        return load_config(source, {}).orbit.replace(**given)
    raise unknown("orbit", source, BUILTIN_ORBITS, "A catalog file or --family works too.")


def _properties(modes: FloquetModes) -> dict[str, Any]:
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


def _print_properties(properties: dict[str, Any], unstable: int) -> None:
    rows = [["state", "\n".join(f"{value: .15f}" for value in properties["state"])]]
    rows += [
        [key, f"{value:.12g}"]
        for key, value in properties.items()
        if isinstance(value, int | float)
    ]
    print_table(
        Table("Orbit (nondimensional, where no unit is named)", ["property", "value"], rows)
    )
    kinds = ["unstable"] * unstable + ["stable"] * unstable + ["neutral"] * (6 - 2 * unstable)
    modes = [
        [
            str(i),
            kind,
            *(f"{round(re, 10) + 0:.6g}" + f" {im:+.6g}j" * (im != 0) for re, im in pair),
        ]
        for i, (kind, *pair) in enumerate(
            zip(kinds, properties["multipliers"], properties["exponents"], strict=True), 1
        )
    ]
    print_table(Table("Floquet modes", ["mode", "kind", "multiplier", "exponent"], modes))


def _number(help_text: str) -> Any:
    return typer.Option(help=help_text, show_default=False)


def orbit(
    source: Annotated[
        str | None,
        typer.Argument(
            help="C1, E1, NRHO, a JPL catalog export (CSV or JSON), or a task's TOML file."
        ),
    ] = None,
    row: Annotated[
        int | None, typer.Option(min=0, help="The catalog's row, counting from 0.")
    ] = None,
    state: Annotated[
        str | None, typer.Option(help="x,y,z,vx,vy,vz, nondimensional, to four digits.")
    ] = None,
    family: Annotated[str | None, typer.Option(help=", ".join(FAMILIES) + ".")] = None,
    period: Annotated[float | None, _number("Nondimensional; with --state or --family.")] = None,
    jacobi: Annotated[float | None, _number("The Jacobi constant; with --family.")] = None,
    eccentricity: Annotated[
        float | None, _number("Continue a resonant orbit into the ER3BP.")
    ] = None,
    mass_ratio: Annotated[float | None, _number("Of another system than Earth-Moon.")] = None,
    length_unit_km: Annotated[float | None, _number("That system's length unit.")] = None,
    time_unit_s: Annotated[float | None, _number("That system's time unit.")] = None,
    secondary_radius_km: Annotated[float | None, _number("Of its smaller body.")] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="PNG", help="Draw the orbit in a new file.")
    ] = None,
    write_task: Annotated[
        Path | None, typer.Option(metavar="TOML", help="Write a task for `train` and `compare`.")
    ] = None,
    conditions: Annotated[
        str,
        typer.Option(help="The task whose other settings --write-task takes, such as halo-ops."),
    ] = "halo",
    as_json: options.AsJson = False,
) -> None:
    """List a catalog's orbits, or correct one orbit and print its properties and modes.

    Example: `cislunar orbit --family L1-halo-north --jacobi 3.1 --write-task l1.toml`
    """
    given = {
        "row": row,
        "state": state and _parse_state(state),
        "family": family,
        "period": period,
        "jacobi": jacobi,
        "eccentricity": eccentricity,
        "mass_ratio": mass_ratio,
        "length_unit_km": length_unit_km,
        "time_unit_s": time_unit_s,
        "secondary_radius_km": secondary_radius_km,
    }
    given = {key: value for key, value in given.items() if value is not None}
    if _is_catalog(source) and row is None:
        if given or plot or write_task:
            raise InputError(f"choose one of the orbits in {source} with --row N")
        return _list_file(Path(str(source)), as_json)
    for path in filter(None, (plot, write_task)):
        require_new(path)
    if plot and plot.suffix.lower() != ".png":
        raise InputError(f"--plot writes a PNG file, so its name must end in .png: got {plot}")

    spec, warnings = _spec(source, given), []
    try:
        spec.system()
    except UnknownUnitsError as error:
        if plot or write_task:
            raise
        warnings.append(str(error))  # everything nondimensional can still be shown
        spec = spec.replace(length_unit_km=1.0, time_unit_s=1.0, secondary_radius_km=0.0)
    modes = floquet_modes(build_orbit(spec))
    properties = _properties(modes) | dict.fromkeys(_DIMENSIONAL if warnings else ())
    warnings += filter(None, [modes.orbit.collision])
    if write_task:
        config = suggest_task(spec, load_config(conditions, {}), write_task.stem)
        write_new(
            write_task,
            to_toml(config.model_dump(mode="json", exclude_none=True, exclude=set(TRAINING_AIDS))),
        )
        remark(f"Wrote {write_task}. Try it with: cislunar compare --task {write_task}")
    if plot:
        from cislunar_env.evaluation._plots import orbit_figure, png  # matplotlib is slow to import

        write_new(plot, png(orbit_figure(modes.orbit)))
    for warning in warnings:
        remark(f"warning: {warning}")
    if as_json:
        print_json(properties | {"warnings": warnings})
    else:
        _print_properties(properties, modes.unstable_count)
