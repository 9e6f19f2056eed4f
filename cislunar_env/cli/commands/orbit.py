"""`cislunar orbit`."""

import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from cislunar_env._errors import InputError
from cislunar_env._files import write_new
from cislunar_env._manifest import ROLES
from cislunar_env._outputs import new_files
from cislunar_env.cli import _options as options
from cislunar_env.cli._terminal import print_json, print_table, remark, shown_warnings
from cislunar_env.dynamics import Ephemeris
from cislunar_env.envs.settings.config import TaskConfig
from cislunar_env.envs.settings.sources import load_config
from cislunar_env.orbits.families import FAMILIES
from cislunar_env.orbits.io.catalog import read_table
from cislunar_env.orbits.io.trajectory import is_trajectory
from cislunar_env.orbits.spec import OrbitSpec, UnknownUnitsError, build_orbit
from cislunar_env.reports.orbit_tables import catalog_table, orbit_tables
from cislunar_env.reports.task_file import nodes_beside
from cislunar_env.studies import orbit as study
from cislunar_env.studies.ephemeris_orbit import EphemerisOrbit, fitted, transitioned
from cislunar_env.studies.export import write_reference
from cislunar_env.studies.family_task import FEWEST_ORBITS, family_conditions
from cislunar_env.studies.phasing import clear_of_the_earths_shadow

_DIMENSIONAL = (
    "period_days",
    "closest_approach_km",
    "amplitude_km",
    "length_unit_km",
    "time_unit_s",
)


def _number(help_text: str) -> Any:
    return typer.Option(help=help_text, show_default=False)


def orbit(
    source: Annotated[
        str | None,
        typer.Argument(
            help="Name the orbit C1, E1 or NRHO, or give a file. The file may be a table of "
            "orbits (text, JSON, .xlsx, .mat, .npy), a task file, or a trajectory (CCSDS "
            "OEM or OPM, STK ephemeris, GMAT report, Horizons vector table, SPICE SPK). "
            "It may be compressed."
        ),
    ] = None,
    row: Annotated[
        int | None, typer.Option(min=0, help="Take this row of the table, counting from 0.")
    ] = None,
    state: Annotated[
        str | None,
        typer.Option(
            help="Find the orbit near this state. Give x,y,z,vx,vy,vz, nondimensional and to "
            "four digits."
        ),
    ] = None,
    family: Annotated[
        str | None,
        typer.Option(help=f"Find the orbit in one of these families: {', '.join(FAMILIES)}."),
    ] = None,
    period: Annotated[
        float | None, _number("Give the nondimensional period, with --family or --state.")
    ] = None,
    jacobi: Annotated[
        float | None, _number("Choose the member of --family that has this Jacobi constant.")
    ] = None,
    amplitude_km: Annotated[
        float | None,
        _number("Choose the halo of --family that reaches so far out of the Moon's orbital plane."),
    ] = None,
    eccentricity: Annotated[
        float | None,
        _number("Continue a resonant orbit into the elliptic problem, with this eccentricity."),
    ] = None,
    mass_ratio: Annotated[
        float | None, _number("Use another pair of bodies, with this mass ratio.")
    ] = None,
    length_unit_km: Annotated[
        float | None, _number("Give the distance between those bodies.")
    ] = None,
    time_unit_s: Annotated[
        float | None, _number("Give their orbital period divided by 2 pi.")
    ] = None,
    secondary_radius_km: Annotated[
        float | None, _number("Give the radius of the smaller body.")
    ] = None,
    epoch: Annotated[
        str | None,
        typer.Option(
            metavar="DATE",
            help=f"Move the orbit into the real ephemeris, from this date. {options.DATE_HELP}",
        ),
    ] = None,
    days: Annotated[
        float | None,
        typer.Option(
            min=1,
            max=20_000,
            help="Set the length of an episode, or of the stretch of a trajectory to use. The "
            "default is a year.",
        ),
    ] = None,
    avoid_eclipses: Annotated[
        bool,
        typer.Option(
            "--avoid-eclipses",
            help="Move --epoch by up to half a revolution, to a phase that stays out of the "
            "Earth's shadow for all the --days. It suits the NRHO.",
        ),
    ] = False,
    moon_degree: options.MoonDegree = None,
    kernel: options.Kernel = None,
    write_oem: Annotated[
        Path | None,
        typer.Option(
            metavar="OEM", help="Write the reference trajectory to this new file, as a CCSDS OEM."
        ),
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="PNG", help="Draw the orbit in this new file.")
    ] = None,
    write_task: Annotated[
        Path | None,
        typer.Option(metavar="TOML", help="Write this new task file, for `train` and `compare`."),
    ] = None,
    orbits: Annotated[
        int | None,
        typer.Option(
            min=FEWEST_ORBITS,
            max=1000,
            help="Write a task whose episodes draw from so many of the table's orbits.",
        ),
    ] = None,
    conditions: Annotated[
        str | None,
        typer.Option(
            help="Take the new task's other settings from this task. The default is halo, or "
            f"{ROLES.operational} on real dates and for many orbits."
        ),
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Inspect an orbit or a trajectory, and turn it into a task.

    It prints the orbit's properties and its Floquet modes. Given a table and no row, it lists the
    table's orbits.

    Example: `cislunar orbit --family L1-halo-north --jacobi 3.1 --write-task l1.toml`
    """
    given = {
        "row": row,
        "state": state and options.parse_state(state),
        "family": family,
        "period": period,
        "jacobi": jacobi,
        "amplitude_km": amplitude_km,
        "eccentricity": eccentricity,
        "mass_ratio": mass_ratio,
        "length_unit_km": length_unit_km,
        "time_unit_s": time_unit_s,
        "secondary_radius_km": secondary_radius_km,
    }
    given = {key: value for key, value in given.items() if value is not None}
    own_file = Path(source) if source and is_trajectory(Path(source)) else None
    if own_file and given:
        raise InputError(f"--{next(iter(given)).replace('_', '-')} does not apply to a trajectory")
    if not (epoch or own_file) and (days or kernel or write_oem or moon_degree is not None):
        raise InputError(
            "--moon-degree, --days, --kernel and --write-oem need the ephemeris: add --epoch DATE"
        )
    if avoid_eclipses and (own_file or not epoch):
        raise InputError("--avoid-eclipses moves the --epoch of a periodic orbit: give both")
    if orbits and not (write_task and study.is_catalog(source) and not (own_file or epoch or row)):
        raise InputError(
            "--orbits needs a table of orbits and --write-task, and no --row or --epoch"
        )
    if plot and plot.suffix.lower() != ".png":
        raise InputError(f"--plot writes a PNG file, so its name must end in .png: got {plot}")

    nodes_file = nodes_beside(write_task) if write_task and (epoch or own_file) else None
    with (
        new_files(*filter(None, (plot, write_task, nodes_file, write_oem))) as written,
        shown_warnings() as said,
    ):
        only_named = not (own_file or given or plot or write_task or epoch)
        if (
            only_named
            and study.is_catalog(source)
            and not (listed := read_table(Path(str(source)))).timed
        ):
            rows = study.catalog_rows(listed.rows)
            return print_json(rows) if as_json else print_table(catalog_table(rows))
        usual = load_config(
            conditions or (ROLES.operational if epoch or own_file or orbits else ROLES.default), {}
        )
        forces = usual.ephemeris.forces() if usual.ephemeris else Ephemeris()
        forces = forces.replace(kernel=kernel.resolve()) if kernel else forces
        forces = forces if moon_degree is None else forces.replace(moon_degree=moon_degree)
        pressure_m_s2 = usual.srp.solar_pressure_m_s2
        in_ephemeris = fitted(own_file, forces, epoch, days, pressure_m_s2) if own_file else None
        if orbits:
            spec, usual = family_conditions(Path(str(source)), orbits, given, usual)
        else:
            usual = usual.replace(orbits=None, split=None)
            spec = in_ephemeris.spec if in_ephemeris else study.orbit_spec(source, given)
        if epoch and not in_ephemeris:
            on_dates = clear_of_the_earths_shadow if avoid_eclipses else transitioned
            in_ephemeris = on_dates(spec, forces, epoch, days, pressure_m_s2)
        properties = _inspect(spec, plot, write_task, usual, in_ephemeris, written)
        if in_ephemeris and write_oem:
            write_reference(write_oem, write_oem.stem, in_ephemeris.path)
    if as_json:
        print_json(properties | {"warnings": said})
    else:
        for table in orbit_tables(properties):
            print_table(table)


def _inspect(
    spec: OrbitSpec,
    plot: Path | None,
    task_file: Path | None,
    usual: TaskConfig,
    in_ephemeris: EphemerisOrbit | None,
    written: list[Path],
) -> dict[str, Any]:
    notes = []
    try:
        spec.system()
    except UnknownUnitsError as error:
        if plot or task_file:
            raise
        notes.append(str(error))  # everything nondimensional can still be shown
        spec = spec.replace(length_unit_km=1.0, time_unit_s=1.0, secondary_radius_km=0.0)
    found = build_orbit(spec)
    properties = study.describe(found) | dict.fromkeys(_DIMENSIONAL if notes else ())
    if in_ephemeris:
        properties["ephemeris"] = in_ephemeris.properties()
    if task_file:
        own_spec = OrbitSpec.of(found.orbit)
        for line in study.write_task(task_file, own_spec, usual, in_ephemeris, written):
            remark(line)
    if plot:
        from cislunar_env.reports.plots import orbit_figure, png  # matplotlib is slow to import

        write_new(plot, png(orbit_figure(found.orbit, in_ephemeris.path if in_ephemeris else None)))
        written.append(plot)
    for note in filter(None, [*notes, *found.notes, found.orbit.collision]):
        warnings.warn(note, stacklevel=1)
    return properties
