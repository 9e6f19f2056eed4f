"""From the names of policies and of a task to a finished comparison."""

import dataclasses
import hashlib
import json
import secrets
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from cislunar_env._errors import InputError
from cislunar_env._manifest import ROLES
from cislunar_env.agents.agent import Agent
from cislunar_env.agents.loading import (
    BUILTIN_POLICIES,
    SHIPPED_AGENTS,
    load_policy,
    shipped_misfit,
)
from cislunar_env.agents.run import Run, run_folders
from cislunar_env.baselines import SafetyFilter
from cislunar_env.baselines.by_name import BASELINES, compared_baselines, reference_policy
from cislunar_env.control import Policy, runs_users_code, track_of
from cislunar_env.envs import Task, TaskConfig, load_task
from cislunar_env.envs.loading import TaskSource, builtin_relative, in_split, variant, without_aids
from cislunar_env.envs.settings.config import ERROR_SETTINGS, TRAINING_AIDS
from cislunar_env.evaluation.ranking.comparison import Comparison, run_comparison
from cislunar_env.evaluation.ranking.entrant import Entrant, described
from cislunar_env.evaluation.ranking.summary import summarise
from cislunar_env.evaluation.seeds import REPORTING_LIMIT
from cislunar_env.evaluation.store import Store
from cislunar_env.evaluation.workers import Workers


def _is_folder(name: str) -> bool:
    return bool(name) and name not in BUILTIN_POLICIES and Path(name).is_dir()


def expanded(name: str) -> list[str]:
    """A folder of several runs stands for each of them."""
    folders = run_folders(Path(name)) if _is_folder(name) else [Path(name)]
    return [name] if folders == [Path(name)] else [str(folder) for folder in folders]


def _default_policies(task: Task) -> list[str]:
    """The usual baselines, and each shipped agent that can fly the task."""
    relative, names = builtin_relative(task), compared_baselines(task)
    has_kalman_agent = f"ppo-kalman-{relative}" in SHIPPED_AGENTS
    for agent in [*["ppo"] * bool(relative), *["ppo-kalman"] * has_kalman_agent, "pretrained"]:
        if cause := shipped_misfit(agent, task):
            warnings.warn(f"{agent} is left out of {task.config.name}: {cause}", stacklevel=3)
        else:
            names.append(agent)
    return names


def _as_policies_know_it(task: Task, nominal: Task) -> Task:
    """Policies are not told of overridden errors, just as a trained agent would not be.

    They are told when the errors change the observation, or give a filter something to estimate.
    They are always told of a range.
    """
    ranges = nominal.config.size_ranges | task.config.size_ranges
    expected = {key: ranges.get(key, getattr(nominal.config, key)) for key in ERROR_SETTINGS}
    unaware = variant(task, **expected)
    same_observation = unaware.config.observes_sun == task.config.observes_sun
    same_filter = unaware.config.needs_filter == task.config.needs_filter
    return unaware if same_observation and same_filter else task


def _loaded(name: str, task: Task, guarded: bool) -> tuple[Policy, Policy]:
    """The policy, and what flies: the same, or the safety filter around it."""
    try:
        policy = load_policy(name, task)
        track_of(policy)  # a wrong one is refused before anything flies
    except Exception as error:
        if isinstance(error, InputError) or ":" not in name:
            raise
        raise InputError(f"cannot load policy {name}: {described(error)}") from None
    return policy, SafetyFilter(policy, task) if guarded else policy


def _fingerprint(name: str, policy: Policy, task: Task, guarded: bool) -> str | None:
    """Of all that decides how a policy acts, apart from the package itself."""
    if runs_users_code(policy) or _users_module(name):
        return None
    digest = hashlib.sha256(repr((name, task.config.plain(), guarded)).encode())
    if isinstance(policy, Agent):
        weights = policy.weights
        digest.update(repr((weights.recipe.plain(), weights.task)).encode())
        for array in weights.arrays().values():
            digest.update(array.tobytes())
    elif name not in BUILTIN_POLICIES:
        digest.update(Path(name).read_bytes())
    return digest.hexdigest()


def _users_module(name: str) -> ModuleType | None:
    return sys.modules.get(name.partition(":")[0]) if ":" in name else None


def _entrant(name: str, task: Task, guarded: bool) -> Entrant:
    policy, flown = _loaded(name, task, guarded)
    module = _users_module(name)
    is_local = module and Path(module.__file__ or "/").parent == Path.cwd()
    entrant = Entrant(
        name,
        flown,
        method=str(getattr(flown, "method", "user's policy")),
        fingerprint=_fingerprint(name, policy, task, guarded),
        rebuild=lambda: _loaded(name, task, guarded)[1],
        module=module if is_local else None,
    )
    if not isinstance(policy, Agent):
        return entrant
    weights = policy.weights
    recipe = json.dumps([weights.recipe.plain(), weights.task], sort_keys=True)
    return dataclasses.replace(entrant, recipe=recipe, training_seed=weights.seed)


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
        """With no names, the usual policies. With no task, the first run's, or else the default.
        A family is flown on its test orbits, unless the overrides name a split.

        With no first seed, one is drawn that no policy can have met before.
        """
        drawn = first_seed is None
        first = secrets.randbelow(REPORTING_LIMIT - episodes) if first_seed is None else first_seed
        seeds = range(first, first + episodes)
        if seeds.stop > REPORTING_LIMIT:
            raise InputError(
                f"seeds from {REPORTING_LIMIT} up are kept for tuning and training: choose a "
                "lower --seed"
            )
        if aids := [key for key in TaskConfig.flattened(overrides or {}) if key in TRAINING_AIDS]:
            raise InputError(
                f"{aids[0]} is a training aid, and is off in every evaluation: leave it out"
            )
        names = [entry for name in names for entry in expanded(name)]
        runs = [name for name in names if _is_folder(name)]
        nominal = load_task(task or (Run.open(Path(runs[0])).task if runs else ROLES.default))
        nominal = in_split(nominal, "test")
        flown = without_aids(load_task(nominal, **overrides or {}))
        return cls([*(names or _default_policies(flown)), *extra], nominal, flown, seeds, drawn)

    def identity(self) -> dict[str, Any]:
        """What a command must ask for again, to continue this contest."""
        seeds = "random" if self.random_seed else self.seeds[0]
        return {
            "policies": self.names,
            "task": self.task.config.plain(),
            "seeds": [seeds, len(self.seeds)],
            "safety_filter": self.safety_filter,
        }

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
        flown = self.task.flown
        return {key: flown.get(key, value) for key, value in own.items() if value != usual.get(key)}

    def entrant(self, name: str) -> Entrant:
        return _entrant(name, _as_policies_know_it(self.task, self.nominal), self.safety_filter)

    def entrants(self) -> dict[str, Entrant]:
        """The policies, loaded. The reference is always among them."""
        names = dict.fromkeys([*self.names, reference_policy(self.task)])
        # A baseline may need a tuning, which a mistake in another policy should not wait for.
        loaded = {name: self.entrant(name) for name in sorted(names, key=BASELINES.__contains__)}
        return {name: loaded[name] for name in names}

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
