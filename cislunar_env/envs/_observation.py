"""What a policy sees. It is built from the estimate, never from the true state."""

import math
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._compiled import inlined, kernel
from cislunar_env.envs.records import (
    DEVIATION,
    DISTANCE,
    FIX_AGE,
    GATE_OPEN,
    MODES,
    OBSERVATION_LIMIT,
    PHASE,
    PUSH,
    SUN,
    THRUSTING,
    UNSTABLE,
)

UNSTABLE_SCALE = 0.25  # brings the asinh of the unstable mode to about 1 at the corridor


@inlined
def deviation_norm(rules: Any, row: Any, state: Array) -> float:
    """|z|, of the whole state or of position alone."""
    square = 0.0
    for i in range(rules.norm_size):
        square += (state[i] - row.state[i]) ** 2
    return math.sqrt(square)


@inlined
def mode(row: Any, state: Array, index: int) -> float:
    """One component of eta = P^-1 z."""
    total = 0.0
    for i in range(6):
        total += row.to_modes[index, i] * (state[i] - row.state[i])
    return total


@inlined
def _bounded(value: float) -> float:
    return value if abs(value) <= OBSERVATION_LIMIT else math.copysign(OBSERVATION_LIMIT, value)


@inlined
def _describe_state(rules: Any, row: Any, state: Array, out: Array) -> float:
    """Fill the parts that follow from the state, and return |z|."""
    scale = 1 / rules.observation_unit
    for i in range(6):
        out[DEVIATION + i] = _bounded((state[i] - row.state[i]) * scale)
        out[MODES + i] = _bounded(mode(row, state, i) * scale)
    distance = deviation_norm(rules, row, state)
    out[DISTANCE] = _bounded(distance * scale)
    # asinh, by one logarithm: linear around the smallest burn's worth, logarithmic beyond.
    ratio = mode(row, state, 0) / rules.unstable_knee
    size = math.log(abs(ratio) + math.sqrt(ratio * ratio + 1))
    unstable = _bounded(math.copysign(size * UNSTABLE_SCALE, ratio))
    out[UNSTABLE] = unstable
    for i in range(3):
        out[PUSH + i] = unstable * row.push[i]
    return distance


@inlined
def observe(rules: Any, row: Any, episode: Any, out: Array) -> None:
    """Write the observation, and decide from the same estimate whether the next step may thrust."""
    distance = _describe_state(rules, row, episode.estimate, out)
    allowed = episode.thrusting or distance > rules.gate or rules.gate == 0
    episode.gate_open = allowed and episode.elapsed_s >= episode.outage_end_s
    out[PHASE], out[PHASE + 1] = row.phase_sin, row.phase_cos
    out[THRUSTING], out[GATE_OPEN] = episode.thrusting, episode.gate_open
    if len(out) > SUN:
        out[SUN], out[SUN + 1] = math.cos(episode.sun_angle), math.sin(episode.sun_angle)
        interval = max(rules.fix_interval, 1)
        out[FIX_AGE] = episode.step % interval / interval + episode.lost_fixes


@kernel
def observe_all(all_rules: Array, table: Array, episodes: Array, out: Array) -> None:
    for i in range(len(episodes)):
        observe(all_rules[0], table[episodes[i].row], episodes[i], out[i])


@kernel
def describe_states(all_rules: Array, table: Array, rows: Array, states: Array, out: Array) -> None:
    """Rewrite observations as if these states were the estimates."""
    for i in range(len(rows)):
        _describe_state(all_rules[0], table[rows[i]], states[i], out[i])


@kernel
def nearest_rows(steps_per_revolution: int, observations: Array, rows: Array) -> None:
    """The row whose phase is nearest each observed one."""
    for i in range(len(observations)):
        seen = observations[i]
        turns = math.atan2(np.float64(seen[PHASE]), np.float64(seen[PHASE + 1])) / (2 * math.pi)
        rows[i] = round(turns * steps_per_revolution) % steps_per_revolution


@kernel
def nearest_dates(angles: Array, owners: Array, observations: Array, rows: Array) -> None:
    """Of a chain's rows at the phase of each of `rows`, the one whose Sun is nearest that observed.

    For each phase, `angles` rise, and `owners` are the rows that they belong to.
    """
    for i in range(len(observations)):
        seen, known = observations[i], angles[rows[i]]
        angle = math.atan2(np.float64(seen[SUN + 1]), np.float64(seen[SUN]))
        low, high = 0, len(known) - 1
        while high - low > 1:
            middle = (low + high) // 2
            if known[middle] <= angle:
                low = middle
            else:
                high = middle
        rows[i] = owners[rows[i], low if angle - known[low] < known[high] - angle else high]
