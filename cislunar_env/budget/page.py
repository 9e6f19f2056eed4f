"""A budget's files: its JSON, each episode in a CSV, and one self-contained page."""

import json
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cislunar_env._settings import to_toml
from cislunar_env.budget import tables
from cislunar_env.budget.study import Results
from cislunar_env.budget.tables import Summary
from cislunar_env.envs import Task
from cislunar_env.reports.pages import rendered
from cislunar_env.reports.plots import draw_deviation, literal, new_figure, png
from cislunar_env.reports.results import csv_text, episode_columns

_BLUE, _RED, _GREEN = "#0072b2", "#d55e00", "#009e73"


def _draw(axis: Any, x: list[Any], figures: list[Any], scale: float = 1.0, **style: Any) -> None:
    """Figures with their intervals. One that is missing leaves a gap."""
    keys = "value", "low", "high"
    value, low, high = scale * np.array([[own and own[k] for own in figures] for k in keys], float)
    axis.errorbar(x, value, np.abs([value - low, high - value]), marker="o", capsize=3, **style)


def _missions_figure(task: Task, results: Results) -> Figure:
    figure, episodes = new_figure(10, 3), results.episodes
    spread, first = figure.subplots(1, 2, width_ratios=[2, 3])
    spread.hist(episodes.delta_v_m_s[episodes.is_success], 30, color=_BLUE)
    if high := results.summary["p99_delta_v_m_s"]:
        spread.axvline(high["value"], color=_RED, label="99th percentile")
        spread.legend(frameon=False)
    spread.set(xlabel="delta-v for the mission (m/s)", ylabel="missions that succeed")
    draw_deviation(first, task, results.history, color=_BLUE)
    first.set(xlabel="days of the first mission, under the corridor", ylabel="deviation (km)")
    return figure


def _trades_figure(summary: Summary) -> Figure:
    figure = new_figure(10, 3)
    lines: dict[str, list[Summary]] = {}
    cost, success = figure.subplots(1, 2)
    along, *others = summary["trades"][0]["settings"]
    for trade in summary["trades"]:
        label = ", ".join(f"{key} = {trade['settings'][key]}" for key in others)
        lines.setdefault(literal(label), []).append(trade)
    for label, trades in lines.items():
        x = [literal(str(trade["settings"][along])) for trade in trades]
        _draw(cost, x, [trade["delta_v_m_s"] for trade in trades], label=label)
        _draw(success, x, [trade["success_rate"] for trade in trades], 100)
    cost.set(xlabel=literal(along), ylabel="delta-v for the mission (m/s)", ylim=(0, None))
    success.set(xlabel=literal(along), ylabel="success (%)", ylim=(-3, 103))
    if others:
        cost.legend(frameon=False)
    return figure


def _outages_figure(summary: Summary) -> Figure:
    figure, rows = new_figure(10, 3), summary["outages"]
    cost, chance = figure.subplots(1, 2, sharex=True)
    days = [row["days"] for row in rows]
    _draw(cost, days, [row["extra_delta_v_m_s"] for row in rows], color=_BLUE)
    _draw(chance, days, [row["return_rate"] for row in rows], 100, color=_BLUE)
    cost.set(xlabel="days without thrust", ylabel="extra delta-v (m/s)", xticks=days)
    chance.set(xlabel="days without thrust", ylabel="spacecraft that return (%)", ylim=(-3, 103))
    return figure


def _timeline_figure(summary: Summary) -> Figure:
    def date(text: str) -> np.datetime64:
        return np.datetime64(text[:16])

    figure, eclipses = new_figure(10, 3), summary["eclipses"]
    axis, start = figure.subplots(), date(summary["start"])
    kinds = {
        "eclipse by the Moon": (_BLUE, [event for event in eclipses if event["body"] == "moon"]),
        "eclipse by the Earth": (_RED, [event for event in eclipses if event["body"] == "earth"]),
        "the Moon hides the Earth": (_GREEN, summary["earth_occultations"]),
    }
    for label, (colour, events) in kinds.items():
        if events:
            dates, hours = (
                [date(e["start"]) for e in events],
                [e["duration_s"] / 3600 for e in events],
            )
            axis.vlines(dates, 0, hours, color=colour, linewidth=1)
            axis.plot(dates, hours, "o", color=colour, markersize=4, label=label)
    end = start + np.timedelta64(round(24 * summary["mission_days"]), "h")
    axis.set(xlim=(start, end), ylim=(0, None), ylabel="duration (hours)")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def _page(task: Task, results: Results) -> str:
    summary, sections = results.summary, []
    drawn = (
        (tables.trades_table, _trades_figure),
        (tables.outages_table, _outages_figure),
        (tables.safe_side_table, None),
        (tables.margins_table, None),
    )
    for make, draw in drawn:
        if (table := make(summary)).rows:
            sections.append((table, draw and png(draw(summary))))
    events, settings = tables.events_table(summary), dict(summary["task"])
    if ephemeris := settings.get("ephemeris"):
        settings["ephemeris"] = {key: value for key, value in ephemeris.items() if key != "nodes"}
    return rendered(
        "budget.html",
        summary=summary,
        headline=tables.headline(summary),
        findings=tables.findings(summary),
        costs=tables.costs_table(summary),
        assumptions=tables.assumptions_table(summary),
        missions=png(_missions_figure(task, results)),
        sections=sections,
        events=events,
        timeline=events.rows and png(_timeline_figure(summary)),
        settings=to_toml(settings),
    )


def budget_files(task: Task, results: Results) -> dict[str, str]:
    columns = {results.summary["policy"]: episode_columns(task.config, results.episodes)}
    return {
        "budget.json": json.dumps(results.summary, indent=2, allow_nan=False) + "\n",
        "episodes.csv": csv_text(columns),
        "budget.html": _page(task, results),
    }
