"""`cislunar tune`."""

import shlex
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Annotated

import typer

from cislunar_env._errors import InputError
from cislunar_env._files import write_new
from cislunar_env._manifest import ROLES
from cislunar_env._outputs import Claim, claimed_file, claimed_folder
from cislunar_env._settings import to_toml
from cislunar_env.baselines.by_name import TUNABLE, read_tuning, tunable
from cislunar_env.baselines.tuning import BEST_SO_FAR
from cislunar_env.baselines.tuning import tune as search
from cislunar_env.cli import _options as options
from cislunar_env.cli._terminal import continuable, print_json, progress_bars, remark
from cislunar_env.envs import load_task
from cislunar_env.envs.loading import in_split
from cislunar_env.evaluation.tuning.evolution import EPISODES, GENERATIONS, REQUIRED_SUCCESS
from cislunar_env.evaluation.workers import open_workers


def tune(
    task: Annotated[str, typer.Option(help=options.TASK_HELP)] = ROLES.default,
    policy: Annotated[str, typer.Option(help=f"Tune one of {', '.join(TUNABLE)}.")] = "tuned-lqr",
    generations: Annotated[
        int,
        typer.Option(
            min=1,
            help="Search for so many generations. For mpc, this limits the sweeps over its "
            "settings.",
        ),
    ] = GENERATIONS,
    episodes: Annotated[
        int,
        typer.Option(
            min=1, max=10_000, help="Evaluate each candidate on so many episodes at first."
        ),
    ] = EPISODES,
    start: Annotated[
        Path | None, typer.Option(metavar="TOML", help="Search near this earlier tuning.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(help="Write the settings to this new TOML file. By default it goes in runs/."),
    ] = None,
    workers: options.WorkerCount = None,
    scheduler: options.Scheduler = None,
    as_json: options.AsJson = False,
) -> None:
    """Tune a baseline's settings for a task, and save them in a file that `compare` takes.

    If it is interrupted, the same command continues it.
    """
    searched = tunable(policy)
    loaded, earlier = in_split(load_task(task), "train"), read_tuning(start) if start else None
    if not isinstance(earlier, searched.tuning | None):
        raise InputError(
            f"the tuning to start from is for another policy than {policy}: give --start "
            f"a tuning of {policy}"
        )
    job = [
        "tune",
        loaded.config.plain(),
        policy,
        generations,
        episodes,
        earlier and earlier.plain(),
    ]
    file_name = f"{policy}.toml"
    claiming: AbstractContextManager[Claim]
    if out is None:
        claiming = claimed_folder(None, f"tune-{loaded.config.name}", job)
    else:
        claiming = claimed_file(out if out.suffix.lower() == ".toml" else out / file_name, job)
    with claiming as claim, continuable(claim, f"`compare` takes its {BEST_SO_FAR}."):
        count = options.worker_count(workers)
        with open_workers(count, scheduler) as pool, progress_bars() as bars:
            bar = bars.add_task("tuning", total=generations)
            given = loaded, searched, generations, episodes, earlier
            tuning = search(*given, lambda: bars.advance(bar), claim.work, pool)
        out = claim.path if out else claim.path / file_name
        write_new(out, text := to_toml(tuning.plain()))
    if as_json:
        print_json(tuning.plain())
    else:
        print(text)
    if (tuning.tuning_success_rate or 0) < REQUIRED_SUCCESS:
        remark(f"warning: the best setting succeeds in under {REQUIRED_SUCCESS:.0%} of episodes")
    remark(f"Use it with: {shlex.join(['cislunar', 'compare', str(out), '--task', task])}", as_json)
