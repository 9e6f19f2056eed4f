"""An engine that cannot throttle. It fires for a chosen time, which is flown as an impulse."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cislunar_env._errors import InputError
from cislunar_env.dynamics.system import DAY_S
from cislunar_env.envs.settings.config import TaskConfig
from cislunar_env.envs.settings.mission_terms import SpacecraftSettings
from cislunar_env.orbits.spec import build_orbit

_LONGEST_SHARE = 0.02  # of the orbit's period: the motion during a longer burn is no small error
_USUAL_SHORTEST_S = 10.0
_BURN_TIMES = "burn_shortest_s", "burn_longest_s"


def with_timed_burns(values: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """A task's flat values. If they hold a force that cannot be varied, its burns get a length.

    Args:
        values: The values, with any overrides.
        folder: Where the path of the orbit's file starts from.
    """
    craft = SpacecraftSettings(
        **{k: values[k] for k in SpacecraftSettings.model_fields if k in values}
    )
    if not craft.cannot_throttle or str(values.get("actuator")).strip().lower() == "impulse":
        return dict(values)
    held = TaskConfig(**{key: value for key, value in values.items() if key not in _BURN_TIMES})
    period_s = build_orbit(held.orbit.self_contained(folder)).as_given.period_days * DAY_S
    limit_s = math.floor(period_s * min(_LONGEST_SHARE, 1 / held.steps_per_revolution))
    for key in _BURN_TIMES:
        if (getattr(craft, key) or 0) > limit_s:
            raise InputError(
                f"{key} = {getattr(craft, key):g} is too long to fly as an impulse. On this orbit "
                f"the limit is {limit_s} s, which is the lesser of a step and {_LONGEST_SHARE:.0%} "
                "of the period"
            )
    longest_s = craft.burn_longest_s or limit_s
    shortest_s = craft.burn_shortest_s
    if shortest_s is None:
        shortest_s = min(_USUAL_SHORTEST_S, longest_s)
    kept = {k: v for k, v in values.items() if k not in ("burn_min_m_s", "burn_max_m_s")}
    return kept | {
        "actuator": "impulse",
        "burn_shortest_s": shortest_s,
        "burn_longest_s": longest_s,
    }
