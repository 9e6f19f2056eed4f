"""`cislunar reproduce`: published results, computed again."""

import json
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import typer

from cislunar_env._errors import unknown
from cislunar_env._files import write_atomically
from cislunar_env._outputs import Claim, claimed_folder
from cislunar_env.cli import _options as options
from cislunar_env.cli._terminal import continuable, print_json, print_table, progress_bars, remark
from cislunar_env.evaluation.store import Store
from cislunar_env.evaluation.workers import Workers, open_workers
from cislunar_env.reports.tables import Table
from cislunar_env.studies import paper, vega, zhang_wang

FORMAT_VERSION = 1  # of study.json
OnDone = Callable[[], None]


class _Reproduced(NamedTuple):
    rows: list[dict[str, Any]]
    tables: list[Table]
    files: str  # what was written, for the reader


def _write_rows(claim: Claim, study: str, rows: list[dict[str, Any]]) -> None:
    contents = {"format_version": FORMAT_VERSION, "study": study, "rows": rows}
    write_atomically(claim.path / "study.json", json.dumps(contents, indent=2) + "\n")


def _paper(claim: Claim, starts: int, pool: Workers, on_done: OnDone) -> _Reproduced:
    rows = paper.reproduce_paper(claim.path, starts, pool, Store(claim.work), on_done)
    tables = [paper.paper_table(orbit, rows) for orbit in paper.ORBITS]
    tables.append(paper.fitted_clock_table(rows))
    return _Reproduced(rows, tables, "tables.json and four figures")


def _zhang_wang(claim: Claim, starts: int, pool: Workers, on_done: OnDone) -> _Reproduced:
    from cislunar_env.reports import published_cases as report  # matplotlib is slow to import
    from cislunar_env.reports.plots import png

    rows = zhang_wang.zhang_wang_rows(range(starts), pool, Store(claim.work), on_done)
    _write_rows(claim, "zhang-wang", rows)
    write_atomically(claim.path / "zhang-wang.png", png(report.zhang_wang_figure(rows)))
    return _Reproduced(rows, report.zhang_wang_tables(rows), "study.json and zhang-wang.png")


def _vega(claim: Claim, starts: int, pool: Workers, on_done: OnDone) -> _Reproduced:
    from cislunar_env.reports.published_cases import vega_table

    rows = vega.vega_rows(pool, on_done)
    _write_rows(claim, "vega", rows)
    return _Reproduced(rows, [vega_table(rows)], "study.json")


# Each study's work, its count of jobs and its usual count of starts.
_STUDIES = {
    "paper": (_paper, len(paper.CASES), 200),
    "zhang-wang": (_zhang_wang, len(zhang_wang.planned_rollouts()), 48),
    "vega": (_vega, len(vega.POLICIES), 1),
}


def reproduce(
    study: Annotated[
        str,
        typer.Option(
            help="Choose `paper` for Nunes, Brás and Batista (ECC 2026), `zhang-wang` for "
            "Zhang and Wang (2022), or `vega` for Vega and others (2024)."
        ),
    ] = "paper",
    starts: Annotated[
        int | None,
        typer.Option(
            "--starts",
            "--episodes",
            min=1,
            max=100_000,
            help="Take each mean over so many episodes. The default is 200, or 48 for zhang-wang.",
        ),
    ] = None,
    out: options.OutFolder = None,
    workers: options.WorkerCount = None,
    as_json: options.AsJson = False,
) -> None:
    """Compute a published study's results again, and print ours beside theirs."""
    if (study := study.lower()) not in _STUDIES:
        raise unknown("study", study, _STUDIES)
    work, jobs, usual_starts = _STUDIES[study]
    name, starts = "reproduce" if study == "paper" else study, starts or usual_starts
    with (
        claimed_folder(out, name, [name, starts]) as claim,
        continuable(claim),
        open_workers(options.worker_count(workers)) as pool,
        progress_bars() as bars,
    ):
        bar = bars.add_task("reproducing", total=jobs)
        done = work(claim, starts, pool, lambda: bars.advance(bar))
    if as_json:
        print_json(done.rows)
    else:
        for table in done.tables:
            print_table(table)
    remark(f"Wrote {done.files} in {claim.path}", as_json)
