"""The leaderboard's other tables: policies away from the conditions that they were made for."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._manifest import TASKS
from cislunar_env.control import Estimate, Law, Memory, Pipeline
from cislunar_env.envs.settings.sources import load_config
from cislunar_env.evaluation import Episodes
from cislunar_env.evaluation.ranking.comparison import fly_all
from cislunar_env.evaluation.ranking.entrant import Entrant
from cislunar_env.evaluation.store import Store
from cislunar_env.evaluation.workers import Workers
from cislunar_env.studies.comparing import Contest

_EPISODES, _MPC_EPISODES = 512, 32
_CHANGES: dict[str, dict[str, Any]] = {
    "errors as announced": {},
    "thruster 10% weak": {"thrust_scale": 0.9},
    "start off the unstable direction": {
        "insertion_position_km": 10,
        "insertion_velocity_m_s": 0.01,
    },
    "navigation error doubled": {"navigation_position_km": 2, "navigation_velocity_m_s": 0.02},
    "solar pressure doubled": {"solar_pressure_m_s2": 1.2e-7},
}
_FAULTS: dict[str, dict[str, Any]] = {
    "thrust scale and misalignment": {"thrust_scale_error": 0.05, "thrust_misalignment_deg": 1},
    "outages": {"outages_per_year": 4},
    "momentum unloads": {"momentum_unload_m_s": 0.003},
    "lost fixes": {"navigation_loss": 0.1},
}
_LONGER = "episode tripled"


class Trial(NamedTuple):
    table: str
    task: str
    change: str
    settings: dict[str, Any]
    policies: Sequence[str]


def _robustness_trial(task: str, change: str) -> Trial:
    config = load_config(task, {})
    settings = {"revolutions": 3 * config.revolutions} if change == _LONGER else _CHANGES[change]
    policies = ["floquet-lqr", "tuned-lqr", "mpc", "pretrained", "ppo"]
    if config.has_navigation_error:
        policies.append("ppo-kalman")
    return Trial("robustness", task, change, settings, [*policies, *TASKS[task].trial_agents])


def every_trial() -> list[Trial]:
    """Every row that the manifest asks for, table by table."""
    unwarned = ["floquet-lqr", "tuned-lqr", "lqg", "mpc", "pretrained"]
    guarded = ["coast", "random", "pretrained"]
    robustness, faults, safety = [], [], []
    for task, entry in TASKS.items():
        robustness += [_robustness_trial(task, change) for change in entry.robustness]
        if entry.single_faults:
            policies = [*unwarned, *entry.trial_agents]
            faults += [Trial("faults", task, *fault, policies) for fault in _FAULTS.items()]
        if entry.safety_filter:
            safety.append(Trial("safety_filter", task, "", {}, guarded))
    return [*robustness, *faults, *safety]


class _Random(Law):
    """Uniform actions, drawn from the low bits of the observation so that a rollout repeats."""

    gives_actions = True

    def decide(self, estimate: Estimate, memory: Memory, starts: Array) -> Array:
        bits = np.ascontiguousarray(estimate.inputs.observations[:, :3], np.float32).view(np.uint32)
        return (bits * np.uint32(2654435761) / 2**31 - 1).astype(np.float32)


def _cell(episodes: Episodes) -> dict[str, Any]:
    won = episodes.is_success
    return {
        "episodes": len(won),
        "success_rate": float(won.mean()),
        "delta_v_m_s": float(episodes.delta_v_m_s[won].mean()) if won.any() else None,
        "interventions": float(episodes.interventions.mean()),
    }


def run_trial(trial: Trial, seeds: range, workers: Workers, store: Store) -> dict[str, Any]:
    """On the first of these seeds, in two batches. `mpc` is slow, and flies fewer."""
    with warnings.catch_warnings(action="ignore"):  # the changes are deliberate
        count = min(len(seeds), _EPISODES)
        contest = Contest.of(["coast"], trial.task, seeds[0], count, trial.settings)
    contest = dataclasses.replace(contest, safety_filter=trial.table == "safety_filter")
    task, cells = contest.task, {}
    for name in trial.policies:
        if name == "random":
            entrant = Entrant(
                name, Pipeline(_Random(task), safety_filter=True), "", fingerprint=name
            )
        else:
            entrant = contest.entrant(name)
        own = contest.seeds[: _MPC_EPISODES if name == "mpc" else None]
        rollouts = fly_all(task, [entrant], own, workers, store, batch=-(-len(own) // 2))
        cells[name] = _cell(rollouts.episodes[name])
    return trial._asdict() | {"policies": cells}
