"""The published results of the suite and of the leaderboard, which ship in the folder data."""

import copy
import functools
import json
from pathlib import Path
from typing import Any

from cislunar_env import data
from cislunar_env._errors import InputError
from cislunar_env._files import read_text
from cislunar_env._settings import check_version
from cislunar_env.envs import Task
from cislunar_env.envs.settings.sources import load_config
from cislunar_env.suite.protocol import SUITE_TASKS, TEST_EPISODES, Rules

FORMAT_VERSION = 1
RESULTS_FILE = "suite.json"
FOLDER = Path(data.__file__).with_name("suite")
LEADERBOARD = FOLDER.with_name("leaderboard.json")
Results = dict[str, Any]


def read_results(path: Path) -> Results:
    """A suite.json, or the one in a folder."""
    path = path / RESULTS_FILE if path.is_dir() else path
    text = read_text(path)
    try:
        results = json.loads(text)
        version, *_ = (results[key] for key in ("format_version", "tasks", "algorithms", "steps"))
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(f"{path} is damaged, or is not from `cislunar suite`: {error}") from None
    check_version(version, FORMAT_VERSION, path)
    return dict(results)


@functools.cache
def published() -> list[Results]:
    """One for each algorithm and budget, in the order of the budgets."""
    return sorted(map(read_results, sorted(FOLDER.glob("*.json"))), key=lambda each: each["steps"])


def published_results() -> list[Results]:
    """The published runs of the suite, with their scores and their learning curves.

    Returns:
        An entry for each algorithm and budget. Each has the form of a suite.json with one
        algorithm, and its scores are in m/s.

    Example:
        >>> (algorithm,) = published_results()[0]["algorithms"]
        >>> point = algorithm["runs"][0]["curve"][-1]
        >>> point["steps"] <= 100_000 and point["score_m_s"] > 0
        True
    """
    return copy.deepcopy(published())


def published_leaderboard() -> Results:
    """The figures of the manual's leaderboard, in the form of a leaderboard.json.

    Example:
        >>> best = published_leaderboard()["tasks"]["halo"]["policies"][0]
        >>> best["rank"], best["score_m_s"]["value"] < 1
        (1, True)
    """
    return dict(json.loads(read_text(LEADERBOARD)))


def is_comparable(task: Task, rules: Rules) -> bool:
    """Whether runs on this task are scored on the very episodes of the published ones."""
    name = task.config.name
    is_unchanged = name in SUITE_TASKS and task.config == load_config(name, {})
    return is_unchanged and rules.episodes == TEST_EPISODES and not rules.is_tuning


def published_yardsticks(task: Task, rules: Rules) -> dict[str, Any] | None:
    """They take minutes to work out, and every efficiency then has the same numerator."""
    known = {own["name"]: own for results in published() for own in results["tasks"]}
    return known.get(task.config.name) if is_comparable(task, rules) else None
