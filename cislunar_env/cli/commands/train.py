"""`cislunar train`."""

import contextlib
import re
import shlex
import sys
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated

import typer

from cislunar_env._errors import InputError
from cislunar_env.agents.algorithms import ALGORITHMS
from cislunar_env.agents.dispatch import train_runs
from cislunar_env.agents.gradient.fine_tuning import with_start
from cislunar_env.agents.loading import BUILTIN_POLICIES
from cislunar_env.agents.recipe import load_recipe
from cislunar_env.agents.run import Run, create_runs, resumed_runs
from cislunar_env.cli import _options as options
from cislunar_env.cli._terminal import print_json, print_table, progress_bars, remark
from cislunar_env.evaluation.seeds import MAX_TRAINING_SEED
from cislunar_env.evaluation.workers import ClusterError, open_workers
from cislunar_env.reports.tables import training_table

_MAX_RUNS = 1000
Seed = Annotated[int, typer.Option(min=0, max=MAX_TRAINING_SEED, help="Train with this seed.")]
Steps = Annotated[
    int | None,
    typer.Option(min=1, help="Train for so many steps, in place of the recipe's number."),
]


def _parse_seeds(text: str, first: int) -> Sequence[int]:
    seeds: Sequence[int] = []
    if match := re.fullmatch(r"(\d{1,10})(?:-(\d{1,10}))?", text.strip()):
        seeds = (
            range(int(match[1]), int(match[2]) + 1)
            if match[2]
            else range(first, first + int(match[1]))
        )
    elif re.fullmatch(r"[\d, ]+", text):
        seeds = sorted({int(seed) for seed in re.findall(r"\d+", text)})
    if not 1 <= len(seeds) <= _MAX_RUNS or seeds[-1] > MAX_TRAINING_SEED:
        raise InputError(
            f"--seeds takes a count (5), a range (0-4) or a list (0,1,2), of at most {_MAX_RUNS} "
            f"seeds below 2^32, got {text!r}"
        )
    return seeds


@contextlib.contextmanager
def _showing_progress(runs: Sequence[Run]) -> Iterator[None]:
    """Progress is read from the checkpoints, so it works wherever the runs train."""
    stop = threading.Event()
    with progress_bars() as bars:
        ids = [bars.add_task(f"training seed {run.seed}", total=run.recipe.rounds) for run in runs]

        def follow() -> None:
            while True:
                last = stop.wait(1)
                for run, bar in zip(runs, ids, strict=True):
                    with contextlib.suppress(InputError):
                        bars.update(bar, completed=run.progress().rounds_done)
                if last:
                    return

        follower = threading.Thread(target=follow, daemon=True)
        follower.start()
        try:
            yield
        finally:
            stop.set()
            follower.join()


def train_with_progress(
    folder: Path, runs: Sequence[Run], workers: int | None, scheduler: str | None = None
) -> None:
    count = min(options.worker_count(workers), len(runs))
    resume = f"Continue with: cislunar train --resume {shlex.quote(str(folder))}"
    try:
        with open_workers(count, scheduler) as pool, _showing_progress(runs):
            train_runs(runs, pool)
    except KeyboardInterrupt:
        remark(f"Interrupted. {resume}")
        raise
    except ClusterError as error:
        raise ClusterError(f"{error}. {resume}") from None


def tensorboard_command(folder: Path) -> str:
    """With the path of this environment's own tensorboard, which may not be on PATH."""
    program = Path(sys.executable).with_name("tensorboard")
    if program.is_relative_to(Path.cwd()):
        program = program.relative_to(Path.cwd())
    return shlex.join(
        [str(program) if program.exists() else "tensorboard", "--logdir", str(folder)]
    )


def _report(folder: Path, runs: Sequence[Run], as_json: bool) -> None:
    rows = [
        {
            "run": str(run.folder),
            "seed": run.seed,
            "method": run.recipe.method,
            "best_step": (progress := run.progress()).best_steps,
            "validation_score_m_s": progress.best_score_m_s,
            "validation_success_rate": progress.best_success_rate,
            "validation_delta_v_m_s": progress.best_delta_v_m_s,
        }
        for run in runs
    ]
    if as_json:
        return print_json(rows)
    print_table(training_table(rows))
    name = f"./{folder}" if str(folder) in BUILTIN_POLICIES else str(folder)
    remark(f"On unseen seeds:  cislunar compare {shlex.quote(name)} floquet-lqr", False)
    remark(f"Learning curves:  {tensorboard_command(folder)}", False)


def train(
    recipe: Annotated[
        str | None,
        typer.Argument(
            help=f"Name the recipe: {', '.join(ALGORITHMS)}, ppo-kalman, fine-tune, the name "
            "of a shipped agent such as ppo-halo-ops, or a TOML file. The default is ppo.",
            show_default=False,
        ),
    ] = None,
    task: Annotated[
        str | None, typer.Option(help=f"{options.TASK_HELP} The default is the recipe's task.")
    ] = None,
    seed: Seed = 0,
    seeds: Annotated[
        str | None,
        typer.Option(
            help="Train several seeds in parallel. Give a count (5), a range (0-4) or a list (0,2)."
        ),
    ] = None,
    steps: Steps = None,
    residual_on: Annotated[
        str | None, typer.Option(metavar="BASELINE", help="Learn a correction to this baseline.")
    ] = None,
    imitate: Annotated[
        str | None,
        typer.Option(metavar="BASELINE", help="Start by imitating this baseline, such as mpc."),
    ] = None,
    start_from: Annotated[
        str | None,
        typer.Option(
            metavar="AGENT",
            help="Fine-tune this agent: pretrained, a run folder or a weight file. The recipe is "
            "then fine-tune, unless you name another.",
        ),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="Change a setting of the recipe. You can repeat this option.",
        ),
    ] = None,
    resume: Annotated[
        Path | None, typer.Option(metavar="RUN", help="Continue this run from its last checkpoint.")
    ] = None,
    out: options.OutFolder = None,
    workers: options.WorkerCount = None,
    scheduler: options.Scheduler = None,
    as_json: options.AsJson = False,
) -> None:
    """Train an agent, with Stable-Baselines3 or by gradients, and save it as a run folder.

    Example: `cislunar train ppo --seeds 5 --set env.shaping=0`
    """
    if resume is not None:
        if any((recipe, task, seed, seeds, steps, residual_on, imitate, start_from, settings, out)):
            raise InputError("--resume continues a run as it was set up: drop the other settings")
        folder, runs = resume, resumed_runs(resume)
    else:
        overrides = options.parse_settings(settings)
        given = {"task": task, "total_steps": steps, "start_from": start_from}
        overrides |= {key: value for key, value in given.items() if value}
        for table, key, value in (
            ("design", "residual_on", residual_on),
            ("imitation", "teacher", imitate),
        ):
            if value:
                overrides[table] = {**overrides.get(table, {}), key: value}
        chosen = _parse_seeds(seeds, seed) if seeds else [seed]
        usual = "fine-tune" if start_from else "ppo"
        loaded, start = with_start(load_recipe(recipe or usual, **overrides))
        folder, runs = create_runs(loaded, chosen, out, start=start)
    remark(f"Training in {folder}")
    train_with_progress(folder, runs, workers, scheduler)
    _report(folder, runs, as_json)
