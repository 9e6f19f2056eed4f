"""What a recipe's value "auto" stands for. docs/guides/training.md gives the same rules."""

import math
from typing import Any

import numpy as np

from cislunar_env.envs import Task

_SLOWEST_GROWTH = 0.5  # in e-foldings a revolution: a stable orbit counts as this
_HORIZON_E_FOLDINGS = 8  # shaping carries the rest, and a longer horizon only adds noise
_HALO_STEPS, _HALO_STEPS_PER_REVOLUTION = 3_600_000, 64
_MOST_STEPS = 18_000_000
_REMEMBERED_FIXES = 3
_EPISODE_REVOLUTIONS, _EPISODE_STEPS = 10, 100
_SOFT_CORRIDOR_M_S_PER_E_FOLDING, _LARGEST_SOFT_CORRIDOR_M_S = 0.38, 0.1
_LONG_RUN_STEPS, _LONG_RUN_ENVS, _LONG_RUN_EPOCHS = 10_000_000, 512, 2
_SMALLEST_BATCH, _MOST_EPOCHS = 128, 10
_RELATIVE_ABOVE_M_S, _STRAY_IN_DRIFTS = 2.0, 3


def _two_digits(value: float) -> float:
    return float(f"{value:.2g}")


def _for_the_budget(total_steps: int) -> dict[str, int]:
    """A short run needs smaller rollouts and batches, and more passes over each."""
    share = total_steps / _LONG_RUN_STEPS
    num_envs = min(max(2 ** round(math.log2(_LONG_RUN_ENVS * share**0.6)), 2), _LONG_RUN_ENVS)
    return {
        "num_envs": num_envs,
        "batch_size": max(2 * num_envs, _SMALLEST_BATCH),
        "epochs": min(max(round(_LONG_RUN_EPOCHS * share**-0.3), 1), _MOST_EPOCHS),
    }


def _for_a_recovery(task: Task) -> dict[str, Any]:
    """Far from the orbit, the two sides differ, and the costs of episodes span decades."""
    config = task.config
    stray_km = config.recovery.stray_km
    if config.drifts:
        stray_km = min(stray_km, _STRAY_IN_DRIFTS * config.recovery.drift_range_km[1])
    return {
        "design.mirror": not config.is_recovery,
        "env.relative_above_m_s": _RELATIVE_ABOVE_M_S * config.is_recovery,
        "env.stray_km": stray_km,
    }


def automatic_values(task: Task, may_remember: bool, given_steps: int | None) -> dict[str, Any]:
    """The value for each key that may be "auto". A key inside a table is written `table.key`.

    Args:
        task: The task to train on.
        may_remember: Whether the agent's design leaves the memory of fixes to its network.
        given_steps: The recipe's `total_steps`, unless that is "auto" too.
    """
    config = task.config
    per_revolution = config.steps_per_revolution
    growth = max(math.log(np.abs(task.modes.multipliers).max()), _SLOWEST_GROWTH)
    remembers = may_remember and config.has_navigation_error and not config.is_recovery

    # Navigation error makes the reward noisy, and a history is more to learn from.
    if remembers:
        effort = 3.0
    elif config.has_navigation_error:
        effort = 1.5
    else:
        effort = 1.0
    total_steps = effort * _HALO_STEPS * math.sqrt(per_revolution / _HALO_STEPS_PER_REVOLUTION)

    # Short episodes show the learner many starts, which is where most failures begin.
    revolutions = max(_EPISODE_REVOLUTIONS, _EPISODE_STEPS / per_revolution)

    # A restart gate makes every policy use much of the corridor. With none, a charge that starts
    # further in shows a slow drift while it is still cheap to stop.
    has_gate = config.thruster.z_th_km > 0
    soft_corridor_m_s = _SOFT_CORRIDOR_M_S_PER_E_FOLDING * growth / per_revolution

    total_steps = given_steps or int(_two_digits(min(total_steps, _MOST_STEPS)))
    return {
        "total_steps": total_steps,
        **_for_the_budget(total_steps),
        **_for_a_recovery(task),
        "observed_corridor_m_s": _two_digits(min(soft_corridor_m_s, _LARGEST_SOFT_CORRIDOR_M_S)),
        "horizon_revolutions": _two_digits(_HORIZON_E_FOLDINGS / growth),
        "design.history": _REMEMBERED_FIXES if remembers else 0,
        "env.revolutions": min(config.revolutions, revolutions),
        "env.soft_corridor_m_s": _two_digits(min(soft_corridor_m_s, _LARGEST_SOFT_CORRIDOR_M_S)),
        "env.soft_corridor_start": 0.62 if has_gate else 0.25,
        "env.wide_starts": 0.5 if has_gate else 0.25,
    }
