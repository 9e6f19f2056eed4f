"""Several policies on the same seeds, and what can fairly be said of them."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._version import __version__
from cislunar_env.control import Policy
from cislunar_env.envs import Task
from cislunar_env.evaluation import statistics
from cislunar_env.evaluation.optimum import optimum_m_s
from cislunar_env.evaluation.rollout import Episodes, History, evaluate, record
from cislunar_env.evaluation.workers import Workers

FORMAT_VERSION = 1
RANKED_SUCCESS = 0.95
# Episodes a job. It is fixed, so that the number of workers cannot change a result.
_BATCH = 32


@dataclass(frozen=True)
class Entrant:
    name: str
    policy: Policy
    method: str
    recipe: str | None = None  # the same for runs that differ in their training seed alone
    training_seed: int | None = None


@dataclass(frozen=True)
class Comparison:
    task: Task
    seeds: range
    entrants: Sequence[Entrant]
    episodes: dict[str, Episodes]
    histories: dict[str, History]  # of the first seed
    reference: str
    optimum_m_s: Array | None


def run_comparison(
    task: Task,
    entrants: Sequence[Entrant],
    reference: Entrant,
    seeds: range,
    with_optimum: bool,
    workers: Workers,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
) -> Comparison:
    """Fly every entrant, and the reference if it is not one of them."""
    flown = {entrant.name: entrant.policy for entrant in (reference, *entrants)}
    batches = [seeds[first : first + _BATCH] for first in range(0, len(seeds), _BATCH)]
    jobs: list[Callable[[], Any]] = [
        functools.partial(evaluate, policy, task, batch)
        for policy in flown.values()
        for batch in batches
    ]
    jobs += [functools.partial(record, entrant.policy, task, seeds[0]) for entrant in entrants]
    jobs += [functools.partial(optimum_m_s, task, batch) for batch in batches if with_optimum]
    done = itertools.count(1)
    results = iter(workers.map(jobs, lambda: on_progress(next(done), len(jobs))))
    episodes = {name: Episodes.join([next(results) for _ in batches]) for name in flown}
    histories = {entrant.name: next(results) for entrant in entrants}
    optimum = np.concatenate(list(results)) if with_optimum else None
    return Comparison(task, seeds, entrants, episodes, histories, reference.name, optimum)


def _plain(estimate: statistics.Estimate | None) -> dict[str, Any] | None:
    return estimate._asdict() if estimate else None


def _policy_summary(comparison: Comparison, entrant: Entrant) -> dict[str, Any]:
    """Every cost is over successful episodes, so that dying early never looks cheap."""
    own, reference = comparison.episodes[entrant.name], comparison.episodes[comparison.reference]
    won, both = own.is_success, own.is_success & reference.is_success
    estimates = {"success_rate": statistics.success_rate(won)} | {
        name: statistics.mean(values[won]) for name, values in statistics.per_episode(own).items()
    }
    estimates["decision_time_us"] = statistics.mean(1e6 * own.decision_time_s[::_BATCH])
    estimates["difference_m_s"] = statistics.mean((own.delta_v_m_s - reference.delta_v_m_s)[both])
    if (optimum := comparison.optimum_m_s) is not None:
        known = won & np.isfinite(optimum)
        estimates["times_optimum"] = statistics.ratio_of_means(
            own.delta_v_m_s[known], optimum[known]
        )
    return {
        "name": entrant.name,
        "method": entrant.method,
        "rank": None,
        **{name: _plain(estimate) for name, estimate in estimates.items()},
        "paired_episodes": int(both.sum()),
        "solves": int(own.solves.sum()),
        "fallbacks": int(own.fallbacks.sum()),
    }


def _recipe_summaries(
    entrants: Sequence[Entrant], rows: list[dict[str, Any]]
) -> list[dict[str, Any]]:
    groups: dict[str, dict[int | None, dict[str, Any]]] = {}
    for entrant, row in zip(entrants, rows, strict=True):
        if entrant.recipe is not None:
            groups.setdefault(entrant.recipe, {}).setdefault(entrant.training_seed, row)
    summaries = []
    for group in (group for group in groups.values() if len(group) > 1):
        runs = list(group.values())
        rates = [run["success_rate"]["value"] for run in runs]
        costs = [run["delta_v_m_s"]["value"] for run in runs if run["delta_v_m_s"]]
        summaries.append(
            {
                "method": runs[0]["method"],
                "runs": [run["name"] for run in runs],
                "training_seeds": list(group),
                "success_rate": _plain(statistics.interquartile_mean(rates)),
                "lowest_success_rate": min(rates),
                "delta_v_m_s": _plain(statistics.interquartile_mean(costs)),
                "runs_with_a_cost": len(costs),
            }
        )
    return summaries


def summarise(comparison: Comparison) -> dict[str, Any]:
    """The contents of results.json. Ranked policies come first, cheapest first."""
    rows = [_policy_summary(comparison, entrant) for entrant in comparison.entrants]
    ranked = [row for row in rows if row["success_rate"]["value"] >= RANKED_SUCCESS]
    for rank, row in enumerate(sorted(ranked, key=lambda row: row["delta_v_m_s"]["value"]), 1):
        row["rank"] = rank
    summary = {
        "format_version": FORMAT_VERSION,
        "cislunar_env": __version__,
        "task": comparison.task.config.plain(),
        "first_seed": comparison.seeds[0],
        "episodes": len(comparison.seeds),
        "reference": comparison.reference,
        "policies": sorted(rows, key=lambda r: (r["rank"] or np.inf, -r["success_rate"]["value"])),
        "recipes": _recipe_summaries(comparison.entrants, rows),
    }
    if (optimum := comparison.optimum_m_s) is not None:
        summary["optimum_m_s"] = _plain(statistics.mean(optimum[np.isfinite(optimum)]))
    return summary
