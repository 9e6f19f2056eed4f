"""The figures that only a recovery or a family has."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from cislunar_env._arrays import Array
from cislunar_env.dynamics.system import YEAR_DAYS
from cislunar_env.evaluation.ranking.comparison import Comparison
from cislunar_env.reports.plots import from_secondary_km, literal, new_figure, plain_log_scale

Labels = dict[str, str]  # by name, in the order of the ranking
_DISTANCE_BINS, _EPISODES_A_BIN = 10, 12
_PANELS_A_ROW = 2
_LIMIT_STYLE: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}


def _means(groups: Array, values: Array, count: int) -> Array:
    """Of the values in each group, leaving out NaN. A group with none gets NaN."""
    known = np.isfinite(values)
    sizes = np.bincount(groups[known], minlength=count).astype(float)
    return np.bincount(groups[known], values[known], count) / np.where(sizes, sizes, np.nan)


def _plain_log_heights(axis: Any) -> None:
    axis.set_yscale("log")
    axis.set_yticks([], minor=True)
    low, high = axis.get_ylim()
    ticks = np.outer(10.0 ** np.arange(-3, 5), [1, 2, 5]).ravel()
    ticks = ticks[(low <= ticks) & (ticks <= high)]
    axis.set_yticks(ticks, [f"{tick:g}" for tick in ticks])


def distance_figure(comparison: Comparison, labels: Labels) -> Figure:
    """Fuel and success against the distance at the start."""
    figure, count = new_figure(10, 6.5), len(comparison.seeds)
    fuel, success = figure.subplots(2, 1, sharex=True, height_ratios=[2, 1])
    distances_km = comparison.episodes[comparison.reference].start_distance_km[:count]
    bins = int(np.clip(count // _EPISODES_A_BIN, 1, _DISTANCE_BINS))
    edges_km = np.geomspace(max(distances_km.min(), 1e-3), distances_km.max() + 1e-3, bins + 1)
    groups = np.searchsorted(edges_km[1:-1], distances_km)
    middles_km = _means(groups, distances_km, bins)

    def draw(costs_m_s: Array, **style: Any) -> None:
        """A cost of NaN is a failure."""
        fuel.plot(middles_km, _means(groups, costs_m_s, bins), marker=".", **style)
        rates = _means(groups, 100.0 * np.isfinite(costs_m_s), bins)
        success.plot(middles_km, rates, marker=".", **style)

    for i, (name, label) in enumerate(labels.items()):
        own = comparison.episodes[name].first(count)
        draw(np.where(own.is_success, own.delta_v_m_s, np.nan), color=f"C{i}", label=literal(label))
    if comparison.optima is not None:
        draw(comparison.optima.costs_m_s, label="optimum", **_LIMIT_STYLE)
    if any((line.get_ydata() > 0).any() for line in fuel.lines):
        _plain_log_heights(fuel)
    plain_log_scale(success)
    fuel.set(ylabel="delta-v of a successful return (m/s)")
    success.set(xlabel="distance from the reference at the start (km)", ylabel="success (%)")
    for axis in (fuel, success):
        axis.grid(alpha=0.3)
    figure.legend(*fuel.get_legend_handles_labels(), loc="outside right upper")
    return figure


def return_paths_figure(comparison: Comparison, labels: Labels) -> Figure:
    """The first episode: around the Moon, and as seen from the reference."""
    task, figure = comparison.task, new_figure(10, 4.5)
    around, relative = figure.subplots(1, 2)
    unit_km, radius_km = task.system.length_unit_km, task.system.secondary_radius_km
    first = comparison.histories[comparison.reference]
    reference = from_secondary_km(task.orbit, first.state - first.deviation)
    around.plot(*reference[:, :2].T / 1e3, color="grey", linewidth=3, alpha=0.4, label="reference")
    around.add_patch(Circle((0, 0), radius_km / 1e3, color="grey"))
    around.annotate(task.system.secondary_name, (0, 0), (8, -3), textcoords="offset points")
    returning = [name for name in labels if comparison.histories[name].metrics["is_success"]]
    for i, (name, label) in enumerate(labels.items()):
        if name in returning or not returning:
            history, style = comparison.histories[name], {"color": f"C{i}", "linewidth": 0.9}
            path_km = from_secondary_km(task.orbit, history.state)
            around.plot(*path_km[:, :2].T / 1e3, label=literal(label), **style)
            relative.plot(*history.deviation[:, :2].T * unit_km, **style)
    around.plot(*from_secondary_km(task.orbit, first.state)[0, :2] / 1e3, "kx", label="start")
    relative.plot(*first.deviation[0, :2] * unit_km, "kx")
    corridor_km = task.config.corridor.corridor_km
    relative.add_patch(Circle((0, 0), corridor_km, fill=False, color="firebrick", zorder=3))
    around.set(xlabel="x (1000 km)", ylabel="y (1000 km)")
    relative.set(xlabel="x error (km)", ylabel="y error (km)")
    for axis in (around, relative):
        axis.set_aspect("equal", adjustable="datalim")
    figure.legend(loc="outside right upper")
    return figure


def family_figure(comparison: Comparison, labels: Labels) -> Figure:
    """The yearly cost along each family. Orbits that no episode drew are left out."""
    task, count = comparison.task, len(comparison.seeds)
    orbits = task.config.family.orbits or ()
    stability = np.array([modes.stability_index for modes in task.every_modes])
    drawn = comparison.episodes[comparison.reference].orbit[:count]
    curves = {}
    for i, (name, label) in enumerate(labels.items()):
        own = comparison.episodes[name]
        yearly_m_s = np.where(own.is_success, own.delta_v_m_s * YEAR_DAYS / own.days, np.nan)
        text = f"{literal(label)} ({own.is_success.mean():.1%} success)"
        curves[text] = _means(own.orbit, yearly_m_s, len(orbits)), {"color": f"C{i}"}
    if comparison.floors_m_s is not None:
        years = task.config.steps * task.step_days / YEAR_DAYS
        curves["floor"] = _means(drawn, comparison.floors_m_s / years, len(orbits)), _LIMIT_STYLE

    groups = list(dict.fromkeys(orbits[place].group for place in np.unique(drawn)))
    columns = min(len(groups), _PANELS_A_ROW)
    rows = int(np.ceil(len(groups) / columns))
    figure = new_figure(10, 1 + 2.8 * rows)
    axes = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    for axis, group in zip(axes.flat, groups, strict=False):
        places = [place for place in np.unique(drawn) if orbits[place].group == group]
        for text, (costs_m_s, style) in curves.items():
            axis.plot(stability[places], costs_m_s[places], marker=".", label=text, **style)
        held_out = [place for place in places if orbits[place].kind == "beyond"]
        if held_out:
            span = stability[held_out].min(), stability[held_out].max()
            axis.axvspan(*span, color="#e8ebf0", zorder=0, label="never met in training")
        axis.set_title(literal(group), fontsize=10)
        axis.grid(alpha=0.3)
        plain_log_scale(axis)
    if any((costs_m_s > 0).any() for costs_m_s, _ in curves.values()):
        _plain_log_heights(axes[0, 0])
    figure.supxlabel("stability index", fontsize=10)
    figure.supylabel("delta-v a year (m/s)", fontsize=10)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right upper")
    return figure
