"""`cislunar compare`."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

import cloudpickle
import typer

from cislunar_env._errors import InputError
from cislunar_env._files import new_folder, require_new
from cislunar_env.agents._agent import Agent
from cislunar_env.agents._loading import BUILTIN_POLICIES, load_policy
from cislunar_env.agents._run import Run, run_folders
from cislunar_env.cli import _options as options
from cislunar_env.cli._terminal import print_json, print_table, progress_bars, remark
from cislunar_env.envs import Task, load_task
from cislunar_env.envs._config import ERROR_SETTINGS, TRAINING_AIDS
from cislunar_env.envs._task import builtin_relative, without_aids
from cislunar_env.evaluation._comparison import Entrant, run_comparison, summarise
from cislunar_env.evaluation._optimum import has_optimum
from cislunar_env.evaluation._seeds import REPORTING_LIMIT
from cislunar_env.evaluation._tables import tables
from cislunar_env.evaluation._workers import open_workers

REFERENCE = "floquet-lqr"
QUICK_BASELINES = ["coast", "lqr", REFERENCE, "tuned-lqr"]
Episodes = Annotated[int, typer.Option(min=1, max=1_000_000, help="Episodes for each policy.")]
WithMpc = Annotated[bool, typer.Option("--mpc", help="Include mpc, which is slow.")]


def _is_folder(name: str) -> bool:
    return bool(name) and name not in BUILTIN_POLICIES and Path(name).is_dir()


def _expanded(name: str) -> list[str]:
    """A folder of several runs stands for each of them."""
    folders = run_folders(Path(name)) if _is_folder(name) else [Path(name)]
    return [name] if folders == [Path(name)] else [str(folder) for folder in folders]


def _default_policies(task: Task) -> list[str]:
    relative = builtin_relative(task)
    return QUICK_BASELINES + ["ppo"] * (relative == "halo") + ["pretrained"] * bool(relative)


def _as_policies_know_it(task: Task, nominal: Task) -> Task:
    """Policies are not told of overridden errors, just as a trained agent would not be."""
    expected = {key: getattr(nominal.config, key) for key in ERROR_SETTINGS}
    unaware = load_task(task, **expected)
    return unaware if unaware.observation_parts == task.observation_parts else task


def _entrant(name: str, task: Task) -> Entrant:
    policy = load_policy(name, task)
    module = sys.modules.get(name.partition(":")[0]) if ":" in name else None
    if module and Path(module.__file__ or "/").parent == Path.cwd():
        cloudpickle.register_pickle_by_value(module)  # a cluster's workers lack the user's file
    method = str(getattr(policy, "method", "user's policy"))
    if not isinstance(policy, Agent):
        return Entrant(name, policy, method)
    weights = policy.weights
    recipe = json.dumps([weights.recipe.plain(), weights.task], sort_keys=True)
    return Entrant(name, policy, method, recipe, weights.seed)


def compare_and_report(
    names: list[str],
    nominal: Task,
    seeds: range,
    out: Path | None,
    as_json: bool,
    workers: int | None,
    scheduler: str | None = None,
    overrides: dict[str, Any] | None = None,
    optimum: bool = True,
) -> dict[str, Any]:
    """Run a comparison, write its folder, and print its tables unless the caller wants JSON."""
    from cislunar_env.evaluation._report import write_results  # matplotlib is slow to import

    if out is not None:
        require_new(out)
    task = without_aids(load_task(nominal, **overrides or {}))
    known = _as_policies_know_it(task, nominal)
    entrants = {name: _entrant(name, known) for name in names}
    reference = entrants.get(REFERENCE) or _entrant(REFERENCE, known)
    with open_workers(options.worker_count(workers), scheduler) as pool, progress_bars() as bars:
        bar = bars.add_task("comparing", total=None)
        comparison = run_comparison(
            task,
            list(entrants.values()),
            reference,
            seeds,
            optimum and has_optimum(task),
            pool,
            lambda done, total: bars.update(bar, completed=done, total=total),
        )
    usual = nominal.config.plain()
    changed = {key: value for key, value in task.config.plain().items() if value != usual[key]}
    summary = summarise(comparison) | {"overrides": changed}
    folder = new_folder(out, f"compare-{options.name_for_folder(task.config.name)}")
    write_results(folder, comparison, summary)
    if not as_json:
        for table in tables(summary):
            print_table(table)
    remark(f"Wrote report.html, results.json and episodes.csv in {folder}", as_json)
    return summary


def compare(
    policies: Annotated[
        list[str] | None,
        typer.Argument(
            help=f"{', '.join(BUILTIN_POLICIES)}, run folders, weight files, files from `tune`, or "
            "module:callable. By default, the quick baselines and the shipped agents.",
            show_default=False,
        ),
    ] = None,
    task: Annotated[
        str | None,
        typer.Option(help=f"{options.TASK_HELP} By default the first run's task, or halo."),
    ] = None,
    episodes: Episodes = 256,
    seed: Annotated[int, typer.Option(min=0, help="The first episode's seed.")] = 0,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Override a task setting. Repeatable."),
    ] = None,
    mpc: WithMpc = False,
    optimum: Annotated[
        bool, typer.Option(help="Solve for the optimum, where the task has one.")
    ] = True,
    out: options.OutFolder = None,
    workers: options.WorkerCount = None,
    scheduler: options.Scheduler = None,
    as_json: options.AsJson = False,
) -> None:
    """Rank policies on the same episodes, and write a report.

    Example: `cislunar compare floquet-lqr pretrained --task halo-ops --set thrust_scale=0.9`
    """
    if seed + episodes > REPORTING_LIMIT:
        raise InputError(f"seeds from {REPORTING_LIMIT} up are kept for tuning and training")
    overrides = options.parse_settings(settings)
    if aids := [key for key in overrides if key.lower() in TRAINING_AIDS]:
        raise InputError(f"{aids[0]} is a training aid, and is off in every evaluation")
    names = [entry for name in policies or [] for entry in _expanded(name)]
    runs = [name for name in names if _is_folder(name)]
    nominal = load_task(task or (Run.open(Path(runs[0])).task if runs else "halo"))
    names = (names or _default_policies(load_task(nominal, **overrides))) + ["mpc"] * mpc
    seeds = range(seed, seed + episodes)
    summary = compare_and_report(
        names, nominal, seeds, out, as_json, workers, scheduler, overrides, optimum
    )
    if as_json:
        print_json(summary)
