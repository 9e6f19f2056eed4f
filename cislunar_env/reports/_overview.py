"""The leaderboard in one picture."""

import itertools
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from cislunar_env.control import TRACKS
from cislunar_env.reports.episode_sets import on_shared_episodes
from cislunar_env.reports.findings import agent_against_rival, best_of_each_track, verdict
from cislunar_env.reports.plots import literal, new_figure, plain_log_scale

Summaries = dict[str, dict[str, Any]]
_COLOURS = dict(zip(TRACKS, ("#009e73", "#0072b2", "#d55e00"), strict=True))
_LINES = dict(zip(TRACKS, (0.3, 0.0, -0.3), strict=True))  # of the tracks, within a task's band
_CLASSICAL, _LEARNED, _GREY = "s", "o", "#555555"


def _point(axis: Any, estimate: dict[str, Any], y: float, scale: float = 1.0, **style: Any) -> None:
    value, low, high = (
        scale * (estimate[k] or estimate["value"]) for k in ("value", "low", "high")
    )
    axis.plot([low, high], [y, y], color=style["color"], linewidth=1.5)
    axis.plot(value, y, linestyle="", markersize=6, **style)


def _draw_scores(axis: Any, summaries: Summaries) -> None:
    """The best of each track is filled and named, in a margin on the left."""
    for band, summary in enumerate(summaries.values()):
        if "shared" in summary:  # the least possible cost is known only on those episodes
            summary = on_shared_episodes(summary)
        best = best_of_each_track(summary)
        for row in reversed(summary["policies"]):
            if not (row["times_limit"] and row["success_rate"]["value"]):
                continue
            track, y = row["track"], band + _LINES[row["track"]]
            style = {
                "color": _COLOURS[track],
                "marker": _CLASSICAL if row["classical"] else _LEARNED,
            }
            if row is not best[track]:
                axis.plot(row["times_limit"]["value"], y, markersize=5, fillstyle="none", **style)
                continue
            axis.plot(row["times_limit"]["value"], y, markersize=6, **style)
            name = {"color": _COLOURS[track], "fontsize": 8, "ha": "right", "va": "center"}
            axis.annotate(literal(row["name"]), (1, y), (-4, 0), textcoords="offset points", **name)
    plain_log_scale(axis)
    widest = max(axis.get_xlim()[1], 2)
    axis.set_xlim(widest**-0.3, widest)
    axis.set_xticks([tick for tick in (1, 2, 5, 10, 20, 50, 100) if tick <= widest])
    axis.set_xticks([], minor=True)
    axis.axvline(1, color="black", linewidth=0.8)
    axis.set(
        xlabel="score over the least possible cost (lower is better)",
        title="The best of each track",
    )


def _draw_margins(axis: Any, summaries: Summaries) -> None:
    """The agent's paired difference from the best policy that is not learned."""
    for y, summary in enumerate(summaries.values()):
        pair, rival = agent_against_rival(summary)
        scale = 100 / rival["score_m_s"]["value"]
        _point(axis, pair["difference_m_s"], y - 0.1, scale, color=_COLOURS["model"], marker="o")
        place = {"xycoords": ("axes fraction", "data"), "fontsize": 8, "color": _GREY}
        axis.annotate(
            f"{verdict(pair)} against {literal(rival['name'])}", (0.03, y + 0.33), **place
        )
    axis.axvline(0, color="black", linewidth=0.8)
    axis.margins(x=0.12)
    axis.set(xlabel="paired difference in score, %", title="pretrained minus best classical")


def _legend(figure: Figure) -> None:
    handles = [Line2D([], [], color=_COLOURS[t], linewidth=5, label=f"{t} track") for t in TRACKS]
    for marker, label in ((_LEARNED, "learned"), (_CLASSICAL, "classical")):
        handles.append(Line2D([], [], color=_GREY, marker=marker, linestyle="", label=label))
    figure.legend(handles=handles, loc="outside lower center", ncols=5, frameon=False, fontsize=9)


def overview_figure(summaries: Summaries) -> Figure:
    figure = new_figure(8.2, 1.5 + 0.55 * len(summaries))
    scores, margins = axes = figure.subplots(1, 2, sharey=True, width_ratios=[5, 3])
    _draw_scores(scores, summaries)
    _draw_margins(margins, summaries)
    _legend(figure)
    for axis, y in itertools.product(axes, range(0, len(summaries), 2)):
        axis.axhspan(y - 0.5, y + 0.5, color="#f0f2f5", zorder=0)
    scores.set_yticks(range(len(summaries)), summaries)
    scores.set_ylim(len(summaries) - 0.5, -0.5)
    return figure
