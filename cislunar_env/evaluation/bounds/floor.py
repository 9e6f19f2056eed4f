"""The least mean cost of any policy that cannot see future errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.control.unstable_mode.problem import (
    drawn_unload_noise,
    has_real_unstable_mode,
    least_costs_m_s,
    mode_episodes,
)
from cislunar_env.dynamics.system import DAY_S, YEAR_DAYS
from cislunar_env.envs import Task
from cislunar_env.envs.core import Core
from cislunar_env.envs.loading import variant

MAX_FLOOR_STEPS = 20_000
_WORK = 200_000  # starts times fixes: it keeps the floor to a few seconds
_MAX_STARTS, _MOST_DRAWS = 1024, 256
_WEAKEST_THRUSTER_SIGMAS = 2
_MOST_FROM_ESCAPES = 0.5  # as a share of the floor


def has_floor(task: Task) -> bool:
    """It prices what cannot be foreseen. Elsewhere, and in a recovery, the optimum is the limit."""
    if task.config.is_recovery:
        return False
    short = max(task.config.steps, *map(len, task.model.each_orbit)) <= MAX_FLOOR_STEPS
    return not task.config.coast_is_predictable and short and has_real_unstable_mode(task.model)


def _drawn_outages(task: Task, nodes: Array, random: np.random.Generator) -> Array:
    """[episode, step]: whether the thruster is out at that step's start, by the task's own rule."""
    faults, outages = task.config.faults, np.zeros(nodes.shape, bool)
    rate_per_s = faults.outages_per_year / (YEAR_DAYS * DAY_S)
    left_s = np.zeros(len(nodes))
    for step in range(nodes.shape[1] if rate_per_s else 0):
        outages[:, step] = left_s > 0
        step_s = task.model.durations_s[nodes[:, step]]
        window_s = np.minimum(step_s, faults.outage_longest_days * DAY_S)
        begins = (left_s <= 0) & (random.random(len(nodes)) < rate_per_s * window_s)
        days = random.uniform(faults.outage_shortest_days, faults.outage_longest_days, len(nodes))
        since_s = window_s * random.random(len(nodes))
        left_s = np.where(begins, days * DAY_S - since_s, left_s - step_s)
    return outages


def told_its_draw(task: Task, seed: int) -> Task:
    """The task with the sizes that this seed draws in place of its ranges."""
    (core := Core(task, 1)).reset([seed])
    drawn = core.drawn_sizes(core.episodes)
    return variant(task, **{key: drawn[key].item() for key in task.config.size_ranges})


def floors_m_s(task: Task, seeds: Sequence[int]) -> Array | None:
    """The floor from the start phase and Sun of the first seeds, as many as are quick to solve.
    In a family the floor differs from orbit to orbit, so every seed gets its own. An episode that
    draws the sizes of its errors gets the floor of its own draw.

    It keeps the unstable mode alone, in the linear model, with the smallest burn, and ends by
    cancelling what is left. It drops the other modes, the corridor, the restart gate, the strongest
    burn and the thruster's errors. It is told in advance when unloads, outages and lost fixes come,
    which keeps the errors Gaussian, and can only lower the cost.

    It is a bound for policies that hold every episode. So there is none, if most of it is the
    price of errors that leave the corridor before any fix can show them.
    """
    if task.config.size_ranges:
        told: list[Any] = [
            floors_m_s(told_its_draw(task, seed), [seed]) for seed in seeds[:_MOST_DRAWS]
        ]
        return None if any(own is None for own in told) else np.concatenate(told)
    fixes = task.config.steps // task.scaled.fix_interval + 1
    batch = min(max(_WORK // fixes, 4), _MAX_STARTS)
    firsts = range(0, len(seeds), batch) if task.config.is_family else [0]
    parts = [_floors_m_s(task, seeds[first : first + batch]) for first in firsts]
    floors, escapes = map(np.concatenate, zip(*parts, strict=True))
    return None if floors[escapes].sum() > _MOST_FROM_ESCAPES * floors.sum() else floors


def _floors_m_s(task: Task, seeds: Sequence[int]) -> tuple[Array, Array]:
    """For each seed: its floor, and whether an unseen error may well leave the corridor."""
    config, steps = task.config, task.config.steps
    first = task.decode(Core(task, len(seeds)).reset(seeds))
    passed = task.model.ahead(first.nodes[:, None], np.arange(steps))

    random = np.random.default_rng(seeds[0])
    unloads = drawn_unload_noise(task, passed, random)
    lost_fixes = random.random(passed.shape) < config.faults.navigation_loss
    lost_fixes[:, 0] = False
    outages = _drawn_outages(task, passed, random)
    posed = mode_episodes(task, first.nodes, first.srp, steps, unloads, lost_fixes, outages)

    # A weak thruster's smallest burn is smaller, which helps.
    weakness = _WEAKEST_THRUSTER_SIGMAS * config.faults.thrust_scale_error
    thrust_scale = config.execution.thrust_scale * max(1 - weakness, 1e-9)
    smallest_m_s = thrust_scale * posed.smallest_burns_m_s
    floors = least_costs_m_s(posed.problem, smallest_m_s, posed.first_mean, posed.first_spread)
    least_reach = task.distance(task.model.from_modes[:, :, 0]).min()  # of a unit of the mode
    surprises = posed.problem.innovations.max(axis=1) * least_reach
    return floors, surprises > task.scaled.corridor
