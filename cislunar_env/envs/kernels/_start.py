"""The start of an episode, drawn from its seed."""

import math
from typing import Any

from cislunar_env._arrays import Array
from cislunar_env._compiled import kernel, subkernel
from cislunar_env.envs import _random as random
from cislunar_env.envs._random import normal, uniform
from cislunar_env.envs.kernels._aids import owed_m_s
from cislunar_env.envs.kernels._faults import draw_thruster, keep_schedule
from cislunar_env.envs.kernels._observation import deviation_norm, observe
from cislunar_env.envs.navigation.fixes import begin_navigation
from cislunar_env.envs.records import (
    INSERTION_POSITION,
    INSERTION_VELOCITY,
    PRESSURE,
    PRESSURE_ERROR,
    TIME_LIMIT,
)

_WIDEST_START = 0.6  # of the corridor
_WIDE_START_DECADES = 1.5


@subkernel
def _task_start(rules: Any, node: Any, episode: Any) -> None:
    """Along the unstable mode, plus the insertion error."""
    seed = episode.seed
    size = rules.start_deviation * rules.start_spread ** (uniform(seed, random.START, 1) - 0.5)
    if uniform(seed, random.START, 2) < 0.5:
        size = -size
    for i in range(6):
        sigma = rules.insertion_position if i < 3 else rules.insertion_velocity
        sigma *= episode.sizes[INSERTION_POSITION if i < 3 else INSERTION_VELOCITY]
        error = sigma * normal(seed, random.INSERTION, i)
        episode.state[i] = node.state[i] + (size * node.from_modes[i, 0] + error)


@subkernel
def _wide_start(rules: Any, node: Any, episode: Any) -> None:
    """A training aid: every mode excited, each on a scale of its own, and a staggered clock."""
    seed = episode.seed
    for i in range(6):
        episode.state[i] = node.state[i]
    for j in range(6):
        shrink = 10.0 ** (-_WIDE_START_DECADES * uniform(seed, random.WIDE_START, 20 + j))
        amplitude = rules.observation_unit * shrink * normal(seed, random.WIDE_START, j)
        for i in range(6):
            episode.state[i] += amplitude * node.from_modes[i, j]
    excess = max(1.0, deviation_norm(rules, node, episode.state) / (_WIDEST_START * rules.corridor))
    for i in range(6):
        episode.state[i] = node.state[i] + (episode.state[i] - node.state[i]) / excess
    episode.last_step = 1 + int(rules.steps * uniform(seed, random.WIDE_START, 30))


@subkernel
def begin(
    rules: Any, faults: Any, grid: Array, episode: Any, node_index: int, deviation: Any, out: Array
) -> None:
    """Start the episode of `episode.seed`. A `node_index` of -1, or a NaN `deviation`, is drawn."""
    seed = episode.seed
    placed = not math.isnan(deviation[0])
    fixed = node_index >= 0 or placed
    wide = not fixed and uniform(seed, random.START, 3) < rules.wide_starts
    if node_index < 0:
        node_index = int(rules.phases * uniform(seed, random.START, 0))
        if not (rules.random_phase or wide):
            node_index -= node_index % rules.steps_per_revolution
    node = grid[node_index]
    episode.node, episode.time = node_index, node.time
    episode.step, episode.last_step = 0, rules.steps
    if placed:
        for i in range(6):
            episode.state[i] = node.state[i] + deviation[i]
    elif wide:
        _wide_start(rules, node, episode)
    else:
        _task_start(rules, node, episode)
    episode.sun_angle = node.sun_angle
    if math.isnan(node.sun_angle):  # the orbit has no dates
        episode.sun_angle = 2 * math.pi * uniform(seed, random.SRP, 2)
    pressure_error = rules.solar_pressure_error * episode.sizes[PRESSURE_ERROR]
    episode.solar_pressure = rules.solar_pressure * episode.sizes[PRESSURE]
    episode.solar_pressure *= max(0.0, 1 + pressure_error * normal(seed, random.SRP, 0))
    episode.control[0] = episode.control[1] = episode.control[2] = 0.0
    episode.thrusting = episode.failed = episode.over = False
    episode.delta_v_m_s = episode.active_s = episode.elapsed_s = episode.max_thrust_m_s2 = 0.0
    episode.burns = episode.unloads = 0
    episode.outage_end_s, episode.perilune_share, episode.closest = 0.0, 0.0, math.inf
    episode.ending, episode.return_end_s, episode.has_skipped = TIME_LIMIT, 0.0, False
    if faults is not None:
        draw_thruster(faults[0], episode)
        keep_schedule(faults[0], episode)
    episode.max_deviation = deviation_norm(rules, node, episode.state)
    episode.corridor_share = 0.0 if rules.return_steps else episode.max_deviation / rules.corridor
    episode.distance_integral = 0.0
    episode.cancel_m_s = owed_m_s(rules, node, episode.state)
    begin_navigation(rules, node, episode)
    observe(rules, node, episode, out)


@kernel
def reset(
    all_rules: Array,
    faults: Any,
    grid: Array,
    episodes: Array,
    chosen: Array,
    advance_seed: Array,
    nodes: Array,
    deviations: Array,
    observations: Array,
) -> None:
    """Start the `chosen` episodes, each from its seed or from that seed's successor."""
    for k in range(len(chosen)):
        i = chosen[k]
        if advance_seed[k]:
            episodes[i].seed = random.successor(episodes[i].seed)
        begin(all_rules[0], faults, grid, episodes[i], nodes[k], deviations[k], observations[i])
