"""The two kinds of figure in the paper: responses over time, and the orbit with a departure."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from cislunar_env.dynamics import propagate
from cislunar_env.envs import Task
from cislunar_env.evaluation.rollout import History
from cislunar_env.reports.plots import draw_orbit, draw_thrust, from_secondary_km, new_figure

_DEPARTED_KM = 50_000  # the uncontrolled path is drawn until it is this far off
_CLOSE_UP_KM = 1_500


def response_figure(task: Task, histories: Mapping[int, History]) -> Figure:
    """Deviations, unstable mode, thrust and activity, for each gamma_1."""
    figure, system = new_figure(9, 9), task.system
    axes = figure.subplots(5, 1, sharex=True, height_ratios=[3, 3, 3, 3, 1.2])
    position, velocity, mode, thrust, activity = axes
    labels = [rf"$\gamma_1$ = {gamma}" for gamma in histories]
    for i, history in enumerate(histories.values()):
        days, errors = history.days, np.linalg.norm(history.deviation.reshape(-1, 2, 3), axis=2)
        position.plot(days, errors[:, 0] * system.length_unit_km, linewidth=1, label=labels[i])
        velocity.plot(days, errors[:, 1] * system.velocity_unit_m_s, linewidth=1)
        mode.semilogy(days, np.abs(history.unstable_mode), linewidth=1)
        draw_thrust(thrust, task, history)
        activity.fill_between(days, i - 0.35, i + 0.35, where=history.thrust_m_s2 > 0, linewidth=0)
    titles = (
        "position error (km)",
        "velocity error (m/s)",
        r"unstable mode $|\eta_1|$",
        "thrust (µm/s²)",
    )
    for axis, title in zip(axes, titles, strict=False):
        axis.set_ylabel(title)
    activity.set(xlabel="days", ylabel="thruster on", yticks=range(len(labels)), yticklabels=labels)
    figure.legend(loc="outside upper center", ncols=2, title=f"Orbit {task.config.orbit.name}")
    return figure


def departure_figure(task: Task, history: History) -> Figure:
    """The controlled path, and the same start left alone, with a close-up of where they begin."""
    orbit, figure = task.orbit, new_figure(10, 9)
    times = np.linspace(0, 4 * np.pi, 8000)
    left_alone = propagate(orbit.system, history.state[0], times)
    off_km = (
        np.linalg.norm((left_alone - orbit.states(times))[:, :3], axis=1)
        * orbit.system.length_unit_km
    )
    paths = {
        "uncontrolled": (left_alone[np.maximum.accumulate(off_km) < _DEPARTED_KM], "C3"),
        r"controlled, $\gamma_1$ = 100": (history.state, "C0"),
    }
    *views, close_up = figure.subplots(2, 2).flat
    for label, (states, colour) in paths.items():
        path_km = from_secondary_km(orbit, states)
        for axis, (i, j) in zip(views, ((0, 1), (0, 2), (1, 2)), strict=True):
            axis.plot(path_km[:, i] / 1e3, path_km[:, j] / 1e3, colour, linewidth=1.6, label=label)
        close_up.plot(*(path_km[:, :2] - path_km[0, :2]).T, colour, linewidth=1)
    draw_orbit(views, orbit)
    limits = (-_CLOSE_UP_KM, _CLOSE_UP_KM)
    close_up.plot(0, 0, "kx")
    close_up.set(
        xlim=limits, ylim=limits, xlabel="x from the start (km)", ylabel="y from the start (km)"
    )
    title = f"Orbit {task.config.orbit.name}, centred on the Moon"
    figure.legend(
        *views[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, title=title
    )
    return figure
