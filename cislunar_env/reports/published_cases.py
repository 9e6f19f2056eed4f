"""Our figures beside those that others have published."""

from typing import Any

from matplotlib.figure import Figure

from cislunar_env.reports.plots import new_figure, plain_log_scale
from cislunar_env.reports.tables import Table, with_interval

Rows = list[dict[str, Any]]
_FUEL, _DEVIATION = "delta_v_m_s_per_year", "mean_deviation_km"
# By the first word of a policy's name: its label, colour and marker.
_STYLES = {
    "published": ("their LQR, flown here", "black", "s"),
    "mpc": ("our MPC, at three prices of distance", "#0072b2", "o"),
    "tracking": ("our agent", "#d55e00", "D"),
}


def _number(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)


def zhang_wang_tables(rows: Rows) -> list[Table]:
    theirs, ours = [], []
    for row in rows:
        means = [with_interval(row["intervals"][key], ".3f") for key in (_FUEL, _DEVIATION)]
        success = f"{100 * row['success_rate']:.1f}"
        if published := row.get("published"):
            gap = row[_FUEL] and row[_FUEL] / published[_FUEL] - 1
            fuel = [means[0], f"{published[_FUEL]:g}", _number(gap, "+.1%")]
            deviation = [means[1], _number(published[_DEVIATION], "g")]
            theirs.append([row["orbit"], *fuel, *deviation, success])
        else:
            less = [with_interval(gap, "+.3f") for gap in row["less_published_lqr"].values()]
            ours.append(
                [row["orbit"], row["policy"], means[0], less[0], means[1], less[1], success]
            )
    note = f"Means of {rows[0]['episodes']} episodes of two years, with 95% intervals."
    return [
        Table(
            "The LQR of Zhang and Wang (2022)",
            ["orbit", "m/s a year", "theirs", "gap", "mean deviation km", "theirs", "success %"],
            theirs,
            note,
        ),
        Table(
            "Our controllers in the same episodes",
            [
                "orbit",
                "policy",
                "m/s a year",
                "minus LQR",
                "mean deviation km",
                "minus LQR",
                "success %",
            ],
            ours,
            f"On the first {min(row['episodes'] for row in rows)} of those episodes. The "
            "differences from their LQR are paired by seed.",
        ),
    ]


def zhang_wang_figure(rows: Rows) -> Figure:
    """Yearly cost against mean deviation, on each orbit that our controllers fly."""
    orbits = list(dict.fromkeys(row["orbit"] for row in rows if "published" not in row))
    figure = new_figure(10, 3.4)
    axes = figure.subplots(1, len(orbits), sharex=True, sharey=True, squeeze=False)[0]
    for axis, orbit in zip(axes, orbits, strict=True):
        own = [row for row in rows if row["orbit"] == orbit and row[_FUEL] is not None]
        for word, (label, colour, marker) in _STYLES.items():
            chosen = [row for row in own if row["policy"].startswith(word)]
            points = [[row[key] for row in chosen] for key in (_DEVIATION, _FUEL)]
            axis.plot(*points, color=colour, marker=marker, label=label)
        for published in (row["published"] for row in own if "published" in row):
            if published[_DEVIATION]:
                point = published[_DEVIATION], published[_FUEL]
                axis.plot(*point, "k+", markersize=11, label="as they publish it")
        axis.set_title(orbit, fontsize=10)
        axis.grid(alpha=0.3)
        plain_log_scale(axis)
        lost = [row for row in rows if row["orbit"] == orbit and row["success_rate"] < 1]
        notes = [f"{row['policy']}:\n{row['success_rate']:.0%} success" for row in lost]
        axis.text(0.97, 0.5, "\n".join(notes), transform=axis.transAxes, ha="right", fontsize=8)
    axes[0].set(ylabel="delta-v a year (m/s)", ylim=(0, None))
    axes[len(axes) // 2].set_xlabel("mean deviation (km)")
    legend = axes[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=4, frameon=False)
    return figure


def vega_table(rows: Rows) -> Table:
    columns = {
        "m/s, summed over the axes": ("delta_v_summed_m_s", ".3f"),
        "theirs": ("published_m_s", ".3f"),
        "m/s, as a length": ("delta_v_m_s", ".3f"),
        "farthest km": ("max_position_km", ".0f"),
        "fastest km a day": ("max_velocity_km_day", ".0f"),
        "success": ("success_rate", ".0%"),
        "safe side": ("safe_side_share", ".0%"),
    }
    cells = [
        [row["policy"], *(format(row[k], style) for k, style in columns.values())] for row in rows
    ]
    note = (
        "The bounds are 1,000 km and 1,000 km a day. The last column is the share of steps from "
        "which an outage would lead away from the Moon. Their controller spends fuel to ensure "
        "that, and of ours only the second does."
    )
    return Table("The case of Vega and others (2024)", ["policy", *columns], cells, note)
