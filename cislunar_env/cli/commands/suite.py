"""`cislunar suite`."""

import json
import warnings
from typing import Annotated

import typer

from cislunar_env._errors import unknown
from cislunar_env._files import write_atomically
from cislunar_env._outputs import claimed_folder
from cislunar_env.cli import _options as options
from cislunar_env.cli._terminal import continuable, print_json, print_table, progress_bars, remark
from cislunar_env.evaluation.workers import open_workers
from cislunar_env.reports.suite_tables import suite_tables, table_files
from cislunar_env.suite import protocol
from cislunar_env.suite.references import RESULTS_FILE, Results
from cislunar_env.suite.study import Suite


def _tell_of_runs(results: Results) -> None:
    for algorithm in results["algorithms"]:
        for run in algorithm["runs"]:
            for notice in run.get("notices", []):
                warnings.warn(f"{algorithm['name']}: {notice}", stacklevel=1)
            if "error" in run:
                place = f"{algorithm['name']} on {run['task']}, with seed {run['seed']},"
                warnings.warn(
                    f"{place} crashed and counts as a failure: {run['error']}", stacklevel=1
                )


def suite(
    algorithms: Annotated[
        list[str],
        typer.Argument(
            help="Name the algorithms. Each is a built-in recipe such as ppo-plain, a recipe's "
            "file, or your own module:function.",
            show_default=False,
        ),
    ],
    task: Annotated[
        list[str] | None,
        typer.Option(
            help=f"{options.TASK_HELP} You can repeat this option. The default is "
            f"{', '.join(protocol.SUITE_TASKS)}."
        ),
    ] = None,
    steps: Annotated[
        int, typer.Option(min=1, help="Give each run a budget of so many environment steps.")
    ] = protocol.STEPS,
    seeds: Annotated[
        int, typer.Option(min=1, max=100, help="Train on each task with so many seeds.")
    ] = protocol.SEEDS,
    division: Annotated[
        str,
        typer.Option(
            metavar="plain|aided",
            help="In plain, a learner has only its observations and rewards. In aided, it also has "
            "the training aids, the wrappers and the true state.",
        ),
    ] = protocol.PLAIN,
    episodes: Annotated[
        int, typer.Option(min=1, max=100_000, help="Score each run on so many episodes.")
    ] = protocol.TEST_EPISODES,
    tuning: Annotated[
        bool,
        typer.Option(
            "--tuning", help="Use training seeds and episodes apart from those that are reported."
        ),
    ] = False,
    out: options.OutFolder = None,
    workers: options.WorkerCount = None,
    scheduler: options.Scheduler = None,
    as_json: options.AsJson = False,
) -> None:
    """Compare learning algorithms over tasks and seeds, under one budget of steps.

    It writes tables and figures with the published results beside yours. If it is interrupted, the
    same command continues it.

    Example: `cislunar suite ppo-plain mine:train --task halo --steps 100000`
    """
    from cislunar_env.reports.suite_figures import figure_files  # matplotlib is slow to import

    if division.lower() not in protocol.DIVISIONS:
        raise unknown("division", division, protocol.DIVISIONS)
    rules = protocol.Rules(steps, seeds, division.lower(), episodes, tuning)
    study = Suite.of(algorithms, task or [], rules)
    with (
        claimed_folder(out, "suite", ["suite", study.identity()]) as claim,
        continuable(claim),
        open_workers(options.worker_count(workers), scheduler) as pool,
        progress_bars() as bars,
    ):
        bar = bars.add_task("runs", total=study.run_count)
        (claim.work / "started").touch()  # the runs lie outside it, where TensorBoard finds them
        results = study.run(claim.path, pool, lambda: bars.advance(bar))
        summary = {RESULTS_FILE: json.dumps(results, indent=2, allow_nan=False) + "\n"}
        for name, contents in (summary | table_files(results) | figure_files(results)).items():
            write_atomically(claim.path / name, contents)
    _tell_of_runs(results)
    if as_json:
        print_json(results)
    else:
        for table in suite_tables(results):
            print_table(table)
    remark(
        f"Wrote suite.md, suite.tex, curves.png, profiles.png and every run in {claim.path}",
        as_json,
    )
