"""What a policy sees. It is built from the estimate, never from the true state."""

import math
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._compiled import inlined, kernel, subkernel
from cislunar_env.envs.navigation.fixes import fix_age
from cislunar_env.envs.records import (
    DEVIATION,
    DISTANCE,
    FIX_AGE,
    GATE_OPEN,
    MODES,
    OBSERVATION_LIMIT,
    ORBIT_FEATURES,
    ORBIT_STATE,
    PHASE,
    PUSH,
    SQUASH_KNEE,
    SQUASH_SCALE,
    SUN,
    THRUSTING,
    TIME_LEFT,
    UNSTABLE,
    UNSTABLE_SCALE,
)


@inlined
def deviation_norm(rules: Any, node: Any, state: Array) -> float:
    """|z|, of the whole state or of position alone."""
    square = 0.0
    for i in range(rules.norm_size):
        square += (state[i] - node.state[i]) ** 2
    return math.sqrt(square)


@inlined
def position_error(node: Any, state: Array) -> float:
    """The distance from the reference's position."""
    square = 0.0
    for i in range(3):
        square += (state[i] - node.state[i]) ** 2
    return math.sqrt(square)


@inlined
def mode(node: Any, state: Array, index: int) -> float:
    """One component of eta = P^-1 z."""
    total = 0.0
    for i in range(6):
        total += node.to_modes[index, i] * (state[i] - node.state[i])
    return total


@inlined
def _bounded(value: float) -> float:
    return value if abs(value) <= OBSERVATION_LIMIT else math.copysign(OBSERVATION_LIMIT, value)


@subkernel
def _squash(out: Array, first: int, size: int) -> None:
    """Keep the direction of one part of the observation, and make its length logarithmic."""
    square = 0.0
    for i in range(first, first + size):
        square += np.float64(out[i]) ** 2
    length = math.sqrt(square)
    for i in range(first, first + size if length else first):
        out[i] *= SQUASH_SCALE * math.asinh(length / SQUASH_KNEE) / length


@inlined
def _describe_state(rules: Any, node: Any, state: Array, out: Array) -> float:
    """Fill the parts that follow from the state, and return |z|."""
    scale = 1 / rules.observation_unit
    for i in range(6):
        out[DEVIATION + i] = _bounded((state[i] - node.state[i]) * scale)
        out[MODES + i] = _bounded(mode(node, state, i) * scale)
    distance = deviation_norm(rules, node, state)
    out[DISTANCE] = _bounded(distance * scale)
    # asinh, by one logarithm: linear around the smallest burn's worth, logarithmic beyond.
    ratio = mode(node, state, 0) / rules.unstable_knee
    size = math.log(abs(ratio) + math.sqrt(ratio * ratio + 1))
    unstable = _bounded(math.copysign(size * UNSTABLE_SCALE, ratio))
    out[UNSTABLE] = unstable
    for i in range(3):
        out[PUSH + i] = unstable * node.push[i]
    if rules.return_steps:
        for first, size in ((DEVIATION, 6), (MODES, 6), (DISTANCE, 1)):
            _squash(out, first, size)
    if not rules.floquet_features:
        for i in range(6):
            out[MODES + i] = 0.0
        out[UNSTABLE] = out[PUSH] = out[PUSH + 1] = out[PUSH + 2] = 0.0
    return distance


@inlined
def observe(rules: Any, node: Any, episode: Any, out: Array) -> None:
    """Write the observation, and decide from the same estimate whether the next step may thrust."""
    distance = _describe_state(rules, node, episode.estimate, out)
    allowed = episode.thrusting or distance > rules.gate or rules.gate == 0
    episode.gate_open = allowed and episode.elapsed_s >= episode.outage_end_s
    out[PHASE], out[PHASE + 1] = node.phase_sin, node.phase_cos
    out[THRUSTING], out[GATE_OPEN] = episode.thrusting, episode.gate_open
    if rules.observes_sun:
        out[SUN], out[SUN + 1] = math.cos(episode.sun_angle), math.sin(episode.sun_angle)
        out[FIX_AGE] = fix_age(rules, episode)
    if rules.return_steps:
        out[TIME_LEFT] = max(1 - episode.step / rules.return_steps, 0.0)
    if rules.observes_orbit:
        for i in range(ORBIT_FEATURES):
            is_shown = i < ORBIT_STATE or rules.floquet_features
            out[len(out) - ORBIT_FEATURES + i] = node.orbit_features[i] if is_shown else 0.0


@kernel
def observe_all(all_rules: Array, grid: Array, episodes: Array, out: Array) -> None:
    for i in range(len(episodes)):
        observe(all_rules[0], grid[episodes[i].node], episodes[i], out[i])


@kernel
def describe_states(all_rules: Array, grid: Array, nodes: Array, states: Array, out: Array) -> None:
    """Rewrite observations as if these states were the estimates."""
    for i in range(len(nodes)):
        _describe_state(all_rules[0], grid[nodes[i]], states[i], out[i])
