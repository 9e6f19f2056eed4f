"""`cislunar orbit`."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from cislunar_env._errors import InputError
from cislunar_env._files import require_new, write_new
from cislunar_env._settings import to_toml
from cislunar_env.cli import _options as options
from cislunar_env.cli._terminal import print_json, print_table, remark
from cislunar_env.envs.config import TRAINING_AIDS, load_config
from cislunar_env.envs.suggest import suggest_task
from cislunar_env.orbits import floquet_modes
from cislunar_env.orbits.families import FAMILIES
from cislunar_env.orbits.spec import UnknownUnitsError, build_orbit
from cislunar_env.reports.orbit_tables import catalog_table, orbit_tables
from cislunar_env.studies.orbit import catalog_rows, is_catalog, orbit_properties, orbit_spec

_DIMENSIONAL = ("period_days", "closest_approach_km", "length_unit_km", "time_unit_s")


def _parse_state(text: str) -> list[float]:
    try:
        return [float(part) for part in re.split(r"[\s,;]+", text.strip(" []()"))]
    except ValueError:
        raise InputError(f"--state takes six numbers, x,y,z,vx,vy,vz, got {text!r}") from None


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
    if is_catalog(source) and row is None:
        if given or plot or write_task:
            raise InputError(f"choose one of the orbits in {source} with --row N")
        rows = catalog_rows(Path(str(source)))
        return print_json(rows) if as_json else print_table(catalog_table(rows))
    for path in filter(None, (plot, write_task)):
        require_new(path)
    if plot and plot.suffix.lower() != ".png":
        raise InputError(f"--plot writes a PNG file, so its name must end in .png: got {plot}")

    spec, warnings = orbit_spec(source, given), []
    try:
        spec.system()
    except UnknownUnitsError as error:
        if plot or write_task:
            raise
        warnings.append(str(error))  # everything nondimensional can still be shown
        spec = spec.replace(length_unit_km=1.0, time_unit_s=1.0, secondary_radius_km=0.0)
    modes = floquet_modes(build_orbit(spec))
    properties = orbit_properties(modes) | dict.fromkeys(_DIMENSIONAL if warnings else ())
    warnings += filter(None, [modes.orbit.collision])
    if write_task:
        config = suggest_task(spec, load_config(conditions, {}), write_task.stem)
        write_new(
            write_task,
            to_toml(config.model_dump(mode="json", exclude_none=True, exclude=set(TRAINING_AIDS))),
        )
        remark(f"Wrote {write_task}. Try it with: cislunar compare --task {write_task}")
    if plot:
        from cislunar_env.reports.plots import orbit_figure, png  # matplotlib is slow to import

        write_new(plot, png(orbit_figure(modes.orbit)))
    for warning in warnings:
        remark(f"warning: {warning}")
    if as_json:
        print_json(properties | {"warnings": warnings})
    else:
        for table in orbit_tables(properties):
            print_table(table)
