"""`cislunar compare`."""

import dataclasses
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from cislunar_env._outputs import claimed_folder
from cislunar_env.agents.loading import BUILTIN_POLICIES
from cislunar_env.cli import _options as options
from cislunar_env.cli._brief import WIDTH, brief_tables
from cislunar_env.cli._terminal import (
    continuable,
    fail_if_any,
    print_json,
    print_table,
    progress_bars,
    remark,
)
from cislunar_env.evaluation.store import Store
from cislunar_env.evaluation.workers import open_workers
from cislunar_env.reports.findings import headline
from cislunar_env.reports.tables import tables
from cislunar_env.studies.comparing import Contest

Episodes = Annotated[
    int, typer.Option(min=1, max=1_000_000, help="Evaluate each policy on so many episodes.")
]
WithMpc = Annotated[bool, typer.Option("--mpc", help="Add the policy mpc, which is slow.")]
Details = Annotated[
    bool,
    typer.Option(
        "--details", help="Print every table, as `show` does, in place of the brief ranking."
    ),
]


def _print(summary: dict[str, Any], details: bool, finding: str) -> None:
    if details:
        for table in tables(summary):
            print_table(table)
    else:
        for table in brief_tables(summary):
            print_table(table, WIDTH)
    for line in textwrap.wrap(finding, WIDTH, break_on_hyphens=False, break_long_words=False):
        remark(line, as_json=False)


def compare_and_report(
    contest: Contest,
    out: Path | None,
    as_json: bool,
    workers: int | None,
    scheduler: str | None = None,
    optimum: bool = True,
    resume: bool = False,
    store: Store | None = None,
    details: bool = False,
    finding: Callable[[dict[str, Any]], str] = headline,
) -> dict[str, Any]:
    """Run a comparison, write its folder, and print its `finding` unless the caller wants JSON.

    Finished parts are kept in that folder, unless the caller has a `store` for them.
    """
    from cislunar_env.reports.results import write_results  # matplotlib is slow to import

    entrants = contest.entrants()
    own_code = not all(entrant.fingerprint for entrant in entrants.values())
    advice = "Add --resume if your own policy has not changed." * own_code
    name, job = f"compare-{contest.task.config.name}", ["compare", contest.identity()]
    with (
        claimed_folder(out, name, job, first_seed=contest.seeds[0]) as claim,
        continuable(claim, advice),
    ):
        first_seed, folder = claim.notes["first_seed"], claim.path
        seeds = range(first_seed, first_seed + len(contest.seeds))
        contest = dataclasses.replace(contest, seeds=seeds)
        with (
            open_workers(options.worker_count(workers), scheduler) as pool,
            progress_bars() as bars,
        ):
            bar = bars.add_task("comparing", total=None)
            comparison = contest.fly(
                entrants,
                pool,
                optimum,
                lambda done, total: bars.update(bar, completed=done, total=total),
                store or Store(claim.work / "flights", resume),
            )
        summary = contest.summary(comparison)
        write_results(folder, comparison, summary)
    if not as_json:
        _print(summary, details, finding(summary))
    remark(f"Wrote report.html, with all the details, and its data in {folder}", as_json)
    return summary


def compare(
    policies: Annotated[
        list[str] | None,
        typer.Argument(
            help="Name the policies to rank. Each is a run folder, a weight file, a file from "
            f"`tune`, your own module:callable, or one of {', '.join(BUILTIN_POLICIES)}. "
            "The default is the quick baselines and the shipped agents.",
            show_default=False,
        ),
    ] = None,
    task: Annotated[
        str | None,
        typer.Option(
            help=f"{options.TASK_HELP} The default is the task of the first run, or else halo."
        ),
    ] = None,
    episodes: Episodes = 256,
    seed: options.FirstSeed = "0",
    settings: options.TaskChanges = None,
    mpc: WithMpc = False,
    safety_filter: Annotated[
        bool, typer.Option("--safety-filter", help="Put every policy behind the safety filter.")
    ] = False,
    optimum: Annotated[
        bool,
        typer.Option(
            help="Compute the least possible cost, and show each score as a multiple of it."
        ),
    ] = True,
    out: options.OutFolder = None,
    resume: options.Resume = False,
    workers: options.WorkerCount = None,
    scheduler: options.Scheduler = None,
    details: Details = False,
    as_json: options.AsJson = False,
) -> None:
    """Rank policies on the same episodes, and write a report.

    If it is interrupted, the same command continues it.

    Example: `cislunar compare floquet-lqr pretrained --task halo-ops --set thrust_scale=0.9`
    """
    first_seed, overrides = options.parse_seed(seed), options.parse_settings(settings)
    contest = Contest.of(policies or [], task, first_seed, episodes, overrides, ["mpc"] * mpc)
    contest = dataclasses.replace(contest, safety_filter=safety_filter)
    summary = compare_and_report(
        contest, out, as_json, workers, scheduler, optimum, resume, details=details
    )
    if as_json:
        print_json(summary)
    fail_if_any(summary["errors"].values())
