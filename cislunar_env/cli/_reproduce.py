"""`cislunar reproduce`: the paper's two tables and its figures."""

from typing import Annotated

import typer

from cislunar_env._outputs import claimed_folder
from cislunar_env.cli import _options as options
from cislunar_env.cli._terminal import continuable, print_json, print_table, progress_bars, remark
from cislunar_env.evaluation.store import Store
from cislunar_env.evaluation.workers import open_workers
from cislunar_env.studies.paper import CASES, ORBITS, paper_table, reproduce_paper


def reproduce(
    starts: Annotated[int, typer.Option(min=1, max=100_000, help="For each weight's mean.")] = 200,
    out: options.OutFolder = None,
    workers: options.WorkerCount = None,
    as_json: options.AsJson = False,
) -> None:
    """Recompute the tables and figures of Nunes, Brás and Batista (ECC 2026), beside theirs."""
    with (
        claimed_folder(out, "reproduce", ["reproduce", starts]) as claim,
        continuable(claim),
        open_workers(options.worker_count(workers)) as pool,
        progress_bars() as bars,
    ):
        bar, folder = bars.add_task("reproducing", total=len(CASES)), claim.path
        rows = reproduce_paper(folder, starts, pool, Store(claim.work), lambda: bars.advance(bar))
    if as_json:
        print_json(rows)
    else:
        for orbit in ORBITS:
            print_table(paper_table(orbit, rows))
    remark(f"Wrote tables.json and four figures in {folder}", as_json)
