"""The results of `cislunar suite` as figures: learning curves, and performance profiles."""

import io
import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from cislunar_env._arrays import Array
from cislunar_env.reports.plots import literal, new_figure, png
from cislunar_env.reports.suite_tables import Algorithm, Results, contenders, runs_on

# Okabe and Ito's, and then some of Tol's, which most colour-blind readers can tell apart.
_COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7f7f7f"),
    *("#332288", "#999933", "#882255", "#44aa99", "#a65628"),
)
_BASELINE_STYLES = "--", ":"
_COLUMNS = 3
_CURVE_SAMPLES = 40


def _styles(results: Results) -> dict[str, dict[str, Any]]:
    """By label. Beside a user's own lines, the published ones are thin."""
    published = dict.fromkeys(f"{own['name']} (published)" for own in results["references"])
    labels = [*dict.fromkeys(own["name"] for own in results["algorithms"]), *published]
    return {
        label: {"color": _COLOURS[i % len(_COLOURS)], "linewidth": 1 if label in published else 2}
        for i, label in enumerate(labels)
    }


def _median_and_range(runs: list[dict[str, Any]]) -> tuple[Array, Array]:
    """The steps at which every run has a curve, and the least, median and greatest score there."""
    curves = [[point for point in run["curve"] if point["steps"] > 0] for run in runs]
    if not (curves := [curve for curve in curves if curve]):
        return np.empty(0), np.empty((3, 0))
    first = max(curve[0]["steps"] for curve in curves)
    steps = np.unique([p["steps"] for curve in curves for p in curve if p["steps"] >= first])
    steps = steps[:: -math.ceil(len(steps) / _CURVE_SAMPLES)][::-1]
    scores_m_s = [
        np.interp(steps, [p["steps"] for p in curve], [p["score_m_s"] for p in curve])
        for curve in curves
    ]
    return steps, np.quantile(scores_m_s, [0, 0.5, 1], axis=0)


def _draw_curve(axis: Any, runs: list[dict[str, Any]], label: str, style: dict[str, Any]) -> None:
    steps, (least, median, greatest) = _median_and_range(runs)
    axis.plot(
        steps,
        median,
        label=literal(label),
        marker="o",
        markersize=3,
        markevery=slice(-1, None),
        **style,
    )
    axis.fill_between(steps, least, greatest, color=style["color"], alpha=0.12, linewidth=0)


def _draw_task(axis: Any, results: Results, task: dict[str, Any]) -> None:
    styles = _styles(results)
    lines: list[tuple[str, Algorithm]] = [(own["name"], own) for own in results["algorithms"]]
    lines += [(f"{own['name']} (published)", own) for own in results["references"]]
    for label, algorithm in lines:
        _draw_curve(axis, runs_on(algorithm, task["name"]), label, styles[label])
    levels = task["curve"]["baselines"].items()
    for (name, own), dashes in zip(levels, _BASELINE_STYLES, strict=True):
        axis.axhline(own["score_m_s"], color="black", linestyle=dashes, linewidth=1, label=name)
    axis.set(title=literal(task["name"]), xscale="log", yscale="log")
    axis.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.yaxis.set_major_formatter(FormatStrFormatter("%g"))
    for scale in (axis.xaxis, axis.yaxis):
        scale.set_minor_formatter(NullFormatter())


def _legend(figure: Figure, axis: Any) -> None:
    handles, labels = axis.get_legend_handles_labels()
    distinct = dict(zip(labels, handles, strict=True))
    figure.legend(distinct.values(), distinct, loc="outside right upper", frameon=False)


def curves_figure(results: Results) -> Figure:
    """The median of the training seeds, and their whole range. A dot ends each budget's line."""
    tasks = results["tasks"]
    columns, rows = min(len(tasks), _COLUMNS), math.ceil(len(tasks) / _COLUMNS)
    figure = new_figure(3 + 3.2 * columns, 0.8 + 2.7 * rows)
    axes = [figure.add_subplot(rows, columns, place + 1) for place in range(len(tasks))]
    for axis, task in zip(axes, tasks, strict=True):
        _draw_task(axis, results, task)
    figure.supxlabel("environment steps", size="medium")
    figure.supylabel("score, m/s (lower is better)", size="medium")
    _legend(figure, axes[0])
    return figure


def profiles_figure(results: Results) -> Figure:
    """For each efficiency, the share of all runs that exceed it."""
    figure, styles = new_figure(8, 3.8), _styles(results)
    axis = figure.subplots()
    for label, algorithm in contenders(results).items():
        values = np.sort([run["efficiency"] for run in algorithm["runs"]])
        shares = np.linspace(1, 0, len(values) + 1)
        axis.step([0, *values], shares, where="post", label=literal(label), **styles[label])
    axis.set(xlabel="efficiency (higher is better)", ylabel="share of runs above it")
    axis.set(title=f"After {results['steps']:,} steps", xlim=(0, max(1, axis.get_xlim()[1])))
    _legend(figure, axis)
    return figure


def figure_files(results: Results) -> dict[str, bytes]:
    """Each as a PNG to look at, and as a PDF for a paper."""
    files: dict[str, bytes] = {}
    for name, draw in (("curves", curves_figure), ("profiles", profiles_figure)):
        figure, buffer = draw(results), io.BytesIO()
        figure.savefig(buffer, format="pdf", metadata={"CreationDate": None})
        files |= {f"{name}.png": png(figure), f"{name}.pdf": buffer.getvalue()}
    return files
