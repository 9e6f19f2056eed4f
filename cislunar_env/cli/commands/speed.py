"""`cislunar speed`."""

import math
from typing import Annotated

import typer

from cislunar_env._errors import unknown
from cislunar_env.cli import _options as options
from cislunar_env.cli._terminal import print_json, print_table, remark
from cislunar_env.reports.tables import Table
from cislunar_env.speed import MEASURES, Measured, hardware

FORMAT_VERSION = 1


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _cells(row: Measured) -> list[str]:
    if row.value is None:
        return [row.measure, "skipped", "-", row.detail]
    spread = " to ".join(map(_number, row.spread or ())) or "-"
    return [row.measure, f"{_number(row.value)} {row.unit}", spread, row.detail]


def _plain(row: Measured) -> dict[str, object]:
    """JSON has no infinity, which stands for a goal that was never reached."""
    value, *spread = (v if v != math.inf else None for v in (row.value, *(row.spread or ())))
    return row._asdict() | {"value": value, "spread": spread or None, "met": row.met}


def speed(
    only: Annotated[
        list[str] | None,
        typer.Option(
            help=f"Take only one of the measures {', '.join(MEASURES)}. You can repeat this option."
        ),
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Time the simulator and the trainers against other software.

    It takes about a quarter of an hour, and needs an idle machine.
    """
    for name in only or []:
        if name not in MEASURES:
            raise unknown("measure", name, MEASURES)
    rows: list[Measured] = []
    waiting = list(only or MEASURES)
    try:
        while waiting:
            remark(f"measuring {waiting[0]}")  # a progress bar's thread would show in the timings
            rows += MEASURES[waiting[0]]()
            del waiting[0]
    finally:
        _print(rows, as_json)
        if waiting:
            remark("Stopped. For the rest: cislunar speed --only " + " --only ".join(waiting))


def _print(rows: list[Measured], as_json: bool) -> None:
    machine = hardware()
    if as_json:
        results = [_plain(row) for row in rows]
        print_json({"format_version": FORMAT_VERSION, "hardware": machine, "results": results})
    else:
        title = "{processor}, {cores} cores, {system}, Python {python}".format(**machine)
        note = (
            "Each ratio is the median over rounds in which the two sides take turns. The spread "
            "runs from the 10th to the 90th percentile."
        )
        header = ["measure", "result", "spread", "detail"]
        print_table(Table(title, header, [_cells(row) for row in rows], note))
