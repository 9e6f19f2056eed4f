"""`cislunar tune`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from cislunar_env._files import new_folder, require_new, write_new
from cislunar_env._settings import to_toml
from cislunar_env.baselines.tuning import tune_lqr
from cislunar_env.cli import _options as options
from cislunar_env.cli._terminal import print_json, progress_bars, remark
from cislunar_env.envs import load_task
from cislunar_env.evaluation.search import EPISODES, GENERATIONS, REQUIRED_SUCCESS


def tune(
    task: Annotated[str, typer.Option(help=options.TASK_HELP)] = "halo",
    generations: Annotated[int, typer.Option(min=1, help="Of the search.")] = GENERATIONS,
    episodes: Annotated[
        int, typer.Option(min=1, max=10_000, help="For each candidate.")
    ] = EPISODES,
    kalman_filter: Annotated[
        bool, typer.Option("--kalman-filter", help="Tune lqg: the LQR on a filter's estimate.")
    ] = False,
    out: Annotated[
        Path | None, typer.Option(help="A new TOML file. By default, one in runs/.")
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Tune the LQR's weights and restart threshold for a task. `compare` takes the saved file."""
    loaded = load_task(task)
    if out is not None:
        require_new(out := out if out.suffix.lower() == ".toml" else out / "tuned-lqr.toml")
    with progress_bars() as bars:
        bar = bars.add_task("tuning", total=generations)
        tuning = tune_lqr(loaded, generations, episodes, kalman_filter, lambda: bars.advance(bar))
    out = out or new_folder(None, f"tune-{loaded.config.name}") / "tuned-lqr.toml"
    write_new(out, text := to_toml(tuning.plain()))
    if as_json:
        print_json(tuning.plain())
    else:
        print(text)
    if (tuning.tuning_success_rate or 0) < REQUIRED_SUCCESS:
        remark(f"warning: the best setting succeeds in under {REQUIRED_SUCCESS:.0%} of episodes")
    remark(f"Use it with: {shlex.join(['cislunar', 'compare', str(out), '--task', task])}", as_json)
