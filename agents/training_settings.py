"""The task settings that a recipe may change for its training episodes."""

from collections.abc import Mapping, Sequence
from typing import Any

from cislunar_env._errors import unknown
from cislunar_env._settings import fold_keys
from cislunar_env.envs.settings.config import ERROR_SETTINGS, TRAINING_AIDS

# A recipe may change how training episodes start, last and score, and never the physics.
TRAINING_SETTINGS = (
    *TRAINING_AIDS,
    "soft_corridor_start",
    "failure_penalty_m_s",
    "revolutions",
    "drift_min_km",
    "drift_max_km",
    "stray_km",
)
VARIED_SETTINGS = (
    *TRAINING_SETTINGS,
    *ERROR_SETTINGS,
    "insertion_position_km",
    "insertion_velocity_m_s",
)


def among(allowed: Sequence[str], kind: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """These values with their keys in lower case, or an error for a key that is not allowed."""
    values = fold_keys(values)
    for key in values:
        if key not in allowed:
            raise unknown(kind, key, allowed)
    return values
