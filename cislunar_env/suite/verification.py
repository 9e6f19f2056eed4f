"""Checking a suite's results, by flying its last policies again on fresh episodes."""

import functools
import math
import secrets
from pathlib import Path
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.agents.loading import load_policy
from cislunar_env.agents.run import POLICY_FILE
from cislunar_env.envs import Task, TaskConfig
from cislunar_env.envs.settings.sources import load_config
from cislunar_env.evaluation import as_policy, evaluate
from cislunar_env.evaluation.score import failure_charge_m_s
from cislunar_env.evaluation.seeds import REPORTING_LIMIT
from cislunar_env.evaluation.workers import Workers
from cislunar_env.suite.entries import users_function
from cislunar_env.suite.protocol import SUITE_TASKS, Rules
from cislunar_env.suite.references import Results, read_results
from cislunar_env.suite.study import run_folder

_TOLERATED_ERRORS = 4.0  # standard errors, since an entry has many rows and failures are skewed
_UNSEEN_FAILURES = 3  # so many episodes may fail in one sample where none did in another


def _flown(folder: Path, loader: str | None, task: Task, seeds: range) -> tuple[Array, float]:
    """A run's capped scores, and its success rate."""
    if (folder / POLICY_FILE).exists() or loader is None:
        policy = load_policy(folder, task)
    else:
        policy = as_policy(users_function(loader, "folder")(folder), task)
    episodes = evaluate(policy, task, seeds)
    return episodes.capped_scores_m_s(failure_charge_m_s(task)), float(episodes.is_success.mean())


def _row(
    runs: list[dict[str, Any]], flown: list[tuple[Array, float]], task: Task, claimed_episodes: int
) -> dict[str, Any]:
    """The mean over an algorithm's runs on one task, as it was claimed and as it is found."""
    charge_m_s = failure_charge_m_s(task)
    scores_m_s = np.array([scores for scores, _ in flown])
    fresh_m_s = float(np.minimum(scores_m_s.mean(axis=1), charge_m_s).mean())
    claimed_m_s = float(np.mean([run["score_m_s"] for run in runs]))
    spread_m_s = scores_m_s.mean(axis=0).std()
    error_m_s = spread_m_s * math.sqrt(1 / scores_m_s.shape[1] + 1 / claimed_episodes)
    rare_m_s = _UNSEEN_FAILURES * charge_m_s / scores_m_s.size
    margin_m_s = float(max(_TOLERATED_ERRORS * error_m_s, rare_m_s))
    return {
        "task": task.config.name,
        "claimed_score_m_s": claimed_m_s,
        "fresh_score_m_s": fresh_m_s,
        "margin_m_s": margin_m_s,
        "claimed_success_rate": float(np.mean([run["success_rate"] for run in runs])),
        "fresh_success_rate": float(np.mean([rate for _, rate in flown])),
        "holds": fresh_m_s <= claimed_m_s + margin_m_s,
    }


def _tasks(results: Results) -> list[Task]:
    """An entry that names one of the suite's tasks is flown on ours, whatever it has stored."""
    configs = [TaskConfig(**settings) for settings in results["task_settings"]]
    ours = [load_config(own.name, {}) if own.name in SUITE_TASKS else own for own in configs]
    return [Rules(is_tuning=results["is_tuning"]).scored(Task(config)) for config in ours]


def verify(root: Path, loader: str | None, episodes: int, workers: Workers) -> dict[str, Any]:
    """A row for each algorithm and task. Runs that crashed claim nothing, and are passed over.

    Args:
        root: The folder that `cislunar suite` wrote.
        loader: For a user's own algorithm, `module:function` from a run's folder to its policy.
        episodes: How many each policy flies, from a seed that is drawn now.
        workers: Where they fly.
    """
    results, first_seed = read_results(root), secrets.randbelow(REPORTING_LIMIT - episodes)
    seeds, rows = range(first_seed, first_seed + episodes), []
    for task in _tasks(results):
        for algorithm in results["algorithms"]:
            name, task_name = algorithm["name"], task.config.name
            runs = [r for r in algorithm["runs"] if r["task"] == task_name and "error" not in r]
            folders = [run_folder(root, name, task_name, run["seed"]) for run in runs]
            if loader is None and not all((folder / POLICY_FILE).exists() for folder in folders):
                raise InputError(
                    f"the runs of {name} hold no {POLICY_FILE}: give --load module:function, a "
                    "function from a run's folder to the policy that it saved there"
                )
            jobs = [functools.partial(_flown, folder, loader, task, seeds) for folder in folders]
            if flown := workers.map(jobs):
                rows.append({"algorithm": name, **_row(runs, flown, task, results["episodes"])})
    return {"first_seed": first_seed, "episodes": episodes, "rows": rows}
