"""What each training aid is worth to PPO: the recipe `ppo-kalman`, without one at a time."""

import functools
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cislunar_env._errors import InputError
from cislunar_env._files import write_atomically
from cislunar_env._manifest import ROLES
from cislunar_env._outputs import Claim
from cislunar_env._version import __version__
from cislunar_env.agents.loading import load_policy
from cislunar_env.agents.recipe import Recipe, load_recipe
from cislunar_env.agents.run import Run
from cislunar_env.envs import Task, load_task
from cislunar_env.envs.loading import without_aids
from cislunar_env.evaluation.ranking.claims import across_runs
from cislunar_env.evaluation.ranking.statistics import interquartile_mean
from cislunar_env.evaluation.score import evaluate, failure_charge_m_s
from cislunar_env.evaluation.workers import Workers
from cislunar_env.suite.runner import TrainingJob, run_jobs

FORMAT_VERSION = 1
TASKS = (ROLES.circular, ROLES.operational)
_REMOVALS: dict[str, dict[str, Any]] = {
    "all the help": {},
    "no shaping": {"env": {"shaping": 0.0}},
    "no wide starts": {"env": {"wide_starts": 0.0}},
    "no mirror": {"design": {"mirror": False}},
    "no estimate": {"design": {"kalman_filter": False, "history": 0}},
    "no Floquet modes": {"design": {"floquet_modes": False}},
}
_VALIDATION_EPISODES = 32
_STOCK_STEPS_DIVISOR = 4  # ten epochs of small batches make each of its steps slower


def _stock_recipe(task: Task, steps: int) -> Recipe:
    """Stable-Baselines3's defaults, on the task's own observation and reward."""
    stock_discount = 0.99
    settings: dict[str, Any] = {
        "total_steps": max(steps // _STOCK_STEPS_DIVISOR, 1),
        "validation_episodes": _VALIDATION_EPISODES,
        "checkpoints": min(20, max(steps // 100_000, 1)),
        "num_envs": 16,
        "rollout_steps": min(2048, max(steps // 64, 2)),
        "batch_size": 64,
        "epochs": 10,
        "gae_lambda": 0.95,
        "learning_rate": 3e-4,
        "final_learning_rate": 3e-4,
        "horizon_revolutions": 1 / (1 - stock_discount) / task.config.steps_per_revolution,
        "reward_scale": 1,
        "noise": 1,
    }
    return Recipe(**settings)


def ablation_recipes(source: str, steps: int) -> dict[str, Recipe]:
    """Each row's recipe. A task with nothing to estimate has no row without the estimate."""
    task = load_task(source)
    shared = {"task": source, "total_steps": steps, "validation_episodes": _VALIDATION_EPISODES}
    recipes = {
        row: load_recipe("ppo-kalman", **shared, **removal)
        for row, removal in _REMOVALS.items()
        if row != "no estimate" or task.config.needs_filter
    }
    return recipes | {"stock PPO": _stock_recipe(task, steps)}


def _outcome(policy: str | Path, task: Task, episodes: int) -> dict[str, float]:
    flown = evaluate(load_policy(policy, task), task, range(episodes))
    return {
        "score_m_s": float(flown.score_m_s.mean()),
        "ranking_score_m_s": flown.ranking_score_m_s,
        "success_rate": float(flown.is_success.mean()),
    }


def _trained(run: Run, task: Task, episodes: int, folder: Path) -> dict[str, float]:
    from cislunar_env.agents.trainer import advance  # torch loads only where training happens

    advance(run.begun_in(folder))
    return _outcome(folder, task, episodes)


@dataclass(frozen=True)
class Ablation:
    """A study of several tasks.

    Attributes:
        tasks: Names of built-in tasks, or paths.
        seeds: How many training seeds each row gets.
        steps: The length of each run.
        episodes: How many each trained agent flies.
    """

    tasks: Sequence[str]
    seeds: int
    steps: int
    episodes: int

    def _rows(self, source: str, folder: Path) -> dict[str, list[Run]]:
        config, rows = load_task(source).config, {}
        for row, recipe in ablation_recipes(source, self.steps).items():
            name = row.lower().replace(" ", "-")
            recipe = recipe.replace(name=name, task=config.name)
            rows[row] = [
                Run(folder / name / f"seed{seed}", config, recipe, seed)
                for seed in range(self.seeds)
            ]
        return rows

    def _study(self, source: str, folder: Path, workers: Workers) -> dict[str, Any]:
        task, rows = without_aids(load_task(source)), self._rows(source, folder)
        runs = [run for row in rows.values() for run in row]
        jobs = [
            TrainingJob(run.folder, functools.partial(_trained, run, task, self.episodes))
            for run in runs
        ]
        finished = run_jobs(jobs, workers)
        for run, outcome in zip(runs, finished, strict=True):
            if "error" in outcome:
                raise InputError(f"the run in {run.folder} crashed: {outcome['error']}")
        outcomes, summaries, charge_m_s = iter(finished), [], failure_charge_m_s(task)
        for name, row in rows.items():
            own = [next(outcomes) for _ in row]
            score = interquartile_mean([outcome["score_m_s"] for outcome in own])
            ranking_score = across_runs([each["ranking_score_m_s"] for each in own], charge_m_s)
            summary: dict[str, Any] = {
                "name": name,
                "steps": row[0].recipe.round_ends[-1],
            }
            summary["score_m_s"] = score and score._asdict()
            summary["ranking_score_m_s"] = ranking_score and ranking_score._asdict()
            summaries.append(summary | {"runs": own})
        return {
            "name": task.config.name,
            "failure_charge_m_s": charge_m_s,
            "floquet_lqr": _outcome("floquet-lqr", task, self.episodes),
            "rows": summaries,
        }

    def run(self, claim: Claim, workers: Workers, on_task: Callable[[], None]) -> dict[str, Any]:
        """Train what is missing, and write ablation.json, its table, its picture and the runs."""
        from cislunar_env.reports.ablation import ablation_files  # matplotlib is slow to import

        unfinished, finished = claim.work / "runs", claim.path / "runs"
        folder, studies = finished if finished.exists() else unfinished, []
        for number, source in enumerate(self.tasks, 1):
            name = source if source in TASKS else f"task{number}"
            studies.append(self._study(source, folder / name, workers))
            on_task()
        results = {
            "format_version": FORMAT_VERSION,
            "cislunar_env": __version__,
            "episodes": self.episodes,
            "tasks": studies,
        }
        files = {"ablation.json": json.dumps(results, indent=2) + "\n", **ablation_files(results)}
        for name, contents in files.items():
            write_atomically(claim.path / name, contents)
        folder.rename(finished)
        return results
