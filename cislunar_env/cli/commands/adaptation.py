"""`cislunar adaptation`."""

import json
from typing import Annotated

import typer

from cislunar_env._files import write_atomically
from cislunar_env._manifest import ROLES
from cislunar_env._outputs import claimed_folder
from cislunar_env.cli import _options as options
from cislunar_env.cli._terminal import continuable, print_json, print_table, progress_bars, remark
from cislunar_env.evaluation.store import Store
from cislunar_env.evaluation.workers import open_workers
from cislunar_env.studies.adaptation import Adaptation
from cislunar_env.studies.comparing import Contest

_USUAL_POLICIES = "mpc", "pretrained"
_MOST_EPISODES = 100_000


def adaptation(
    policies: Annotated[
        list[str] | None,
        typer.Argument(
            help="Name any policies that `compare` takes. The default is mpc and pretrained.",
            show_default=False,
        ),
    ] = None,
    task: Annotated[str, typer.Option(help=options.TASK_HELP)] = ROLES.uncertain,
    episodes: Annotated[
        int, typer.Option(min=1, max=_MOST_EPISODES, help="Fly so many episodes for the table.")
    ] = 256,
    sweep_episodes: Annotated[
        int, typer.Option(min=1, max=_MOST_EPISODES, help="Fly so many for each point of a curve.")
    ] = 32,
    seed: options.SeedNumber = 0,
    settings: options.TaskChanges = None,
    out: options.OutFolder = None,
    resume: options.Resume = False,
    workers: options.WorkerCount = None,
    scheduler: options.Scheduler = None,
    as_json: options.AsJson = False,
) -> None:
    """Set policies beside an MPC that is told the sizes which each episode draws.

    It also draws their fuel against each size, out to twice its range. If it is interrupted, the
    same command continues it.

    Example: `cislunar adaptation mpc lqg pretrained`
    """
    from cislunar_env.reports.plots import png  # matplotlib is slow to import
    from cislunar_env.studies.adaptation_report import adaptation_figure, adaptation_table

    changes = options.parse_settings(settings)
    contest = Contest.of(policies or _USUAL_POLICIES, task, seed, episodes, changes)
    study, job = (
        Adaptation(contest, sweep_episodes),
        ["adaptation", contest.identity(), sweep_episodes],
    )
    with claimed_folder(out, "adaptation", job) as claim, continuable(claim):
        with (
            open_workers(options.worker_count(workers), scheduler) as pool,
            progress_bars() as bars,
        ):
            bar = bars.add_task("flying", total=study.job_count)
            results = study.run(
                pool, Store(claim.work / "flights", resume), lambda: bars.advance(bar)
            )
        write_atomically(claim.path / "adaptation.json", json.dumps(results, indent=2))
        write_atomically(claim.path / "adaptation.png", png(adaptation_figure(results)))
    if as_json:
        print_json(results)
    else:
        print_table(adaptation_table(results))
    remark(f"Wrote adaptation.json and adaptation.png in {claim.path}", as_json)
