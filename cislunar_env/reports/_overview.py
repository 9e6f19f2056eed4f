"""The leaderboard in one picture."""

import itertools
from typing import Any

from matplotlib.figure import Figure

from cislunar_env.reports.plots import literal, new_figure, plain_log_scale

Summaries = dict[str, dict[str, Any]]
# Warm for agents, and cool for classical control. `coast` always fails, and is left out.
_STYLES = {
    "pretrained": ("#d55e00", "o"),
    "pretrained-halo-ops": ("#e69f00", "o"),
    "gains-halo": ("#cc79a7", "o"),
    "ppo": ("#8c510a", "o"),
    "mpc": ("#0072b2", "s"),
    "x-axis-crossing": ("#009e73", "X"),
    "lqg": ("#56b4e9", "D"),
    "tuned-lqr": ("#5e4fa2", "v"),
    "floquet-lqr": ("#333333", "^"),
    "lqr": ("#aaaaaa", "^"),
}


def _point(axis: Any, estimate: dict[str, Any], y: float, scale: float = 1.0, **style: Any) -> None:
    value, low, high = (
        scale * (estimate[k] or estimate["value"]) for k in ("value", "low", "high")
    )
    axis.plot([low, high], [y, y], color=style["color"], linewidth=1.5)
    axis.plot(value, y, linestyle="", markersize=6, **style)


def _draw_scores(axis: Any, summaries: Summaries) -> None:
    styles, spare = dict(_STYLES), itertools.cycle(["#e7298a", "#66a61e", "#000000", "#a6761d"])
    for y, summary in enumerate(summaries.values()):
        rows = [row for row in summary["policies"] if row["name"] != "coast" and row["times_limit"]]
        for place, row in enumerate(rows):
            if row["name"] not in styles:
                styles[row["name"]] = next(spare), "*"
            (colour, marker), offset = styles[row["name"]], 0.7 * ((place + 0.5) / len(rows) - 0.5)
            label = literal(row["name"])
            _point(axis, row["times_limit"], y + offset, color=colour, marker=marker, label=label)
    plain_log_scale(axis)
    axis.axvline(1, color="black", linewidth=0.8)
    axis.set(xlabel="score over the limit (lower is better)", title="All policies")
    handles = dict(zip(*axis.get_legend_handles_labels()[::-1], strict=True))
    order = [label for label in map(literal, styles) if label in handles]
    axis.figure.legend(
        map(handles.get, order), order, loc="outside lower center", ncols=4, frameon=False
    )


def _draw_margins(axis: Any, summaries: Summaries) -> None:
    """The agent's paired difference from the best policy that is not learned."""
    for y, summary in enumerate(summaries.values()):
        rival = next(row for row in summary["policies"] if row["classical"])
        wanted = {"pretrained", rival["name"]}
        pair = next(p for p in summary["pairs"] if {p["first"], p["second"]} == wanted)
        scale = (100 if pair["first"] == "pretrained" else -100) / rival["score_m_s"]["value"]
        _point(axis, pair["difference_m_s"], y, scale, color=_STYLES["pretrained"][0], marker="o")
        place = {"xycoords": ("axes fraction", "data"), "fontsize": 8, "color": "#555555"}
        axis.annotate(f"against {rival['name']}", (0.03, y + 0.36), **place)
    axis.axvline(0, color="black", linewidth=0.8)
    axis.margins(x=0.12)
    axis.set(xlabel="paired difference in score, %", title="Agent minus best baseline")


def overview_figure(summaries: Summaries) -> Figure:
    figure = new_figure(7.6, 2.0 + 0.45 * len(summaries))
    scores, margins = axes = figure.subplots(1, 2, sharey=True, width_ratios=[5, 3])
    _draw_scores(scores, summaries)
    _draw_margins(margins, summaries)
    for axis, y in itertools.product(axes, range(0, len(summaries), 2)):
        axis.axhspan(y - 0.5, y + 0.5, color="#f0f2f5", zorder=0)
    scores.set_yticks(range(len(summaries)), summaries)
    scores.set_ylim(len(summaries) - 0.5, -0.5)
    return figure
