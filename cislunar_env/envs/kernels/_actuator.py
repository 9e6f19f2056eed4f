"""From actions to thrust and back, and the errors of a real thruster."""

import math
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._compiled import inlined, kernel
from cislunar_env.envs._random import BURN, THRUST, normal
from cislunar_env.envs.records import (
    BURN_ERROR,
    COAST_BELOW,
    SHORTEST_BURN,
    THRUST_DIRECTION,
    THRUST_MAGNITUDE,
    THRUST_SCALE,
)


@inlined
def requested_thrust(rules: Any, action: Array) -> tuple[float, float, float]:
    """Zero for a short action; beyond that, logarithmic in its length from u_min to u_max."""
    x = min(max(np.float64(action[0]), -1.0), 1.0)
    y = min(max(np.float64(action[1]), -1.0), 1.0)
    z = min(max(np.float64(action[2]), -1.0), 1.0)
    length = math.sqrt(x * x + y * y + z * z)
    if length < COAST_BELOW:
        return 0.0, 0.0, 0.0
    level = (min(length, 1.0) - COAST_BELOW) / (1 - COAST_BELOW)
    scale = rules.lowest_thrust * math.exp(level * rules.log_thrust_range) / length
    return x * scale, y * scale, z * scale


@kernel
def decode_actions(all_rules: Array, actions: Array, controls: Array) -> None:
    for i in range(len(actions)):
        controls[i, 0], controls[i, 1], controls[i, 2] = requested_thrust(all_rules[0], actions[i])


@kernel
def encode_actions(all_rules: Array, round_up_from: float, controls: Array, actions: Array) -> None:
    """The inverse of `requested_thrust`, and the one place that rounds to the actuator's range.

    Thrust above u_max gives u_max. Thrust below u_min gives u_min if it reaches `round_up_from`
    times that, and otherwise nothing.
    """
    rules = all_rules[0]
    threshold = round_up_from * rules.lowest_thrust * (1 - 1e-9)
    for i in range(len(controls)):
        x, y, z = controls[i, 0], controls[i, 1], controls[i, 2]
        size = math.sqrt(x * x + y * y + z * z)
        if not 1e-100 < size < 1e100 and (x or y or z):  # the squares have lost its digits
            size = math.hypot(math.hypot(x, y), z)
        scale = 0.0
        if size >= threshold and size > 1e-300:
            level = math.log(size / rules.lowest_thrust) / max(rules.log_thrust_range, 1e-300)
            length = COAST_BELOW + (1 - COAST_BELOW) * min(level, 1.0)
            scale = max(length, SHORTEST_BURN) / size
        for axis in range(3):
            actions[i, axis] = controls[i, axis] * scale


@inlined
def delivered_thrust(
    rules: Any, episode: Any, x: float, y: float, z: float
) -> tuple[float, float, float]:
    """What the thruster gives for a command: off in size, and tilted, afresh at each step."""
    gain = rules.thrust_scale * episode.sizes[THRUST_SCALE]
    if rules.thrust_magnitude_error or rules.thrust_direction_error:
        seed, draw = episode.seed, 4 * episode.step
        magnitude_error = rules.thrust_magnitude_error * episode.sizes[THRUST_MAGNITUDE]
        gain *= max(0.0, 1 + magnitude_error * normal(seed, THRUST, draw))
        size = math.sqrt(x * x + y * y + z * z)
        spread = size * rules.thrust_direction_error * episode.sizes[THRUST_DIRECTION]
        dx = spread * normal(seed, THRUST, draw + 1)
        dy = spread * normal(seed, THRUST, draw + 2)
        dz = spread * normal(seed, THRUST, draw + 3)
        keep = 1 - (dx * x + dy * y + dz * z) / size**2  # only the sideways part tilts it
        x, y, z = keep * x + dx, keep * y + dy, keep * z + dz
        gain *= size / math.sqrt(x * x + y * y + z * z)
    x, y, z = gain * x, gain * y, gain * z
    if rules.burn_error:
        burn_error = rules.burn_error * episode.sizes[BURN_ERROR]
        x += burn_error * normal(episode.seed, BURN, 3 * episode.step)
        y += burn_error * normal(episode.seed, BURN, 3 * episode.step + 1)
        z += burn_error * normal(episode.seed, BURN, 3 * episode.step + 2)
    return x, y, z
