"""The results of `cislunar adaptation`, as a table and a figure."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from cislunar_env.envs.settings.ranges import is_logarithmic
from cislunar_env.reports.plots import literal, new_figure
from cislunar_env.reports.tables import Table, with_interval
from cislunar_env.studies.adaptation import TOLD

Results = dict[str, Any]


def adaptation_table(results: Results) -> Table:
    rows = [
        [
            row["name"],
            with_interval(row["score_m_s"], ".3f"),
            "1" if row["name"] == TOLD else with_interval(row["over_told"], ".3f"),
            with_interval(row["success_rate"], ".1f", 100),
            with_interval(row["delta_v_m_s"], ".3f"),
        ]
        for row in results["policies"]
    ]
    header = ["policy", "score m/s", f"over {TOLD}", "success %", "delta-v m/s"]
    note = (
        f"The {TOLD} knows each episode's draw, but for the thruster's strength. It is a "
        "yardstick, and no fair rival. Brackets are 95% intervals, and a ratio is paired by seed."
    )
    return Table(f"{results['task']['name']}: {results['episodes']} episodes", header, rows, note)


def _series(sweep: dict[str, Any], name: str, key: str) -> Any:
    figures = [point["policies"][name][key] for point in sweep["points"]]
    return np.array([figure["value"] if figure else np.nan for figure in figures])


def _draw_sweep(fuel: Any, success: Any, sweep: dict[str, Any]) -> None:
    values = [point["value"] for point in sweep["points"]]
    for name in sweep["points"][0]["policies"]:
        style = {"color": "black", "linestyle": "--"} if name == TOLD else {"marker": "."}
        fuel.plot(values, _series(sweep, name, "delta_v_m_s"), label=literal(name), **style)
        success.plot(values, 100 * _series(sweep, name, "success_rate"), **style)
    for axis in (fuel, success):
        axis.axvspan(*sweep["range"], color="0.92", zorder=0)
    success.set(xlabel=sweep["key"], ylim=(-5, 105))
    if is_logarithmic(sweep["key"], sweep["range"][0]):
        success.set_xscale("log")
        success.minorticks_off()
    success.set_xticks(values[::3], [f"{value:.3g}" for value in values[::3]], size="small")


def adaptation_figure(results: Results) -> Figure:
    """A column for each size, with the others at their medians. The task's own range is shaded."""
    sweeps = results["sweeps"]
    figure = new_figure(2 + 2.1 * len(sweeps), 4.6)
    fuel, success = figure.subplots(
        2, len(sweeps), sharex="col", sharey="row", squeeze=False, height_ratios=(3, 1)
    )
    for column, sweep in enumerate(sweeps):
        _draw_sweep(fuel[column], success[column], sweep)
    fuel[0].set(ylabel="delta-v of successes, m/s", yscale="log")
    fuel[0].yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    fuel[0].yaxis.set_major_formatter(FormatStrFormatter("%g"))
    fuel[0].yaxis.set_minor_formatter(NullFormatter())
    success[0].set(ylabel="success, %")
    handles, labels = fuel[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=4, frameon=False)
    return figure
