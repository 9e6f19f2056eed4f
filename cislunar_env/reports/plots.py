"""Figures of episodes and orbits. They need no display, and leave pyplot's state alone."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from cislunar_env._arrays import Array
from cislunar_env.dynamics.ephemeris import STATE_UNITS_KM, UNIT_S
from cislunar_env.envs import Task
from cislunar_env.evaluation.rollout import History
from cislunar_env.orbits import PeriodicOrbit
from cislunar_env.orbits.io.trajectory import sample_times
from cislunar_env.orbits.reference import Reference

Histories = Mapping[str, History]
_VIEWS = ((0, 1), (0, 2), (1, 2))


def literal(text: str) -> str:
    """A user's text, kept from being read as mathematics or as a hidden label."""
    return text.replace("$", r"\$") if not text.startswith("_") else literal(f" {text}")


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return buffer.getvalue()


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def _quick_figure(width: float, height: float, **margins: float) -> Figure:
    """With fixed margins it draws in half the time, and every training run draws eight."""
    figure = Figure(figsize=(width, height))
    figure.subplots_adjust(left=0.09, right=0.985, **margins)
    return figure


def plain_log_scale(axis: Any) -> None:
    axis.set_xscale("log")
    axis.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    axis.xaxis.set_minor_formatter(NullFormatter())


def from_secondary_km(orbit: PeriodicOrbit, states: Array) -> Array:
    centre = np.array([1 - orbit.system.mass_ratio, 0, 0])
    return (states[:, :3] - centre) * orbit.system.length_unit_km


def draw_orbit(axes: Any, orbit: PeriodicOrbit) -> None:
    """Three views of the orbit in thousands of km, with the secondary to scale."""
    path = from_secondary_km(orbit, orbit.states(np.linspace(0, orbit.period, 3000))) / 1e3
    name, radius = orbit.system.secondary_name, orbit.system.secondary_radius_km / 1e3
    for axis, (i, j) in zip(axes, _VIEWS, strict=True):
        axis.plot(path[:, i], path[:, j], color="black", linewidth=0.8, label="periodic orbit")
        axis.plot(path[0, i], path[0, j], "kx", label="phase 0")
        axis.add_patch(Circle((0, 0), radius, color="grey", label=name))
        axis.set(xlabel=f"{'xyz'[i]} (1000 km)", ylabel=f"{'xyz'[j]} (1000 km)")
        axis.set_aspect("equal", adjustable="datalim")


def orbit_figure(orbit: PeriodicOrbit, in_ephemeris: Reference | None = None) -> Figure:
    figure = new_figure(11, 4.2)
    axes = figure.subplots(1, 3)
    if in_ephemeris:
        times = sample_times(in_ephemeris.states, in_ephemeris.times[0], in_ephemeris.times[-1])
        states = (
            in_ephemeris.model.to_rotating(
                in_ephemeris.states(times) * STATE_UNITS_KM, times * UNIT_S
            )
            / 1e3
        )
        for axis, (i, j) in zip(axes, _VIEWS, strict=True):
            axis.plot(states[:, i], states[:, j], linewidth=0.3, label="in the ephemeris")
    draw_orbit(axes, orbit)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    centre = orbit.system.secondary_name
    figure.suptitle(f"Period {orbit.period_days:.2f} days; rotating frame, centred on {centre}")
    return figure


def draw_deviation(axis: Any, task: Task, history: History, **style: Any) -> None:
    axis.plot(history.days, history.distance_km, linewidth=1, **style)
    axis.axhline(task.config.corridor.corridor_km, color="firebrick", linewidth=0.8)
    if task.config.thruster.z_th_km:
        axis.axhline(task.config.thruster.z_th_km, color="grey", linewidth=0.8, linestyle="--")
    corridor_km = task.config.corridor.corridor_km
    if task.config.is_recovery:
        axis.set(yscale="log", ylim=(corridor_km / 30, 2 * task.config.recovery.stray_km))
    else:
        axis.set_ylim(0, 1.1 * corridor_km)


def thrust_label(task: Task) -> str:
    return "burn (m/s)" if task.config.impulsive else "thrust (µm/s²)"


def draw_thrust(axis: Any, task: Task, history: History, **style: Any) -> None:
    if task.config.impulsive:
        axis.bar(history.days[:-1], np.diff(history.delta_v_m_s), 0.5 * task.step_days, **style)
    else:
        axis.step(history.days, 1e6 * history.thrust_m_s2, where="pre", linewidth=1, **style)


def trajectory_figure(task: Task, histories: Histories) -> Figure:
    """The position error in three views, since it is invisible at the orbit's own scale."""
    figure = _quick_figure(10, 6, bottom=0.08, top=0.96, wspace=0.38, hspace=0.25)
    axes = figure.subplot_mosaic([[0, 1, 2], ["norm"] * 3])  # type: ignore[arg-type]
    for name, history in histories.items():
        error_km = history.deviation[:, :3] * task.system.length_unit_km
        for view, (i, j) in enumerate(_VIEWS):
            axes[view].plot(error_km[:, i], error_km[:, j], linewidth=0.8)
            axes[view].set(xlabel=f"{'xyz'[i]} error (km)", ylabel=f"{'xyz'[j]} error (km)")
        draw_deviation(axes["norm"], task, history, label=literal(name))
    axes["norm"].set(xlabel="days", ylabel="deviation (km)")
    axes["norm"].legend(loc="upper left")
    return figure


def thrust_figure(task: Task, histories: Histories) -> Figure:
    figure = _quick_figure(10, 5, bottom=0.1, top=0.94, hspace=0.08)
    thrust, total = figure.subplots(2, 1, sharex=True)
    for name, history in histories.items():
        draw_thrust(thrust, task, history)
        total.plot(history.days, history.delta_v_m_s, label=literal(name))
    thrust.set(ylabel=thrust_label(task), title=literal(task.config.name))
    total.set(xlabel="days", ylabel="delta-v so far (m/s)")
    total.legend(loc="upper left")
    return figure
