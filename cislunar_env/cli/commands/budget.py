"""`cislunar budget`."""

from typing import Annotated

import typer

from cislunar_env._files import write_atomically
from cislunar_env._manifest import ROLES
from cislunar_env._outputs import claimed_folder
from cislunar_env.budget import tables
from cislunar_env.budget.flights import Flights
from cislunar_env.budget.study import EPISODES, Budget, trades_of
from cislunar_env.cli import _options as options
from cislunar_env.cli._terminal import continuable, print_json, print_table, progress_bars, remark
from cislunar_env.evaluation.store import Store
from cislunar_env.evaluation.workers import open_workers
from cislunar_env.studies.comparing import Contest


def budget(
    policy: Annotated[
        str | None,
        typer.Argument(
            help="Name any policy that `compare` takes. The default is lqg, or x-axis-crossing "
            "where missions fly that.",
            show_default=False,
        ),
    ] = None,
    task: Annotated[str, typer.Option(help=options.TASK_HELP)] = ROLES.operational,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=A,B,C",
            help="Also fly the mission with each of these values of a setting. You can give two "
            "settings, for every combination.",
        ),
    ] = None,
    retune: Annotated[
        bool, typer.Option("--retune", help="Tune the controller again for each of those values.")
    ] = False,
    safe_side_km: Annotated[
        float | None,
        typer.Option(
            min=0,
            help="Also fly mpc so far on the side from which a loss of control leads away from "
            "the Moon, and report what that costs.",
        ),
    ] = None,
    episodes: Annotated[
        int,
        typer.Option(
            min=1,
            max=1_000_000,
            help="Fly so many missions. A 99th percentile needs 368 successes.",
        ),
    ] = EPISODES,
    seed: options.SeedNumber = 0,
    settings: options.TaskChanges = None,
    out: options.OutFolder = None,
    resume: options.Resume = False,
    workers: options.WorkerCount = None,
    scheduler: options.Scheduler = None,
    as_json: options.AsJson = False,
) -> None:
    """Write a mission's budget on one page: fuel, trades, outages, eclipses and margins.

    If it is interrupted, the same command continues it.

    Example: `cislunar budget --task mine.toml --vary navigation_position_km=0.5,1,2`
    """
    from cislunar_env.budget.page import budget_files  # matplotlib is slow to import

    contest = Contest.of(["coast"], task, seed, episodes, options.parse_settings(settings))
    trades = trades_of(contest.task, options.parse_variations(vary))
    study = Budget(policy, contest.task, contest.seeds, trades, retune, safe_side_km)
    name = f"budget-{contest.task.config.name}"
    with claimed_folder(out, name, ["budget", study.identity()]) as claim, continuable(claim):
        with (
            open_workers(options.worker_count(workers), scheduler) as pool,
            progress_bars() as bars,
        ):
            bar = bars.add_task("flying", total=study.job_count)
            flights = Flights(
                pool, Store(claim.work / "flights", resume), lambda: bars.advance(bar)
            )
            results = study.run(flights, claim.work)
        tunings = {path.name: path.read_text("utf-8") for path in claim.work.glob("*.toml")}
        for file, text in (tunings | budget_files(contest.task, results)).items():
            write_atomically(claim.path / file, text)
    if as_json:
        print_json(results.summary)
    else:
        for table in tables.console_tables(results.summary):
            print_table(table)
        for line in (tables.headline(results.summary), *tables.findings(results.summary)):
            remark(line, as_json)
    remark(f"Wrote budget.html, budget.json and episodes.csv in {claim.path}", as_json)
