"""What can fairly be said of a comparison: the contents of results.json."""

import itertools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cislunar_env._errors import InputError
from cislunar_env._files import read_text
from cislunar_env._settings import check_version
from cislunar_env._version import __version__
from cislunar_env.envs.records import ENDINGS
from cislunar_env.evaluation.ranking import claims, statistics
from cislunar_env.evaluation.ranking.comparison import BATCH, Comparison, worst_seed
from cislunar_env.evaluation.ranking.entrant import Entrant
from cislunar_env.evaluation.ranking.statistics import as_dict
from cislunar_env.evaluation.score import Episodes, failure_charge_m_s
from cislunar_env.legacy.files import current_summary

FORMAT_VERSION = 4
RESULTS_FILE = "results.json"
_BY_POLICY = "policies", "pairs", "recipes", "orbit_kinds"


def _decision_time_us(episodes: Episodes) -> statistics.Statistic | None:
    """Each batch is timed once. With only a few, Student's interval would reach below zero."""
    time_us = statistics.mean(1e6 * episodes.decision_time_s[::BATCH])
    if time_us is None or time_us.low is None:
        return time_us
    return time_us._replace(low=max(time_us.low, 0.0))


def _policy_summary(comparison: Comparison, entrant: Entrant, charge_m_s: float) -> dict[str, Any]:
    """The score is over all episodes. Every other cost is over the successful ones."""
    own, reference = comparison.episodes[entrant.name], comparison.episodes[comparison.reference]
    won, score = own.is_success, claims.score(own, charge_m_s)
    shared, reference = own.first(len(comparison.seeds)), reference.first(len(comparison.seeds))
    both = shared.is_success & reference.is_success
    yearly_m_s = statistics.per_episode(own)["delta_v_m_s_per_year"]
    estimates = {
        "score_m_s": score,
        "ranking_score_m_s": claims.ranking_score(own, charge_m_s),
        "success_rate": statistics.success_rate(won),
        **{name: statistics.mean(v[won]) for name, v in statistics.per_episode(own).items()},
        "p99_delta_v_m_s_per_year": statistics.percentile_99(yearly_m_s[won]),
        "p99_delta_v_m_s": statistics.percentile_99(own.delta_v_m_s[won]),
        "mean_deviation_km": statistics.mean(own.mean_deviation_km[won]),
        "onward_m_s": statistics.mean((own.score_m_s - own.delta_v_m_s)[won]),
        "decision_time_us": _decision_time_us(shared),
        "difference_m_s": statistics.mean((shared.delta_v_m_s - reference.delta_v_m_s)[both]),
    }
    if (craft := comparison.task.config.spacecraft).mass_kg:
        propellant_kg = craft.propellant_kg(own.delta_v_m_s[won])
        estimates["propellant_kg"] = statistics.mean(propellant_kg)
        estimates["p99_propellant_kg"] = statistics.percentile_99(propellant_kg)
    if comparison.optima is not None:
        optima_m_s = comparison.optima.costs_m_s
        chosen = shared.is_success & np.isfinite(optima_m_s)
        fuel_m_s = shared.delta_v_m_s[chosen]
        estimates["times_optimum"] = statistics.ratio_of_means(fuel_m_s, optima_m_s[chosen])
        estimates["times_limit"] = claims.times_optimum(own, optima_m_s, charge_m_s)
    if comparison.floors_m_s is not None:
        estimates["times_limit"] = claims.times_floor(score, comparison.floors_m_s)
    return {
        "name": entrant.name,
        "method": entrant.method,
        "classical": bool(getattr(entrant.policy, "classical", False)),
        "track": entrant.track,
        "rank": None,
        "episodes": len(won),
        **{name: as_dict(estimate) for name, estimate in estimates.items()},
        "score_parts_m_s": {
            "delta_v": float(own.delta_v_m_s.mean()),
            "going_on": float(((own.score_m_s - own.delta_v_m_s) * won).mean()),
            "failures": float(((own.score_m_s - own.delta_v_m_s) * ~won).mean()),
        },
        "worst_episode": {
            "seed": worst_seed(own),
            "score_m_s": float(own.score_m_s.max()),
            "is_success": bool(won[own.score_m_s.argmax()]),
            "ending": str(own.ending[own.score_m_s.argmax()]),
            "days": float(own.days[own.score_m_s.argmax()]),
        },
        "endings": {ending: int((own.ending == ending).sum()) for ending in ENDINGS},
        "paired_episodes": int(both.sum()),
        "solves": int(own.solves.sum()),
        "fallbacks": int(own.fallbacks.sum()),
        "interventions": int(own.interventions.sum()),
    }


def _pair(comparison: Comparison, first: str, second: str, charge_m_s: float) -> dict[str, Any]:
    found = claims.difference(comparison.episodes[first], comparison.episodes[second], charge_m_s)
    _, low, high = found.whole
    return {
        "first": first,
        "second": second,
        "difference_m_s": as_dict(found.whole),
        "distinct": low is not None and high is not None and not low <= 0 <= high,
        "fuel_m_s": as_dict(found.fuel),
        "failures_m_s": as_dict(found.failures),
        "episodes": found.episodes,
        "only_first_fails": found.only_first_fails,
        "only_second_fails": found.only_second_fails,
    }


def _recipe_summary(
    runs_by_seed: dict[int | None, dict[str, Any]], charge_m_s: float
) -> dict[str, Any]:
    runs = list(runs_by_seed.values())
    scores, ranking_scores, rates, costs = (
        [run[key]["value"] for run in runs if run[key]]
        for key in ("score_m_s", "ranking_score_m_s", "success_rate", "delta_v_m_s")
    )
    rate = as_dict(statistics.interquartile_mean(rates)) or {}
    return {
        "method": runs[0]["method"],
        "runs": [run["name"] for run in runs],
        "training_seeds": list(runs_by_seed),
        "score_m_s": as_dict(statistics.interquartile_mean(scores)),
        "score_range_m_s": [min(scores), max(scores)],
        "ranking_score_m_s": as_dict(claims.across_runs(ranking_scores, charge_m_s)),
        "ranking_score_range_m_s": [min(ranking_scores), max(ranking_scores)],
        "success_rate": {key: value and min(max(value, 0.0), 1.0) for key, value in rate.items()},
        "lowest_success_rate": min(rates),
        "delta_v_m_s": as_dict(statistics.interquartile_mean(costs)),
        "runs_with_a_cost": len(costs),
    }


def _recipe_summaries(
    entrants: Sequence[Entrant], rows: list[dict[str, Any]], charge_m_s: float
) -> list[dict[str, Any]]:
    groups: dict[str, dict[int | None, dict[str, Any]]] = {}
    for entrant, row in zip(entrants, rows, strict=True):
        if entrant.recipe is not None:
            groups.setdefault(entrant.recipe, {}).setdefault(entrant.training_seed, row)
    return [_recipe_summary(group, charge_m_s) for group in groups.values() if len(group) > 1]


def _orbit_kinds(comparison: Comparison, charge_m_s: float) -> dict[str, Any]:
    """A family's results on each kind of orbit apart."""
    kinds = np.array([orbit.kind for orbit in comparison.task.config.family.orbits or ()])
    drawn = kinds[comparison.episodes[comparison.reference].orbit[: len(comparison.seeds)]]
    found = {}
    for kind in sorted(set(drawn.tolist())):
        policies = {}
        for entrant in comparison.entrants:
            own = comparison.episodes[entrant.name]
            own = own.chosen(kinds[own.orbit] == kind)
            policies[entrant.name] = {
                "episodes": len(own.seed),
                "score_m_s": as_dict(claims.score(own, charge_m_s)),
                "success_rate": as_dict(statistics.success_rate(own.is_success)),
            }
        floors_m_s = comparison.floors_m_s
        floor = None if floors_m_s is None else statistics.mean(floors_m_s[drawn == kind])
        found[kind] = {"floor_m_s": as_dict(floor), "policies": policies}
    return found


def summarise(comparison: Comparison) -> dict[str, Any]:
    """Policies come in order of their `claims.standing`, the best first. Equals share a rank.

    Each figure is over all the episodes that its policies flew. If the leaders flew more than the
    others, the key `shared` has the same figures on the episodes that all flew.
    """
    charge_m_s = failure_charge_m_s(comparison.task)
    rows = [_policy_summary(comparison, entrant, charge_m_s) for entrant in comparison.entrants]
    standings = [claims.standing_of(comparison.episodes[row["name"]], charge_m_s) for row in rows]
    for row, own in zip(rows, standings, strict=True):
        row["rank"] = 1 + sum(other < own for other in standings)
    ranked = sorted(rows, key=lambda row: row["rank"])
    pairs = itertools.combinations([row["name"] for row in ranked], 2)
    summary = {
        "format_version": FORMAT_VERSION,
        "cislunar_env": __version__,
        "task": comparison.task.flown_settings(all_rounded=False),
        "flown": comparison.task.flown,
        "notices": [*comparison.task.notices, *comparison.notices],
        "first_seed": comparison.seeds[0],
        "episodes": len(comparison.seeds),
        "failure_charge_m_s": charge_m_s,
        "reference": comparison.reference,
        "policies": ranked,
        "pairs": [_pair(comparison, first, second, charge_m_s) for first, second in pairs],
        "recipes": _recipe_summaries(comparison.entrants, rows, charge_m_s),
        "errors": comparison.errors,
    }
    if comparison.optima is not None:
        costs_m_s, unsolved, unconfirmed = comparison.optima
        summary["optimum_m_s"] = as_dict(statistics.mean(costs_m_s[np.isfinite(costs_m_s)]))
        summary["optimum_infeasible"] = int((np.isnan(costs_m_s) & ~unsolved).sum())
        summary["optimum_unsolved"] = int(unsolved.sum())
        if comparison.task.config.is_recovery:
            summary["optimum_unconfirmed"] = int(unconfirmed.sum())
    if comparison.floors_m_s is not None:
        summary["floor_m_s"] = as_dict(statistics.mean(comparison.floors_m_s))
    if comparison.task.config.is_family:
        summary["orbit_kinds"] = _orbit_kinds(comparison, charge_m_s)
    if any(row["episodes"] > summary["episodes"] for row in rows):
        shared = summarise(comparison.on_shared_seeds())
        summary["shared"] = {key: shared[key] for key in _BY_POLICY if key in shared}
    return summary


def read_summary(path: Path) -> dict[str, Any]:
    """A results.json of any release."""
    path = path / RESULTS_FILE if path.is_dir() else path
    text = read_text(path)
    try:
        summary = json.loads(text)
        version = check_version(summary["format_version"], FORMAT_VERSION, path)
        return summary if version == FORMAT_VERSION else current_summary(summary, version)
    except (json.JSONDecodeError, RecursionError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not a comparison's {RESULTS_FILE}: {error}") from None
