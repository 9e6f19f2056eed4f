"""Draw the pictures of the problem, each task and the suite: `python -m docs.tools.pictures`."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from cislunar_env.agents import load_policy
from cislunar_env.baselines.by_name import reference_policy
from cislunar_env.dynamics import EARTH_MOON, lagrange_points, propagate
from cislunar_env.envs import Task, load_task
from cislunar_env.evaluation.rollout import record
from cislunar_env.orbits import PeriodicOrbit, find_orbit, floquet_modes
from cislunar_env.reports.plots import from_secondary_km, new_figure, png
from cislunar_env.reports.suite_figures import curves_figure
from docs.tools.suite_page import together
from docs.tools.task_pages import registered_tasks

_PICTURES = Path(__file__).parent.parent / "pictures"
_BLUE, _ORANGE, _GREEN, _GREY = "#0072b2", "#d55e00", "#009e73", "#777777"
_THOUSAND_KM = EARTH_MOON.length_unit_km / 1e3  # in a unit of length
_X, _Y, _Z = range(3)


def _path(orbit: PeriodicOrbit) -> np.ndarray:
    """One period, in thousands of km from the Moon."""
    return from_secondary_km(orbit, orbit.states(np.linspace(0, orbit.period, 2000))) / 1e3


def _view(axis: Any, across: int, up: int) -> None:
    """Name the axes, and draw the Moon to scale."""
    axis.add_patch(Circle((0, 0), EARTH_MOON.secondary_radius_km / 1e3, color=_GREY, zorder=3))
    axis.set(xlabel=f"{'xyz'[across]} (1000 km)", ylabel=f"{'xyz'[up]} (1000 km)")
    axis.set_aspect("equal", adjustable="datalim")


def _label(axis: Any, text: str, place: Any, offset: tuple[int, int], colour: str = "k") -> None:
    axis.annotate(text, place, offset, textcoords="offset points", ha="center", color=colour)


def orbits_figure() -> Figure:
    figure = new_figure(9, 3.3)
    side, behind = figure.subplots(1, 2, width_ratios=[2.3, 1])
    for name, label, colour in (("C1", "halo orbit C1", _BLUE), ("NRHO", "NRHO", _GREEN)):
        path = _path(find_orbit(name))
        side.plot(path[:, _X], path[:, _Z], color=colour, label=label)
        behind.plot(path[:, _Y], path[:, _Z], color=colour)
    side.add_patch(Circle((-_THOUSAND_KM, 0), EARTH_MOON.primary_radius_km / 1e3, color=_BLUE))
    _label(side, "Earth", (-_THOUSAND_KM, 0), (0, 9))
    _label(side, "Moon", (0, 0), (-8, 8))
    for number, point in enumerate(lagrange_points(EARTH_MOON)[:2], 1):
        x = (point[_X] - 1 + EARTH_MOON.mass_ratio) * _THOUSAND_KM
        side.plot(x, 0, "k+")
        _label(side, f"L{number}", (x, 0), (4, -15))
    _view(side, _X, _Z)
    _view(behind, _Y, _Z)
    side.legend(loc="upper left")
    side.set_title("From the side, to scale")
    behind.set_title("Along the Earth-Moon line")
    return figure


def unstable_mode_figure() -> Figure:
    """Coasts that start 1 km from the halo orbit, on either side of it along the unstable mode."""
    orbit = find_orbit("C1")
    modes = floquet_modes(orbit)
    figure = new_figure(9, 3.9)
    above, growth = figure.subplots(1, 2)
    durations = np.linspace(0, 2.25 * orbit.period, 400)
    for time in np.linspace(0, orbit.period, 12, endpoint=False):
        direction = modes.basis(time)[:, 0]
        one_km = direction / np.linalg.norm(direction) / EARTH_MOON.length_unit_km
        for sign, colour in ((1, _ORANGE), (-1, _GREEN)):
            coast = propagate(EARTH_MOON, orbit.states(time) + sign * one_km, durations)
            path = from_secondary_km(orbit, coast) / 1e3
            above.plot(path[:, _X], path[:, _Y], color=colour, linewidth=0.6)
            distances = np.linalg.norm(coast - orbit.states(time + durations), axis=1)
            days = durations * EARTH_MOON.time_unit_days
            growth.plot(days, distances * EARTH_MOON.length_unit_km, color=colour, linewidth=0.6)
    above.plot(*_path(orbit)[:, [_X, _Y]].T, color=_BLUE, linewidth=2.5, label="halo orbit C1")
    _view(above, _X, _Y)
    _label(above, "Moon", (0, 0), (-20, -3))
    above.legend(loc="upper left")
    above.set_title("A month without control, from above")
    growth.axhline(load_task("halo").config.corridor.corridor_km, color="k", label="corridor")
    growth.set(yscale="log", xlabel="days", ylabel="deviation (km)", title="How the error grows")
    growth.legend(loc="upper left")
    return figure


def _draw_reference(axis: Any, task: Task, flown_states: np.ndarray) -> None:
    if task.config.is_family:
        for modes in task.every_modes[::4]:
            axis.plot(*_path(modes.orbit)[:, [_X, _Z]].T, color="k", linewidth=0.4)
        _view(axis, _X, _Z)
        axis.set_title("Every fourth orbit, from the side")
        return
    if task.config.ephemeris and not task.config.impulsive:
        path = from_secondary_km(task.orbit, flown_states) / 1e3
        axis.plot(path[:, _Y], path[:, _Z], color="k", linewidth=0.3)
    else:
        axis.plot(*_path(task.orbit)[:, [_Y, _Z]].T, color="k", linewidth=1)
    _view(axis, _Y, _Z)
    axis.set_title("The orbit and the Moon")


def task_figure(task: Task) -> Figure:
    figure = new_figure(9, 3.7)
    axes = figure.subplot_mosaic([["orbit", "deviation"], ["orbit", "fuel"]], width_ratios=[2, 3])
    axes["deviation"].sharex(axes["fuel"])
    for name, colour in (
        ("coast", _GREY),
        (reference_policy(task), _BLUE),
        ("pretrained", _ORANGE),
    ):
        history = record(load_policy(name, task), task, seed=0)
        style = {"color": colour, "linewidth": 1}
        axes["deviation"].plot(history.days, history.distance_km, label=name, **style)
        axes["fuel"].plot(history.days, history.delta_v_m_s, **style)
    _draw_reference(axes["orbit"], task, history.state)
    corridor_km = task.config.corridor.corridor_km
    axes["deviation"].axhline(corridor_km, color="k", linestyle="--", label="corridor")
    if task.config.is_recovery:
        axes["deviation"].set_yscale("log")
    else:
        axes["deviation"].set_ylim(0, 1.1 * corridor_km)
    axes["deviation"].set_ylabel("deviation (km)")
    axes["deviation"].tick_params(labelbottom=False)
    axes["fuel"].set(xlabel="days", ylabel="delta-v (m/s)")
    figure.legend(loc="outside lower right", ncols=4, frameon=False)
    return figure


if __name__ == "__main__":
    (_PICTURES / "orbits.png").write_bytes(png(orbits_figure()))
    (_PICTURES / "unstable-mode.png").write_bytes(png(unstable_mode_figure()))
    (_PICTURES / "suite.png").write_bytes(png(curves_figure(together())))
    for name in registered_tasks():
        (_PICTURES / "tasks" / f"{name}.png").write_bytes(png(task_figure(load_task(name))))
