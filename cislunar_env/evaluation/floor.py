"""The least mean cost of any policy that cannot see future errors."""

from collections.abc import Sequence

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.control.unstable_mode import (
    drawn_unload_noise,
    has_real_unstable_mode,
    mode_episodes,
    solve_mode,
)
from cislunar_env.envs import Task
from cislunar_env.envs.core import Core

MAX_FLOOR_STEPS = 20_000
_WORK = 20_000  # starts times fixes: it keeps the floor to about a second
_MAX_STARTS = 256


def has_floor(task: Task) -> bool:
    """It prices what cannot be foreseen. Where a coast can be, the optimum is the limit."""
    short = task.config.steps <= MAX_FLOOR_STEPS and len(task.model) <= MAX_FLOOR_STEPS
    return not task.config.coast_is_predictable and short and has_real_unstable_mode(task.model)


def floors_m_s(task: Task, seeds: Sequence[int]) -> Array:
    """The floor from the start phase and Sun of the first seeds, as many as are quick to solve.

    It keeps the unstable mode alone, in the linear model, and ends by cancelling what is left. It
    drops the other modes, the corridor, the restart gate, the actuator's limits and errors, and
    all faults but momentum unloads. It is told when those come, which keeps the errors Gaussian.
    """
    fixes = task.config.steps // task.scaled.fix_interval + 1
    seeds = seeds[: min(max(_WORK // fixes, 4), _MAX_STARTS)]
    first = task.decode(Core(task, len(seeds)).reset(seeds))
    passed = task.model.ahead(first.nodes[:, None], np.arange(task.config.steps))
    unloads = drawn_unload_noise(task, passed, np.random.default_rng(seeds[0]))
    episodes = mode_episodes(task, first.nodes, first.srp, task.config.steps, unloads)
    cost_to_go = solve_mode(episodes.problem).first
    return cost_to_go.expected_m_s(episodes.first_mean[:, None], episodes.first_spread)[:, 0]
