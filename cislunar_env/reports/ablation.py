"""The ablation as one table and one picture."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cislunar_env.reports.plots import literal, new_figure, plain_log_scale, png
from cislunar_env.reports.tables import Table, as_markdown, with_interval

_RUN_COLOUR, _LINE_COLOUR = "#0072b2", "#555555"


def _row_names(results: dict[str, Any]) -> list[str]:
    """The names of all rows, taken from the task that has the most."""
    rows = max((task["rows"] for task in results["tasks"]), key=len)
    return [row["name"] for row in rows]


def _cells(task: dict[str, Any], name: str) -> list[str]:
    row = next((row for row in task["rows"] if row["name"] == name), None)
    if row is None:
        return ["-", "-"]
    success_rate = np.mean([run["success_rate"] for run in row["runs"]])
    return [with_interval(row["ranking_score_m_s"], ".2f"), f"{100 * success_rate:.1f}"]


def ablation_table(results: dict[str, Any]) -> Table:
    tasks = results["tasks"]
    header = ["PPO with"]
    header += [heading for task in tasks for heading in (f"Score on {task['name']}", "Success %")]
    rows = [
        [name, *(cell for task in tasks for cell in _cells(task, name))]
        for name in _row_names(results)
    ]
    note = (
        f"A score is the interquartile mean of {len(tasks[0]['rows'][0]['runs'])} training seeds, "
        f"in m/s, with a 95% interval across them. Each agent flew {results['episodes']:,} "
        "episodes, and the success rate is over all of those. As in a ranking, no score counts for "
        "more than the charge for failure."
    )
    return Table("What each training aid is worth", header, rows, note)


def _draw_task(axis: Any, task: dict[str, Any], names: list[str]) -> None:
    for row in task["rows"]:
        y, scores = names.index(row["name"]), [run["ranking_score_m_s"] for run in row["runs"]]
        axis.plot(scores, [y] * len(scores), "o", color=_RUN_COLOUR, alpha=0.5, label="one run")
        mean = {"color": "black", "markersize": 16, "label": "interquartile mean"}
        axis.plot(row["ranking_score_m_s"]["value"], y, "|", **mean)
    for value, style, label in (
        (task["floquet_lqr"]["ranking_score_m_s"], "--", "floquet-lqr"),
        (task["failure_charge_m_s"], ":", "the charge for a failure"),
    ):
        axis.axvline(value, color=_LINE_COLOUR, linestyle=style, linewidth=1, label=label)
    plain_log_scale(axis)
    axis.set(title=literal(task["name"]), xlabel="score, m/s (lower is better)")


def ablation_figure(results: dict[str, Any]) -> Figure:
    tasks, names = results["tasks"], _row_names(results)
    figure = new_figure(2.2 + 3 * max(len(tasks), 2), 3.8)
    (axes,) = figure.subplots(1, len(tasks), sharey=True, squeeze=False)
    for axis, task in zip(axes, tasks, strict=True):
        _draw_task(axis, task, names)
    axes[0].set_yticks(range(len(names)), names)
    axes[0].set_ylim(len(names) - 0.5, -0.5)
    handles, labels = axes[0].get_legend_handles_labels()
    distinct = dict(zip(labels, handles, strict=True))
    figure.legend(distinct.values(), distinct, loc="outside lower center", ncols=4, frameon=False)
    return figure


def ablation_files(results: dict[str, Any]) -> dict[str, str | bytes]:
    return {
        "ablation.md": as_markdown(ablation_table(results)),
        "ablation.png": png(ablation_figure(results)),
    }
