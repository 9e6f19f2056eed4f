"""What whole missions cost, alone and against others on the same seeds."""

from typing import Any

from cislunar_env.envs import Task
from cislunar_env.envs.records import ENDINGS
from cislunar_env.evaluation import Episodes
from cislunar_env.evaluation.ranking import statistics
from cislunar_env.evaluation.ranking.statistics import as_dict


def costs(task: Task, episodes: Episodes) -> dict[str, Any]:
    """Over the episodes that succeed. A key without "per_year" is for the whole mission."""
    won, craft = episodes.is_success, task.config.spacecraft
    values = {
        "delta_v_m_s": episodes.delta_v_m_s[won],
        "delta_v_m_s_per_year": statistics.per_episode(episodes)["delta_v_m_s_per_year"][won],
    }
    if craft.mass_kg:
        values["propellant_kg"] = craft.propellant_kg(values["delta_v_m_s"])
    return {
        "success_rate": as_dict(statistics.success_rate(won)),
        "endings": {ending: int((episodes.ending == ending).sum()) for ending in ENDINGS},
        **{key: as_dict(statistics.mean(own)) for key, own in values.items()},
        **{f"p99_{key}": as_dict(statistics.percentile_99(own)) for key, own in values.items()},
        "burns": as_dict(statistics.mean(episodes.burns[won])),
    }


def against(task: Task, episodes: Episodes, usual: Episodes) -> dict[str, Any]:
    """With the paired difference of delta-v, over the episodes that succeed in both."""
    both = episodes.is_success & usual.is_success
    difference_m_s = statistics.mean((episodes.delta_v_m_s - usual.delta_v_m_s)[both])
    return costs(task, episodes) | {"difference_m_s": as_dict(difference_m_s)}
