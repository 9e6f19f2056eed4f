"""`cislunar speed`."""

from typing import Annotated

import typer

from cislunar_env._errors import unknown
from cislunar_env.cli import _options as options
from cislunar_env.cli._terminal import print_json, print_table, remark
from cislunar_env.reports.tables import Table
from cislunar_env.speed import MEASURES, Measured, hardware

FORMAT_VERSION = 1


def _cells(row: Measured) -> list[str]:
    target = f"{'at most' if row.at_most else 'at least'} {row.target:g}"
    if row.value is None:
        return [row.measure, "skipped", target, "-", row.detail]
    value = f"{row.value:,.0f}" if row.value >= 100 else f"{row.value:.3g}"
    return [row.measure, f"{value} {row.unit}", target, "yes" if row.met else "NO", row.detail]


def speed(
    only: Annotated[
        list[str] | None,
        typer.Option(help=f"Measure just these: {', '.join(MEASURES)}. Repeatable."),
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Time the simulator against its peers, interleaved in one run. Use an idle machine."""
    for name in only or []:
        if name not in MEASURES:
            raise unknown("measure", name, MEASURES)
    rows: list[Measured] = []
    for name in only or MEASURES:
        remark(f"measuring {name}")  # no progress bar: its thread would show in the measurements
        rows += MEASURES[name]()
    machine = hardware()
    if as_json:
        results = [row._asdict() | {"met": row.met} for row in rows]
        print_json({"format_version": FORMAT_VERSION, "hardware": machine, "results": results})
    else:
        title = "{processor}, {cores} cores, {system}, Python {python}".format(**machine)
        note = "Each ratio is the median over rounds in which the two sides take turns."
        header = ["measure", "result", "target", "met", "detail"]
        print_table(Table(title, header, [_cells(row) for row in rows], note))
