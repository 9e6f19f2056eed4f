"""Migrations: from what an earlier release stored, to what today's code reads."""

from typing import Any

import numpy as np

from cislunar_env._arrays import Array

# A checkpoint stores each field of `envs.records.EPISODE`. These had another name up to version 2.
_OLD_EPISODE_FIELDS = {"row": "node"}
# Earlier versions lack these, and zero suits them. The tasks of version 1 had no fault and no
# ephemeris, and no run of any earlier version reads those of the last line.
_LATER_EPISODE_FIELDS = """
    leg_end outage_end_s thrust_bias closest closest_time perilune_share
    burns lost_fixes unloads unload_draw misalignment
    corridor_share distance_integral cut_off tracked
"""
# What the tables of version 1 results say in place of today's notes.
_VERSION_1_NOTES = {
    "ranking": "These results have no score: delta-v ranks those with 95% success or more.",
    "recipes": "Interquartile means. These stored intervals cover less than 95% with few runs.",
}
# Version 4 added these. No earlier task had a range or a contingency.
_EPISODE_FIELDS_OF_VERSION_4 = {"sizes": 1.0, "ending": 0, "has_skipped": 0, "return_end_s": 0.0}


def current_recipe(values: dict[str, Any], version: int) -> dict[str, Any]:
    """A run's or a weight file's recipe. A residual agent keeps the baseline that it learned on."""
    design = values.get("design", {})
    if version < 3 and design.get("residual_on") and not design.get("baseline_version"):
        return values | {"design": design | {"baseline_version": version}}
    return values


def _current_progress(values: dict[str, Any], version: int) -> dict[str, Any]:
    """A checkpoint's progress. Version 1 chose by failure rate and then cost, and knew no score."""
    if version > 1:
        return values
    values = dict(values)
    failure_rate, cost_m_s = values.pop("best_score")
    values["best_success_rate"] = 1 - failure_rate
    values["best_delta_v_m_s"] = cost_m_s if failure_rate < 1 else None
    return values


def current_tensors(
    arrays: dict[str, Array], header: dict[str, Any], version: int
) -> tuple[dict[str, Array], dict[str, Any]]:
    """A weight file, or a checkpoint with the episodes under way in today's fields."""
    if header["format"] == "policy":
        return arrays, header | {"recipe": current_recipe(header["recipe"], version)}
    renamed = {f"episodes/{old}": f"episodes/{new}" for old, new in _OLD_EPISODE_FIELDS.items()}
    arrays = {renamed.get(name, name): array for name, array in arrays.items()}
    missing = {f"episodes/{name}": np.zeros(()) for name in _LATER_EPISODE_FIELDS.split()}
    missing |= {f"episodes/{k}": np.array(v) for k, v in _EPISODE_FIELDS_OF_VERSION_4.items()}
    return missing | arrays, header | {"progress": _current_progress(header["progress"], version)}


def current_summary(summary: dict[str, Any], version: int) -> dict[str, Any]:
    """A results.json. Version 1 has no scores and version 2 no tracks, so those keys are empty."""
    if version < 3:
        for row in summary["policies"]:
            row |= {"track": None, "episodes": summary["episodes"]}
    if version == 1:
        summary |= {"pairs": [], "notes": _VERSION_1_NOTES}
        for row in [*summary["policies"], *summary["recipes"]]:
            row["score_m_s"] = None
    return summary
