"""`cislunar propagate`."""

import os
import warnings
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
import typer

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError, unknown
from cislunar_env.cli import _options as options
from cislunar_env.cli._terminal import print_json, print_table
from cislunar_env.dynamics import Ephemeris, iso_date, tdb_seconds
from cislunar_env.dynamics.ephemeris import FORCE_SWITCHES
from cislunar_env.dynamics.impacts import RADII_KM, Impact, first_impact
from cislunar_env.dynamics.system import DAY_S
from cislunar_env.orbits.io.trajectory import read_trajectory
from cislunar_env.reports.orbit_tables import property_table

FORMAT_VERSION = 1
_DAYS_TO_READ = 8.0  # of a trajectory: enough to hold a state
_USUAL_FORCES = [name for name, default in FORCE_SWITCHES.items() if default]
_EXTRA_FORCES = [name for name, default in FORCE_SWITCHES.items() if not default]


class _Start(NamedTuple):
    state_icrf_km: Array
    epoch_tdb_s: float
    pressure_m_s2: float


def _described(impact: Impact) -> str:
    date = iso_date(impact.epoch_tdb_s)
    return f"the spacecraft meets the {impact.body.title()}'s surface at {date}Z"


def _from_file(
    file: Path, wanted_s: float | None, model: Ephemeris, pressure_m_s2: float | None
) -> _Start:
    """The Moon-centred state at the epoch, flown there from the file's nearest one."""
    trajectory = read_trajectory(file, model, wanted_s, _DAYS_TO_READ, with_lead=True)
    if pressure_m_s2 is None:
        pressure_m_s2 = trajectory.pressure_m_s2 or 0.0
    row = 0 if wanted_s is None else trajectory.nearest_row(wanted_s)
    known, known_s = trajectory.states_icrf_km[row], float(trajectory.epochs_tdb_s[row])
    first_s = known_s if wanted_s is None else wanted_s
    state = model.propagate(known, known_s, first_s - known_s, solar_pressure_m_s2=pressure_m_s2)
    if impact := first_impact(model, known, known_s, first_s - known_s, pressure_m_s2):
        raise InputError(f"on the way from {file} to --epoch, {_described(impact)}")
    return _Start(state, first_s, pressure_m_s2)


def _start(
    file: Path | None,
    state: str | None,
    epoch: str | None,
    model: Ephemeris,
    centre: str,
    pressure_m_s2: float | None,
) -> _Start:
    """The first state about `centre`."""
    if state and not file and os.path.isfile(state):  # noqa: PTH113 (pasted text may be no path)
        file, state = Path(state), None
    if not file and state and epoch:
        given = np.array(options.parse_state(state))
        start = _Start(given, tdb_seconds(epoch), pressure_m_s2 or 0.0)
    elif not file or state:
        raise InputError("give either a file, or both --state and --epoch")
    else:
        start = _from_file(file, tdb_seconds(epoch) if epoch else None, model, pressure_m_s2)
        about_centre = model.recentre(start.state_icrf_km, start.epoch_tdb_s, "moon", centre)
        start = start._replace(state_icrf_km=about_centre)
    for body, radius_km in RADII_KM.items():
        about_body = model.recentre(start.state_icrf_km, start.epoch_tdb_s, centre, body)
        if np.linalg.norm(about_body[:3]) < radius_km:
            raise InputError(
                f"--state is inside the {body.title()}: check that it is in km and km/s"
            )
    return start


def propagate(
    days: Annotated[
        float, typer.Option(help="Integrate for so many days. A negative number goes backward.")
    ],
    file: Annotated[
        Path | None,
        typer.Argument(
            help="Start from this CCSDS OPM or trajectory file, in place of --state and --epoch."
        ),
    ] = None,
    epoch: Annotated[str | None, typer.Option(metavar="DATE", help=options.DATE_HELP)] = None,
    state: Annotated[
        str | None,
        typer.Option(
            help="Start from this state. Give x,y,z,vx,vy,vz in the ICRF, in km and km/s."
        ),
    ] = None,
    centre: Annotated[
        str,
        typer.Option(help="Measure the first and the last state from this body: moon or earth."),
    ] = "moon",
    solar_pressure: Annotated[
        float | None,
        typer.Option(
            min=0,
            help="Add solar radiation pressure of so many m/s² at 1 au. The default is the "
            "OPM's, or else none.",
        ),
    ] = None,
    eclipses: Annotated[
        bool,
        typer.Option("--eclipses", help="Let the Moon and the Earth shade the solar pressure."),
    ] = False,
    without: Annotated[
        list[str] | None,
        typer.Option(
            help=f"Leave out one of the forces {', '.join(_USUAL_FORCES)}. You can repeat this "
            "option."
        ),
    ] = None,
    extra: Annotated[
        list[str] | None,
        typer.Option(
            "--with",
            help=f"Add one of the forces {', '.join(_EXTRA_FORCES)}. You can repeat this option.",
        ),
    ] = None,
    moon_degree: options.MoonDegree = None,
    kernel: options.Kernel = None,
    as_json: options.AsJson = False,
) -> None:
    """Integrate one state under the gravity of the true Moon, Earth and Sun.

    An impact on the Moon or the Earth ends the integration.

    Example: `cislunar propagate --epoch 2027-01-07T15:30:59Z --days 4
    --state=7515.6,20208.1,-68140.5,-0.07367,-0.01513,-0.01261`
    """
    switches = {"eclipses": eclipses}
    switches |= {name.lower(): True for name in extra or []}
    switches |= {name.lower(): False for name in without or []}
    for name in switches.keys() - FORCE_SWITCHES.keys():
        raise unknown("force", name, FORCE_SWITCHES)
    model = Ephemeris(kernel=kernel).replace(**switches)
    model = model if moon_degree is None else model.replace(moon_degree=moon_degree)
    centre = centre.lower()
    if centre not in RADII_KM:
        raise unknown("centre", centre, RADII_KM)
    start, first_s, pressure_m_s2 = _start(file, state, epoch, model, centre, solar_pressure)
    given: Any = {"solar_pressure_m_s2": pressure_m_s2, "centre": centre}
    end, last_s = model.propagate(start, first_s, days * DAY_S, **given), first_s + days * DAY_S
    if impact := first_impact(model, start, first_s, days * DAY_S, pressure_m_s2, centre):
        warnings.warn(f"impact: {_described(impact)}, so the integration ends there", stacklevel=1)
        last_s = impact.epoch_tdb_s
        end = model.propagate(start, first_s, last_s - first_s, **given)
    if not np.isfinite(end).all():
        raise InputError("this state cannot be integrated: check that it is in km and km/s")
    result = {
        "epoch_utc": f"{iso_date(last_s)}Z",
        "epoch_tdb_s": last_s,
        "centre": centre,
        "state_icrf_km": end.tolist(),
        "state_rotating_km": model.to_rotating(
            model.recentre(end, last_s, centre, "moon"), last_s
        ).tolist(),
    }
    if impact:
        result["impact"] = impact.body
    if as_json:
        return print_json({"format_version": FORMAT_VERSION, **result})
    print_table(property_table("The rotating state is centred on the Moon", result))
