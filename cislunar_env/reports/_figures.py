"""The figures of a comparison's report."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cislunar_env.envs import Task
from cislunar_env.evaluation.ranking.comparison import Comparison
from cislunar_env.evaluation.rollout import History
from cislunar_env.reports._task_figures import (
    Labels,
    distance_figure,
    family_figure,
    return_paths_figure,
)
from cislunar_env.reports.plots import (
    draw_deviation,
    draw_thrust,
    literal,
    new_figure,
    plain_log_scale,
    thrust_label,
)
from cislunar_env.reports.tables import limit_name

_PANELS_A_ROW = 4
_LOG_SCALE_SPAN = 5  # over a smaller ratio, a logarithmic axis would have hardly any numbers


def _wrapped(text: str) -> str:
    return literal("\n".join(textwrap.wrap(text, 26, max_lines=3, placeholder="...")))


def _label(comparison: Comparison, labels: Labels, name: str) -> str:
    return f"{_wrapped(labels[name])} ({comparison.episodes[name].is_success.mean():.1%} success)"


def _cost_scale(axis: Any, costs: list[Any]) -> None:
    """Logarithmic with plain numbers, unless some episode cost nothing."""
    if any(len(cost) for cost in costs) and all((cost > 0).all() for cost in costs):
        plain_log_scale(axis)
    axis.set_xlabel("delta-v of a successful episode (m/s)")


def _costs(comparison: Comparison, names: Labels) -> list[Any]:
    return [(own := comparison.episodes[name]).delta_v_m_s[own.is_success] for name in names]


def ranking_figure(summary: dict[str, Any]) -> Figure:
    """Each policy's score with its interval, in order of rank, and its success rate."""
    rows = summary["policies"]
    figure = new_figure(9, 1.1 + 0.4 * len(rows))
    axis = figure.subplots()
    for place, row in enumerate(rows):
        score, colour = row["score_m_s"], f"C{place}"
        if score["low"] is not None:
            axis.plot([score["low"], score["high"]], [place, place], color=colour, linewidth=2)
        axis.plot(score["value"], place, "o", color=colour, markersize=7)
    limit = limit_name(summary)
    least = summary[f"{limit}_m_s"] if limit else None
    if least and least["value"]:
        label = f"least possible cost (the {limit})"
        axis.axvline(least["value"], color="grey", linestyle="--", label=label)
        axis.legend(loc="best")
    lowest = min(row["score_m_s"]["low"] or 0 for row in rows)
    highest = max(row["score_m_s"]["value"] for row in rows)
    if lowest > 0 and highest > _LOG_SCALE_SPAN * lowest:
        plain_log_scale(axis)
    axis.set_yticks(range(len(rows)), [_wrapped(row["name"]) for row in rows])
    axis.set(xlabel="score (m/s, lower is better)", ylim=(len(rows) - 0.5, -0.5))
    axis.grid(axis="y", color="#e6e9ef")
    results = [
        f"{row['score_m_s']['value']:.3f} m/s, {row['success_rate']['value']:.1%} success"
        for row in rows
    ]
    axis.secondary_yaxis("right").set_ticks(range(len(rows)), results)
    return figure


def _tradeoff_figure(comparison: Comparison, names: Labels) -> Figure:
    figure, costs = new_figure(10, 4.5), _costs(comparison, names)
    axis = figure.subplots()
    for i, (name, cost) in enumerate(zip(names, costs, strict=True)):
        own = comparison.episodes[name]
        peaks = own.max_deviation_km[own.is_success]
        axis.scatter(
            cost,
            peaks,
            s=9,
            alpha=0.5,
            color=f"C{i}",
            linewidths=0,
            label=_label(comparison, names, name),
        )
        if len(cost):
            axis.scatter(
                cost.mean(), peaks.mean(), s=90, color=f"C{i}", edgecolors="black", zorder=3
            )
    axis.axhline(
        comparison.task.config.corridor.corridor_km,
        color="firebrick",
        linewidth=0.8,
        label="corridor",
    )
    axis.set(ylabel="peak deviation at step ends (km)", ylim=(0, None))
    _cost_scale(axis, costs)
    figure.legend(loc="outside right upper", markerscale=2.5)
    return figure


def _distribution_figure(comparison: Comparison, names: Labels) -> Figure:
    costs, labels = _costs(comparison, names), [_label(comparison, names, name) for name in names]
    if comparison.optima is not None:
        optimum = comparison.optima.costs_m_s
        costs, labels = [*costs, optimum[np.isfinite(optimum)]], [*labels, "optimum"]
    figure = new_figure(10, 1 + 0.45 * len(costs))
    axis = figure.subplots()
    for i, cost in enumerate(costs):
        spread = np.random.default_rng(0).uniform(-0.3, 0.3, len(cost))
        axis.scatter(
            cost,
            i + spread,
            s=7,
            alpha=0.5,
            color=f"C{i}" if i < len(names) else "grey",
            linewidths=0,
        )
        if len(cost):
            axis.vlines(
                np.percentile(cost, [25, 50, 75]),
                i - 0.35,
                i + 0.35,
                "black",
                linewidths=[0.7, 2, 0.7],
            )
    axis.set_yticks(range(len(costs)), labels)
    axis.set_ylim(len(costs) - 0.5, -0.5)
    _cost_scale(axis, costs)
    return figure


def _histories_figure(task: Task, histories: list[History], titles: list[str]) -> Figure:
    bands = -(-len(histories) // _PANELS_A_ROW)
    columns = -(-len(histories) // bands)
    figure = new_figure(10, 4.6 * bands)
    axes = figure.subplots(3 * bands, columns, sharex=True, squeeze=False)
    for axis in axes.flat:
        axis.set_visible(False)
    for i, (history, title) in enumerate(zip(histories, titles, strict=True)):
        deviation, thrust, total = panel = axes[3 * (i // columns) :, i % columns][:3]
        draw_deviation(deviation, task, history, color=f"C{i}")
        draw_thrust(thrust, task, history, color=f"C{i}")
        total.plot(history.days, history.delta_v_m_s, color=f"C{i}")
        deviation.set_title(title + " (failed)" * (not history.metrics["is_success"]), fontsize=10)
        total.set(xlabel="days", ylim=(0, 1.05 * max(1e-3, history.delta_v_m_s[-1])))
        total.tick_params(labelbottom=True)
        thrust.set_ylim(bottom=0)
        for axis in panel:
            axis.set_visible(True)
    labels = ["deviation (km)", thrust_label(task), "delta-v (m/s)"] * bands
    for row, label in zip(axes, labels, strict=True):
        row[0].set_ylabel(label)
    return figure


def own_figures(comparison: Comparison, labels: Labels) -> dict[str, tuple[str, str, Figure]]:
    """Those of a recovery or a family, by the names of their files."""
    config, figures = comparison.task.config, {}
    if config.is_recovery:
        figures["by-distance.png"] = (
            "Fuel and success against the distance at the start",
            "Each point is the mean of the episodes in one band of distances.",
            distance_figure(comparison, labels),
        )
        figures["return-paths.png"] = (
            "The way back",
            f"This is the episode of seed {comparison.seeds[0]}, seen from above in the rotating "
            "frame. The red circle is the corridor.",
            return_paths_figure(comparison, labels),
        )
    if config.is_family:
        figures["by-orbit.png"] = (
            "Yearly cost along each family",
            "Each point is the mean of the successful episodes on one orbit.",
            family_figure(comparison, labels),
        )
    return figures


def report_figures(
    comparison: Comparison, summary: dict[str, Any], labels: Labels
) -> list[tuple[str, str, Figure]]:
    """Each with its title and its caption."""
    task, titles = comparison.task, [_wrapped(label) for label in labels.values()]
    seeds = [row["worst_episode"]["seed"] for row in summary["policies"]]
    lines = "The red line is the corridor"
    if task.config.thruster.z_th_km:
        lines += ", and the dashed line is the restart gate"
    lines += ". Each panel has its own scale of thrust and of delta-v."
    return [
        (
            "The worst episode of each policy",
            f"This is the episode with the highest score. {lines}",
            _histories_figure(
                task,
                [comparison.worst[name] for name in labels],
                [f"{title}\nseed {seed}" for title, seed in zip(titles, seeds, strict=True)],
            ),
        ),
        (
            "Cost against tracking error",
            "Each small dot is a successful episode, and the large dots are means.",
            _tradeoff_figure(comparison, labels),
        ),
        (
            "Cost distributions",
            "Bars mark the quartiles.",
            _distribution_figure(comparison, labels),
        ),
        (
            "One episode, side by side",
            f"This is the episode of seed {comparison.seeds[0]}. {lines}",
            _histories_figure(task, [comparison.histories[name] for name in labels], titles),
        ),
    ]
