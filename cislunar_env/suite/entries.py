"""The algorithms that enter a suite: recipes, and users' own functions."""

import contextlib
import functools
import hashlib
import inspect
import re
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cloudpickle

from cislunar_env._errors import InputError
from cislunar_env._settings import find_config
from cislunar_env.agents.loading import IMPORT_PATH, imported, load_policy
from cislunar_env.agents.recipe import Recipe, load_recipe
from cislunar_env.agents.run import Run
from cislunar_env.envs import Task
from cislunar_env.evaluation import evaluate
from cislunar_env.evaluation.ranking.entrant import described, pickled
from cislunar_env.suite._curve import Curve, figures, stored_points
from cislunar_env.suite._training_run import run_function
from cislunar_env.suite.protocol import CURVE_POINTS, CURVE_SEEDS, PLAIN, Rules, trained
from cislunar_env.suite.runner import Outcome, Work

_WRAPPERS = "kalman_filter", "history", "mirror"


def _check_division(recipe: Recipe, division: str) -> None:
    if recipe.track(filtered=False) == "model":
        raise InputError(
            f"the recipe {recipe.name} ({recipe.method}) uses the task's model, which no division "
            "of the suite allows: rank its agents with `cislunar compare`"
        )
    helps = [f"design.{key}" for key in _WRAPPERS if getattr(recipe.design, key)]
    helps += [f"env.{key}" for key in recipe.env]
    if division == PLAIN and helps:
        raise InputError(
            f'the recipe {recipe.name} sets {", ".join(helps)}, which the division "plain" does '
            "not allow: give --division aided, or use a recipe such as ppo-plain"
        )


def _run_recipe(recipe: Recipe, task: Task, rules: Rules, seed: int, folder: Path) -> Outcome:
    from cislunar_env.agents.trainer import advance  # torch loads only where training happens

    run = Run(folder, trained(task).config, recipe, seed).begun_in(folder)
    advance(run, open_log=lambda run, task, steps_done: Curve(folder, steps_done))
    scored = rules.scored(task)
    episodes = evaluate(load_policy(folder, scored), scored, rules.scoring_seeds)
    return {"steps": run.progress().best_steps, **figures(episodes), "curve": stored_points(folder)}


@dataclass(frozen=True)
class RecipeEntry:
    name: str
    source: str
    is_users_code = False

    def _recipe(self, task_source: str, task: Task, rules: Rules) -> Recipe:
        settings = {"total_steps": rules.steps, "validation_episodes": len(CURVE_SEEDS)}
        with warnings.catch_warnings():
            for notice in task.notices:  # loading the task has said these
                warnings.filterwarnings("ignore", re.escape(notice))
            recipe = load_recipe(self.source, task=task_source, **settings)
        _check_division(recipe, rules.division)
        recipe.training_tasks(task)  # a bad setting is refused before any work
        recipe = recipe.replace(task=task.config.name)
        return recipe.record.within_budget(recipe, rules.steps, CURVE_POINTS)

    def identity(self, task_source: str, task: Task, rules: Rules) -> Any:
        """All that decides its runs on a task."""
        return self._recipe(task_source, task, rules).plain()

    def work(self, task_source: str, task: Task, rules: Rules, seed: int) -> Work:
        recipe = self._recipe(task_source, task, rules)
        return functools.partial(_run_recipe, recipe, task, rules, seed)


def _run_named(
    name: str, copy: bytes | None, task: Task, rules: Rules, seed: int, folder: Path
) -> Outcome:
    """A cluster's worker may lack the user's file, and then takes the `copy` of its function."""
    try:
        train = imported(*name.split(":"))
    except ModuleNotFoundError:
        if copy is None:
            raise
        train = cloudpickle.loads(copy)
    return run_function(train, task, rules, seed, folder)


@dataclass(frozen=True)
class FunctionEntry:
    name: str  # module:function
    checksum: str  # of its module's file
    copy: bytes | None
    is_users_code = True

    def identity(self, task_source: str, task: Task, rules: Rules) -> Any:
        return self.checksum

    def work(self, task_source: str, task: Task, rules: Rules, seed: int) -> Work:
        return functools.partial(_run_named, self.name, self.copy, task, rules, seed)


def users_function(name: str, arguments: str) -> Callable[..., Any]:
    """The function `module:function`, which must take the `arguments`, such as "run"."""
    if not (match := IMPORT_PATH.fullmatch(name)):
        raise InputError(f"{name!r} is not of the form module:function")
    try:
        with contextlib.redirect_stdout(sys.stderr):
            function = imported(match[1], match[2])
    except (Exception, SystemExit) as error:
        raise InputError(f"cannot load {name}: {described(error)}") from None
    try:
        inspect.signature(function).bind(*arguments.split(", "))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a function of ({arguments})") from None
    return function  # type: ignore[no-any-return]


SuiteEntry = RecipeEntry | FunctionEntry


def entry_named(name: str) -> SuiteEntry:
    """A built-in recipe, a recipe's file, or `module:function`."""
    if not IMPORT_PATH.fullmatch(name) or Path(name).is_file():
        return RecipeEntry(find_config("recipe", name).stem, name)
    function = users_function(name, "run")
    module = sys.modules[name.partition(":")[0]]
    file = getattr(module, "__file__", None)
    checksum = hashlib.sha256(Path(file).read_bytes() if file else b"").hexdigest()
    return FunctionEntry(name, checksum, pickled(function, module))
