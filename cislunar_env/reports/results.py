"""A comparison's files: JSON, per-episode CSV, and one self-contained HTML page."""

import base64
import csv
import io
import json
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from cislunar_env._files import write_new
from cislunar_env._settings import to_toml
from cislunar_env.evaluation.comparison import Comparison
from cislunar_env.evaluation.statistics import per_episode
from cislunar_env.evaluation.summary import FORMAT_VERSION, RESULTS_FILE
from cislunar_env.reports.plots import (
    draw_deviation,
    draw_thrust,
    literal,
    new_figure,
    png,
    thrust_label,
)
from cislunar_env.reports.tables import tables

_PANELS_A_ROW = 4


def _text_cell(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return (
        f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text[:1] in "\t\r" else text
    )


def _episodes_csv(comparison: Comparison) -> str:
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    for entrant in comparison.entrants:
        own = comparison.episodes[entrant.name]
        columns = {"seed": own.seed, "is_success": own.is_success.astype(int), **per_episode(own)}
        columns |= {"days": own.days, "solves": own.solves, "fallbacks": own.fallbacks}
        if comparison.optima is not None:
            columns["optimum_m_s"] = comparison.optima.costs_m_s
            columns["optimum_unsolved"] = comparison.optima.unsolved.astype(int)
        columns |= {"score_m_s": own.score_m_s, "interventions": own.interventions}
        columns["burns"] = columns.pop("burns")  # later releases' columns follow the first's
        if not buffer.tell():
            writer.writerow(["policy", *columns, "format_version"])
        for values in zip(*(column.tolist() for column in columns.values()), strict=True):
            cells = ["" if np.isnan(value) else value for value in values]
            writer.writerow([_text_cell(entrant.name), *cells, FORMAT_VERSION])
    return buffer.getvalue()


def _label(comparison: Comparison, name: str) -> str:
    short = name if len(name) <= 28 else f"...{name[-25:]}"
    return f"{literal(short)} ({comparison.episodes[name].is_success.mean():.1%} success)"


def _cost_scale(axis: Any, costs: list[Any]) -> None:
    """Logarithmic with plain numbers, unless some episode cost nothing."""
    if any(len(cost) for cost in costs) and all((cost > 0).all() for cost in costs):
        axis.set_xscale("log")
        axis.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.xaxis.set_major_formatter(FormatStrFormatter("%g"))
        axis.xaxis.set_minor_formatter(NullFormatter())
    axis.set_xlabel("delta-v of a successful episode (m/s)")


def _costs(comparison: Comparison, names: list[str]) -> list[Any]:
    return [(own := comparison.episodes[name]).delta_v_m_s[own.is_success] for name in names]


def _tradeoff_figure(comparison: Comparison, names: list[str]) -> Figure:
    figure, costs = new_figure(10, 4.5), _costs(comparison, names)
    axis = figure.subplots()
    for i, (name, cost) in enumerate(zip(names, costs, strict=True)):
        own = comparison.episodes[name]
        peaks = own.max_deviation_km[own.is_success]
        axis.scatter(
            cost, peaks, s=9, alpha=0.5, color=f"C{i}", linewidths=0, label=_label(comparison, name)
        )
        if len(cost):
            axis.scatter(
                cost.mean(), peaks.mean(), s=90, color=f"C{i}", edgecolors="black", zorder=3
            )
    axis.axhline(
        comparison.task.config.corridor_km, color="firebrick", linewidth=0.8, label="corridor"
    )
    axis.set(ylabel="peak deviation at step ends (km)", ylim=(0, None))
    _cost_scale(axis, costs)
    figure.legend(loc="outside right upper", markerscale=2.5)
    return figure


def _distribution_figure(comparison: Comparison, names: list[str]) -> Figure:
    costs, labels = _costs(comparison, names), [_label(comparison, name) for name in names]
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


def _histories_figure(comparison: Comparison, names: list[str]) -> Figure:
    bands = -(-len(names) // _PANELS_A_ROW)
    columns = -(-len(names) // bands)
    figure = new_figure(10, 4.6 * bands)
    axes = figure.subplots(3 * bands, columns, sharex=True, sharey="row", squeeze=False)
    histories = [comparison.histories[name] for name in names]
    for i in range(bands * columns):
        deviation, thrust, total = panel = axes[3 * (i // columns) :, i % columns][:3]
        if i >= len(names):
            for axis in panel:
                axis.set_visible(False)
            continue
        history = histories[i]
        draw_deviation(deviation, comparison.task, history, color=f"C{i}")
        draw_thrust(thrust, comparison.task, history, color=f"C{i}")
        total.plot(history.days, history.delta_v_m_s, color=f"C{i}")
        failed = "" if history.metrics["is_success"] else " (failed)"
        deviation.set_title(literal(names[i][-28:]) + failed, fontsize=10)
        total.set(
            xlabel="days", ylim=(0, 1.05 * max(1e-3, *(h.delta_v_m_s[-1] for h in histories)))
        )
        total.tick_params(labelbottom=True)
    for row, label in zip(
        axes,
        ["deviation (km)", thrust_label(comparison.task), "delta-v (m/s)"] * bands,
        strict=True,
    ):
        row[0].set_ylabel(label)
    return figure


def _html(comparison: Comparison, summary: dict[str, Any]) -> str:
    names = [row["name"] for row in summary["policies"]]
    figures = [
        (
            "Cost against tracking error",
            "One dot per successful episode; large dots are means.",
            _tradeoff_figure,
        ),
        ("Cost distributions", "Bars mark the quartiles.", _distribution_figure),
        (
            "One episode, side by side",
            f"Seed {comparison.seeds[0]}. Red is the corridor; dashed, the restart gate.",
            _histories_figure,
        ),
    ]
    source = Path(__file__).with_name("report.html").read_text(encoding="utf-8")
    return jinja2.Template(source, autoescape=True).render(
        summary=summary,
        tables=tables(summary),
        figures=[
            (title, caption, base64.b64encode(png(draw(comparison, names))).decode())
            for title, caption, draw in figures
        ],
        settings=to_toml(summary["task"]),
    )


def write_results(folder: Path, comparison: Comparison, summary: dict[str, Any]) -> None:
    write_new(folder / RESULTS_FILE, json.dumps(summary, indent=2, allow_nan=False) + "\n")
    write_new(folder / "episodes.csv", _episodes_csv(comparison))
    write_new(folder / "report.html", _html(comparison, summary))
