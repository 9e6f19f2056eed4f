"""From the names of policies and of a task to a finished comparison."""

import json
import secrets
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cloudpickle

from cislunar_env._errors import InputError
from cislunar_env.agents.agent import Agent
from cislunar_env.agents.loading import BUILTIN_POLICIES, load_policy
from cislunar_env.agents.run import Run, run_folders
from cislunar_env.baselines import SafetyFilter
from cislunar_env.baselines.by_name import reference_policy
from cislunar_env.envs import Task, TaskConfig, load_task
from cislunar_env.envs.config import ERROR_SETTINGS, TRAINING_AIDS
from cislunar_env.envs.task import TaskSource, builtin_relative, without_aids
from cislunar_env.evaluation.comparison import Comparison, Entrant, run_comparison
from cislunar_env.evaluation.seeds import REPORTING_LIMIT
from cislunar_env.evaluation.store import Store
from cislunar_env.evaluation.summary import summarise
from cislunar_env.evaluation.workers import Workers

QUICK_BASELINES = ["coast", "lqr", "floquet-lqr", "tuned-lqr"]


def _is_folder(name: str) -> bool:
    return bool(name) and name not in BUILTIN_POLICIES and Path(name).is_dir()


def expanded(name: str) -> list[str]:
    """A folder of several runs stands for each of them."""
    folders = run_folders(Path(name)) if _is_folder(name) else [Path(name)]
    return [name] if folders == [Path(name)] else [str(folder) for folder in folders]


def _default_policies(task: Task) -> list[str]:
    relative = builtin_relative(task)
    return [
        *QUICK_BASELINES,
        *["lqg"] * task.config.needs_filter,
        *{reference_policy(task)} - {*QUICK_BASELINES},
        *["ppo"] * (relative == "halo"),
        *["pretrained"] * bool(relative),
    ]


def _as_policies_know_it(task: Task, nominal: Task) -> Task:
    """Policies are not told of overridden errors, just as a trained agent would not be.

    They are told when the errors change the observation, or give a filter something to estimate.
    """
    expected = {key: getattr(nominal.config, key) for key in ERROR_SETTINGS}
    unaware = load_task(task, **expected)
    same_observation = unaware.config.observes_sun == task.config.observes_sun
    same_filter = unaware.config.needs_filter == task.config.needs_filter
    return unaware if same_observation and same_filter else task


def _entrant(name: str, task: Task, guarded: bool) -> Entrant:
    policy = load_policy(name, task)
    module = sys.modules.get(name.partition(":")[0]) if ":" in name else None
    if module and Path(module.__file__ or "/").parent == Path.cwd():
        cloudpickle.register_pickle_by_value(module)  # a cluster's workers lack the user's file
    flown = SafetyFilter(policy, task) if guarded else policy
    method = str(getattr(flown, "method", "user's policy"))
    if not isinstance(policy, Agent):
        return Entrant(name, flown, method)
    weights = policy.weights
    recipe = json.dumps([weights.recipe.plain(), weights.task], sort_keys=True)
    return Entrant(name, flown, method, recipe, weights.seed)


@dataclass(frozen=True)
class Contest:
    """Who flies what."""

    names: list[str]
    nominal: Task  # before any overrides
    task: Task
    seeds: range
    random_seed: bool = False
    safety_filter: bool = False

    @classmethod
    def of(
        cls,
        names: Sequence[str],
        task: TaskSource | None,
        first_seed: int | None,
        episodes: int,
        overrides: dict[str, Any] | None = None,
        extra: Sequence[str] = (),
    ) -> "Contest":
        """With no names, the usual policies. With no task, the first run's, or else halo.

        With no first seed, one is drawn that no policy can have met before.
        """
        drawn = first_seed is None
        first = secrets.randbelow(REPORTING_LIMIT - episodes) if first_seed is None else first_seed
        seeds = range(first, first + episodes)
        if seeds.stop > REPORTING_LIMIT:
            raise InputError(f"seeds from {REPORTING_LIMIT} up are kept for tuning and training")
        if aids := [key for key in TaskConfig.flattened(overrides or {}) if key in TRAINING_AIDS]:
            raise InputError(f"{aids[0]} is a training aid, and is off in every evaluation")
        names = [entry for name in names for entry in expanded(name)]
        runs = [name for name in names if _is_folder(name)]
        nominal = load_task(task or (Run.open(Path(runs[0])).task if runs else "halo"))
        flown = without_aids(load_task(nominal, **overrides or {}))
        return cls([*(names or _default_policies(flown)), *extra], nominal, flown, seeds, drawn)

    def summary(self, comparison: Comparison) -> dict[str, Any]:
        return summarise(comparison) | {
            "overrides": self._overrides(),
            "random_seed": self.random_seed,
            "safety_filter": self.safety_filter,
        }

    def _overrides(self) -> dict[str, Any]:
        usual, own = self.nominal.config.plain(), self.task.config.plain()
        for settings in (usual, own):
            settings |= settings.pop("ephemeris", {})
        return {key: value for key, value in own.items() if value != usual.get(key)}

    def entrant(self, name: str) -> Entrant:
        return _entrant(name, _as_policies_know_it(self.task, self.nominal), self.safety_filter)

    def entrants(self) -> dict[str, Entrant]:
        """The policies, loaded. The reference is always among them."""
        names = dict.fromkeys([*self.names, reference_policy(self.task)])
        return {name: self.entrant(name) for name in names}

    def fly(
        self,
        entrants: dict[str, Entrant],
        workers: Workers,
        with_limit: bool = True,
        on_progress: Callable[[int, int], None] = lambda done, total: None,
        store: Store | None = None,
    ) -> Comparison:
        listed = [entrant for name, entrant in entrants.items() if name in self.names]
        reference = entrants[reference_policy(self.task)]
        return run_comparison(
            self.task, listed, reference, self.seeds, with_limit, workers, on_progress, store
        )
