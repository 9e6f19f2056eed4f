"""`cislunar verify`."""

from pathlib import Path
from typing import Annotated

import typer

from cislunar_env.cli import _options as options
from cislunar_env.cli._terminal import print_json, print_table
from cislunar_env.evaluation.workers import open_workers
from cislunar_env.reports.suite_tables import verification_table
from cislunar_env.suite import protocol, verification

FORMAT_VERSION = 1


def verify(
    folder: Annotated[Path, typer.Argument(help="Name a folder that `cislunar suite` wrote.")],
    load: Annotated[
        str | None,
        typer.Option(
            metavar="MODULE:FUNCTION",
            help="Load the policies of an algorithm that is no recipe with this function, which "
            "takes a run's folder.",
        ),
    ] = None,
    episodes: Annotated[
        int, typer.Option(min=2, max=100_000, help="Fly each policy on so many episodes.")
    ] = protocol.TEST_EPISODES,
    workers: options.WorkerCount = None,
    as_json: options.AsJson = False,
) -> None:
    """Check a suite's results, by flying its last policies again on fresh episodes.

    The exit status is 1 if any score is worse than chance can explain.
    """
    with open_workers(options.worker_count(workers)) as pool:
        found = verification.verify(folder, load, episodes, pool)
    if as_json:
        print_json({"format_version": FORMAT_VERSION, **found})
    else:
        print_table(verification_table(found))
    if not all(row["holds"] for row in found["rows"]):
        raise typer.Exit(1)
