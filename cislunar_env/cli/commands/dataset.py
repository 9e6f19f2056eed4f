"""`cislunar dataset`."""

from pathlib import Path
from typing import Annotated

import typer

from cislunar_env._errors import InputError
from cislunar_env._manifest import ROLES
from cislunar_env.agents.loading import trained_task
from cislunar_env.cli import _options as options
from cislunar_env.cli._terminal import print_json, progress_bars, remark
from cislunar_env.envs import load_task
from cislunar_env.envs.loading import in_split, trains_by_default
from cislunar_env.evaluation.seeds import MAX_TRAINING_SEED, training_seeds
from cislunar_env.evaluation.workers import open_workers
from cislunar_env.studies.dataset import EXPERT, USUAL_NOISE, Dataset


def dataset(
    policy: Annotated[str, typer.Argument(help="Name any policy that `compare` takes.")],
    task: Annotated[
        str | None,
        typer.Option(help=f"{options.TASK_HELP} The default is the agent's own, or else halo."),
    ] = None,
    episodes: Annotated[
        int, typer.Option(min=1, max=1_000_000, help="Fly so many episodes.")
    ] = 256,
    kind: Annotated[
        str,
        typer.Option(
            metavar="expert|noisy|mixed",
            help="Add noise to the actions of no episode, of all, or of every second one.",
        ),
    ] = EXPERT,
    noise: Annotated[
        float | None,
        typer.Option(
            min=0,
            max=10,
            help=f"Give that noise's standard deviation. The default is {USUAL_NOISE}.",
        ),
    ] = None,
    seed: Annotated[
        int,
        typer.Option(
            min=0,
            max=MAX_TRAINING_SEED,
            help="Take the training episodes of this seed. They are never test episodes.",
        ),
    ] = 0,
    settings: options.TaskChanges = None,
    dataset_id: Annotated[
        str | None,
        typer.Option("--id", help="Name it. The default is cislunar/TASK/POLICY-KIND-v0."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            help="Write under this folder, and not under Minari's own. To load from it, set "
            "MINARI_DATASETS_PATH to it."
        ),
    ] = None,
    workers: options.WorkerCount = None,
    scheduler: options.Scheduler = None,
    as_json: options.AsJson = False,
) -> None:
    """Write a policy's episodes as a Minari dataset, for offline learning.

    It needs the extra `minari`.

    Example: `cislunar dataset mpc --task halo-ops --kind mixed --episodes 512`
    """
    if noise is not None and kind == EXPERT:
        raise InputError("--noise has no effect on expert data: add --kind noisy or --kind mixed")
    loaded = load_task(
        task or trained_task(policy) or ROLES.default, **options.parse_settings(settings)
    )
    if trains_by_default(loaded):  # which suits a dataset, so it needs no warning
        loaded = in_split(loaded, "train")
    seeds = range(first := training_seeds(seed), first + episodes)
    wanted = Dataset(policy, loaded, seeds, kind, USUAL_NOISE if noise is None else noise)
    with open_workers(options.worker_count(workers), scheduler) as pool, progress_bars() as bars:
        bar = bars.add_task("collecting", total=episodes)
        facts = wanted.write(
            dataset_id or wanted.usual_id, out, pool, lambda n: bars.advance(bar, n)
        )
    if as_json:
        print_json(facts)
    remark(
        f"Wrote {facts['id']} in {facts['path']}: {facts['steps']:,} steps, with a mean return of "
        f"{facts['mean_return']:.3f} at {facts['success_rate']:.1%} success",
        as_json,
    )
