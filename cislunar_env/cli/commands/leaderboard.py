"""`cislunar leaderboard`."""

import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from cislunar_env.cli import _options as options
from cislunar_env.cli._terminal import fail_if_any, print_json, print_table, progress_bars, remark
from cislunar_env.evaluation.workers import open_workers
from cislunar_env.studies.leaderboard import EPISODES, LEADER_EPISODES, Leaderboard, published_seed


def leaderboard(
    policies: Annotated[
        list[str] | None,
        typer.Argument(
            help="Add your own policies, named as `compare` takes them.", show_default=False
        ),
    ] = None,
    task: Annotated[
        list[str] | None,
        typer.Option(help="Evaluate only this built-in task. You can repeat this option."),
    ] = None,
    episodes: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=1_000_000,
            help=f"Evaluate each policy on so many episodes. The default is {EPISODES:,}.",
        ),
    ] = None,
    leader_episodes: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=1_000_000,
            help="Evaluate the leading policies of each task on so many episodes in all. The "
            f"default is {LEADER_EPISODES:,}, unless you give --episodes.",
        ),
    ] = None,
    seed: Annotated[
        str,
        typer.Option(
            metavar="N|random|published",
            help="Start from this seed. The word `random` draws a fresh seed and records it. "
            "The word `published` gives the seeds of the manual's leaderboard.",
        ),
    ] = "0",
    trials: Annotated[
        bool,
        typer.Option(
            help="Add the tables on robustness, on single faults and on the safety filter."
        ),
    ] = True,
    out: Annotated[
        Path | None,
        typer.Option(
            help="Write in this folder, which is new or holds an earlier leaderboard. By "
            "default it goes in runs/."
        ),
    ] = None,
    resume: options.Resume = False,
    workers: options.WorkerCount = None,
    scheduler: options.Scheduler = None,
    as_json: options.AsJson = False,
) -> None:
    """Rank every shipped policy on every task, and write the manual's leaderboard.

    It takes over an hour on two cores. Run it again to continue, or to add a policy or a task.
    """
    from cislunar_env.reports.leaderboard import console_tables  # matplotlib is slow to import

    first_seed = published_seed() if seed.lower() == "published" else options.parse_seed(seed)
    longest = leader_episodes or episodes or LEADER_EPISODES
    board = Leaderboard.of(
        policies or [], task or [], first_seed, episodes or EPISODES, out, longest
    )
    remark(f"Flying in {board.folder}")
    ids: dict[str, Any] = {}
    try:
        with (
            open_workers(options.worker_count(workers), scheduler) as pool,
            progress_bars() as bars,
        ):

            def advance(name: str, done: int, total: int) -> None:
                if name not in ids:
                    ids[name] = bars.add_task(name)
                bars.update(ids[name], completed=done, total=total)

            results = board.run(pool, trials, advance, resume)
    except KeyboardInterrupt:
        remark(
            f"Interrupted. To continue, run it again with --out {shlex.quote(str(board.folder))}"
        )
        raise
    if as_json:
        print_json(results)
    else:
        for table in console_tables(results):
            print_table(table)
    remark(f"Wrote leaderboard.md, its pictures and each task's report in {board.folder}", as_json)
    fail_if_any(
        f"on {name}, {error}"
        for name, summary in results["tasks"].items()
        for error in summary["errors"].values()
    )
