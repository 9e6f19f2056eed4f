"""`cislunar ablate`."""

from typing import Annotated

import typer

from cislunar_env._outputs import claimed_folder
from cislunar_env.cli import _options as options
from cislunar_env.cli._terminal import continuable, print_json, print_table, progress_bars, remark
from cislunar_env.envs import load_task
from cislunar_env.evaluation.workers import open_workers
from cislunar_env.studies.ablation import TASKS, Ablation


def ablate(
    task: Annotated[
        list[str] | None,
        typer.Option(
            help=f"{options.TASK_HELP} You can repeat this option. The default is "
            f"{' and '.join(TASKS)}."
        ),
    ] = None,
    seeds: Annotated[
        int, typer.Option(min=1, max=100, help="Train each variant with so many seeds.")
    ] = 5,
    steps: Annotated[
        int, typer.Option(min=1, help="Train each run for so many steps.")
    ] = 3_000_000,
    episodes: Annotated[
        int, typer.Option(min=1, max=100_000, help="Evaluate each agent on so many episodes.")
    ] = 500,
    out: options.OutFolder = None,
    workers: options.WorkerCount = None,
    as_json: options.AsJson = False,
) -> None:
    """Measure what each training aid is worth to PPO, by leaving out one at a time.

    It writes a table and a picture, in about half an hour on two cores.
    If it is interrupted, the same command continues it.
    """
    from cislunar_env.reports.ablation import ablation_table  # matplotlib is slow to import

    study = Ablation(list(dict.fromkeys(task or TASKS)), seeds, steps, episodes)
    settings = [load_task(source).config.plain() for source in study.tasks]
    with (
        claimed_folder(out, "ablation", ["ablate", settings, seeds, steps, episodes]) as claim,
        continuable(claim),
        open_workers(options.worker_count(workers)) as pool,
        progress_bars() as bars,
    ):
        bar = bars.add_task("tasks", total=len(study.tasks))
        results = study.run(claim, pool, lambda: bars.advance(bar))
    if as_json:
        print_json(results)
    else:
        print_table(ablation_table(results))
    remark(f"Wrote ablation.md, ablation.png and every run in {claim.path}", as_json)
