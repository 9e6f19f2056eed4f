"""`cislunar propagate`."""

import os
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError, unknown
from cislunar_env.cli import _options as options
from cislunar_env.cli._terminal import print_json, print_table
from cislunar_env.dynamics import EARTH_MOON, Ephemeris, iso_date, tdb_seconds
from cislunar_env.dynamics.ephemeris import FORCE_SWITCHES, STATE_UNITS_KM, UNIT_S
from cislunar_env.dynamics.system import DAY_S
from cislunar_env.orbits.io.trajectory import read_trajectory
from cislunar_env.reports.orbit_tables import property_table

FORMAT_VERSION = 1
_DAYS_TO_READ = 8.0  # of a trajectory: enough to hold a state
_USUAL_FORCES = [name for name, default in FORCE_SWITCHES.items() if default]
_EXTRA_FORCES = [name for name, default in FORCE_SWITCHES.items() if not default]


def _start(
    file: Path | None, state: str | None, epoch: str | None, model: Ephemeris, centre: str
) -> tuple[Array, float, float]:
    """The first state about `centre`, its epoch, and the solar pressure that came with it."""
    if state and not file and os.path.isfile(state):  # noqa: PTH113 (pasted text may be no path)
        file, state = Path(state), None
    if not file and state and epoch:
        return np.array(options.parse_state(state)), tdb_seconds(epoch), 0.0
    if not file or state:
        raise InputError("give either a file, or both --state and --epoch")
    wanted_s = tdb_seconds(epoch) if epoch else None
    trajectory = read_trajectory(file, model, wanted_s, _DAYS_TO_READ)
    first_s = wanted_s or float(trajectory.epochs_tdb_s[0])
    start = trajectory.states(model, np.array([first_s / UNIT_S]))[0] * STATE_UNITS_KM
    return model.recentre(start, first_s, "moon", centre), first_s, trajectory.pressure_m_s2 or 0.0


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
    start, first_s, own_pressure = _start(file, state, epoch, model, centre)
    pressure_m_s2 = own_pressure if solar_pressure is None else solar_pressure
    radius_km = (
        EARTH_MOON.primary_radius_km if centre == "earth" else EARTH_MOON.secondary_radius_km
    )
    if np.linalg.norm(start[:3]) < radius_km:
        raise InputError(f"--state is inside the {centre.title()}: check that it is in km and km/s")
    given: Any = {"solar_pressure_m_s2": pressure_m_s2, "centre": centre}
    end = model.propagate(start, first_s, days * DAY_S, **given)
    if not np.isfinite(end).all():
        raise InputError("this state falls into the centre of the Moon or the Earth")
    last_s = first_s + days * DAY_S
    result = {
        "epoch_utc": f"{iso_date(last_s)}Z",
        "epoch_tdb_s": last_s,
        "centre": centre,
        "state_icrf_km": end.tolist(),
        "state_rotating_km": model.to_rotating(
            model.recentre(end, last_s, centre, "moon"), last_s
        ).tolist(),
    }
    if as_json:
        return print_json({"format_version": FORMAT_VERSION, **result})
    print_table(property_table("The rotating state is centred on the Moon", result))
