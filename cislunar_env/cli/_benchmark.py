"""`cislunar benchmark`."""

from cislunar_env.agents.loading import BUILTIN_POLICIES
from cislunar_env.agents.recipe import load_recipe
from cislunar_env.agents.run import create_runs
from cislunar_env.cli import _options as options
from cislunar_env.cli._compare import Episodes, WithMpc, compare_and_report
from cislunar_env.cli._terminal import print_json, remark
from cislunar_env.cli._train import (
    Seed,
    Steps,
    tensorboard_command,
    train_with_progress,
)
from cislunar_env.studies.comparing import QUICK_BASELINES, Contest

_WORKERS = 2  # each holds some 250 MB, and the whole job must fit in 1 GB


def benchmark(
    seed: Seed = 0,
    steps: Steps = None,
    episodes: Episodes = 256,
    mpc: WithMpc = False,
    out: options.OutFolder = None,
    as_json: options.AsJson = False,
) -> None:
    """Train PPO on halo, then compare it with the baselines. It takes about two minutes."""
    recipe = load_recipe("ppo", **({"total_steps": steps} if steps else {}))
    folder, runs = create_runs(recipe, [seed], out, prefix="benchmark-")
    remark(f"Training in {folder}")
    train_with_progress(folder, runs, 1)
    # A bare folder name such as "ppo" would be read as the policy of that name.
    agent = f"./{folder}" if str(folder) in BUILTIN_POLICIES else str(folder)
    names = [*QUICK_BASELINES, *["mpc"] * mpc, agent]
    contest = Contest.of(names, runs[0].task, 0, episodes)
    summary = compare_and_report(contest, folder / "comparison", as_json, _WORKERS)
    if as_json:
        print_json(summary)
    remark(f"Learning curves:  {tensorboard_command(folder)}", as_json)
