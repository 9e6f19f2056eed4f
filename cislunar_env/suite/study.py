"""A whole suite: every algorithm on every task and seed, and the results that they add up to."""

import contextlib
import dataclasses
import functools
import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env._version import __version__
from cislunar_env.envs import Task, load_task
from cislunar_env.envs.settings.config import TRAINING_AIDS
from cislunar_env.evaluation.workers import Workers
from cislunar_env.suite import aggregates, references
from cislunar_env.suite._curve import LOG_FOLDER
from cislunar_env.suite.entries import SuiteEntry, entry_named
from cislunar_env.suite.protocol import SUITE_TASKS, Rules
from cislunar_env.suite.references import Results
from cislunar_env.suite.runner import Outcome, TrainingJob, run_jobs
from cislunar_env.suite.yardsticks import Yardsticks, efficiency, yardsticks

_LONGEST_NAME = 60
_LEVEL_POINTS = 20


def _folder_name(name: str) -> str:
    return re.sub(r"[^\w-]", "_", name)[:_LONGEST_NAME]


def run_folder(root: Path, algorithm: str, task: str, seed: int) -> Path:
    return root / "runs" / _folder_name(algorithm) / _folder_name(task) / f"seed{seed}"


def _require_distinct(kind: str, names: Sequence[str]) -> None:
    folders = [_folder_name(name).lower() for name in names]
    for name, folder in zip(names, folders, strict=True):
        if folders.count(folder) > 1:
            raise InputError(f"two {kind}s have the name {name}: rename one, or give it only once")


def efficiencies(algorithm: dict[str, Any], tasks: Sequence[str]) -> Array:
    """With a row for each of these tasks, and a column for each seed."""
    runs = algorithm["runs"]
    return np.array([[run["efficiency"] for run in runs if run["task"] == task] for task in tasks])


def _run_row(outcome: Outcome, measures: Yardsticks, seed: int) -> dict[str, Any]:
    """A run that crashed has failed every episode at once."""
    failed = {"steps": 0, "score_m_s": measures["failure_charge_m_s"], "success_rate": 0.0}
    row = {"task": measures["name"], "seed": seed, **failed, "curve": []} | outcome
    return row | {"efficiency": efficiency(measures["least_cost_m_s"], row["score_m_s"])}


def _summed_up(algorithm: dict[str, Any], tasks: Sequence[str]) -> dict[str, Any]:
    """The algorithm on these tasks alone, with its aggregates."""
    values = efficiencies(algorithm, tasks)
    runs = [run for run in algorithm["runs"] if run["task"] in tasks]
    return {key: algorithm[key] for key in ("name", "division", "steps")} | {
        "efficiency": aggregates.with_interval(aggregates.interquartile_mean, values)._asdict(),
        "mean_efficiency": aggregates.with_interval(aggregates.overall_mean, values)._asdict(),
        "success_rate": float(np.mean([run["success_rate"] for run in runs])),
        "runs": runs,
    }


def _improvement(first: dict[str, Any], second: dict[str, Any], tasks: Sequence[str]) -> Any:
    return aggregates.improvement(efficiencies(first, tasks), efficiencies(second, tasks))._asdict()


def _improvements(
    own: list[dict[str, Any]], rivals: list[dict[str, Any]], tasks: Sequence[str]
) -> list[dict[str, Any]]:
    """Among the algorithms, and of each over every published one of the same budget."""
    pairs = [(*pair, False) for pair in itertools.combinations(own, 2)]
    pairs += [(a, b, True) for a in own for b in rivals if a["steps"] == b["steps"]]
    return [
        {"first": first["name"], "second": second["name"], "second_is_reference": is_reference}
        | {"probability": _improvement(first, second, tasks)}
        for first, second, is_reference in pairs
    ]


@dataclass(frozen=True)
class Suite:
    """Algorithms, and the tasks that they learn. Each task is keyed by its name or its file."""

    entries: list[SuiteEntry]
    tasks: dict[str, Task]
    rules: Rules

    @classmethod
    def of(cls, algorithms: Sequence[str], sources: Sequence[str], rules: Rules) -> "Suite":
        tasks = {source: load_task(source) for source in sources or SUITE_TASKS}
        for source, task in tasks.items():
            if aids := [key for key in TRAINING_AIDS if getattr(task.config, key)]:
                raise InputError(
                    f"{source} sets the training aid {aids[0]}, which is an algorithm's to choose: "
                    "move it to the recipe's table [env], or pass it to run.make_vec"
                )
        entries = [entry_named(name) for name in algorithms]
        _require_distinct("task", [task.config.name for task in tasks.values()])
        _require_distinct("algorithm", [entry.name for entry in entries])
        return cls(entries, tasks, rules)

    def identity(self) -> Any:
        """What a command must ask for again, to continue this suite. It checks every recipe."""
        algorithms = {
            entry.name: [entry.identity(*task, self.rules) for task in self.tasks.items()]
            for entry in self.entries
        }
        tasks = [task.config.plain() for task in self.tasks.values()]
        return [list(algorithms.items()), tasks, dataclasses.asdict(self.rules)]

    @property
    def run_count(self) -> int:
        return len(self.entries) * len(self.tasks) * self.rules.seeds

    def _yardsticks(self, workers: Workers) -> list[Yardsticks]:
        tasks, rules = list(self.tasks.values()), self.rules
        known = [references.published_yardsticks(task, rules) for task in tasks]
        missing = [task for task, own in zip(tasks, known, strict=True) if own is None]
        found = iter(workers.map([functools.partial(yardsticks, task, rules) for task in missing]))
        return [own or next(found) for own in known]

    def _log_baselines(self, root: Path, measures: Yardsticks) -> None:
        """Each is a level line, beside the runs' curves."""
        from cislunar_env.agents.events import EventFile  # TensorBoard is slow to import

        for name, own in measures["curve"]["baselines"].items():
            folder = root / "baselines" / name / _folder_name(measures["name"]) / LOG_FOLDER
            level = {"eval/ranking_score_m_s": own["score_m_s"]}
            level["eval/success_rate"] = own["success_rate"]
            with contextlib.closing(EventFile(folder, 0)) as events:
                for point in range(_LEVEL_POINTS + 1):
                    events.write(level, self.rules.steps * point // _LEVEL_POINTS)

    def _jobs(self, root: Path) -> list[TrainingJob]:
        return [
            TrainingJob(
                run_folder(root, entry.name, task.config.name, seed),
                entry.work(source, task, self.rules, seed),
                entry.is_users_code,
            )
            for entry in self.entries
            for source, task in self.tasks.items()
            for seed in self.rules.training_seeds
        ]

    def _references(self, names: Sequence[str]) -> list[dict[str, Any]]:
        if not all(references.is_comparable(task, self.rules) for task in self.tasks.values()):
            return []
        every = [own for results in references.published() for own in results["algorithms"]]
        return [_summed_up(algorithm, names) for algorithm in every]

    def run(self, root: Path, workers: Workers, on_run: Callable[[], None]) -> Results:
        """Train in the folder `root` whatever it does not hold yet."""
        rules, measures = self.rules, self._yardsticks(workers)
        for own in measures:
            self._log_baselines(root, own)
        outcomes = iter(run_jobs(self._jobs(root), workers, on_run))
        names, algorithms = [own["name"] for own in measures], []
        for entry in self.entries:
            seeds = rules.training_seeds
            runs = [_run_row(next(outcomes), own, seed) for own in measures for seed in seeds]
            about = {"name": entry.name, "division": rules.division, "steps": rules.steps}
            algorithms.append(_summed_up(about | {"runs": runs}, names))
        rivals = self._references(names)
        return {
            "format_version": references.FORMAT_VERSION,
            "cislunar_env": __version__,
            **dataclasses.asdict(rules),
            "tasks": measures,
            "task_settings": [task.config.plain() for task in self.tasks.values()],
            "algorithms": algorithms,
            "improvements": _improvements(algorithms, rivals, names),
            "references": rivals,
        }
