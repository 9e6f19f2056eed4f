"""`cislunar benchmark`."""

import contextlib
import functools
import tempfile
from pathlib import Path

from cislunar_env._errors import InputError
from cislunar_env._outputs import UNFINISHED
from cislunar_env.agents.loading import BUILTIN_POLICIES
from cislunar_env.agents.recipe import Recipe, load_recipe
from cislunar_env.agents.run import Run, create_runs, runs_in
from cislunar_env.baselines.by_name import compared_baselines
from cislunar_env.cli import _options as options
from cislunar_env.cli._brief import against_reference
from cislunar_env.cli._terminal import print_json, remark
from cislunar_env.cli.commands.compare import Details, Episodes, WithMpc, compare_and_report
from cislunar_env.cli.commands.train import (
    Seed,
    Steps,
    tensorboard_command,
    train_with_progress,
)
from cislunar_env.envs import TaskConfig, load_task
from cislunar_env.evaluation.ranking.summary import RESULTS_FILE
from cislunar_env.evaluation.store import Store
from cislunar_env.evaluation.workers import Workers, open_workers
from cislunar_env.studies.comparing import Contest

_COMPARISON = "comparison"


def _interrupted(out: Path | None, recipe: Recipe, seed: int) -> tuple[Path, list[Run]] | None:
    """The folder and the run of the same benchmark, if that stopped before it was finished."""
    for folder in [out] if out else sorted(Path("runs").glob("benchmark-*")):
        comparison = folder / _COMPARISON
        finished = (comparison / RESULTS_FILE).exists() and not (comparison / UNFINISHED).exists()
        if runs_in(folder) == [folder] and not finished:
            with contextlib.suppress(InputError), (run := Run.open(folder)).locked():
                if (run.recipe, run.seed) == (recipe, seed):
                    return folder, [run]
    return None


def _fly_ahead(baselines: list[str], task: TaskConfig, episodes: int, store: Store) -> None:
    """Fill the store with the baselines' episodes and the optima, while the agent trains."""
    contest = Contest.of(baselines, task, 0, episodes)
    contest.fly(contest.entrants(), Workers(), store=store)


def benchmark(
    seed: Seed = 0,
    steps: Steps = None,
    episodes: Episodes = 256,
    mpc: WithMpc = False,
    out: options.OutFolder = None,
    details: Details = False,
    as_json: options.AsJson = False,
) -> None:
    """Train PPO on the task halo, and then compare it with the baselines.

    It takes about a minute. If it is interrupted, the same command continues it.
    """
    recipe = load_recipe("ppo", **({"total_steps": steps} if steps else {}))
    earlier = _interrupted(out, recipe, seed)
    folder, runs = earlier or create_runs(recipe, [seed], out, prefix="benchmark-")
    remark(f"Training in {folder}")
    task = runs[0].task
    baselines = [*compared_baselines(load_task(task)), *["mpc"] * mpc]
    # A bare folder name such as "ppo" would be read as the policy of that name.
    agent = f"./{folder}" if str(folder) in BUILTIN_POLICIES else str(folder)
    with tempfile.TemporaryDirectory() as scratch:
        store = Store(Path(scratch))
        with open_workers(2) as pool:  # it starts one process for the one job
            ahead = pool.submit(functools.partial(_fly_ahead, baselines, task, episodes, store))
            train_with_progress(folder, runs, 1)
            ahead.result()
        contest = Contest.of([*baselines, agent], task, 0, episodes)
        finding = functools.partial(against_reference, agent=agent)
        summary = compare_and_report(
            contest, folder / _COMPARISON, as_json, 1, store=store, details=details, finding=finding
        )
    if as_json:
        print_json(summary)
    remark(f"Learning curves:  {tensorboard_command(folder)}", as_json)
