"""The derivative of the thrust delivered by the thrust commanded, under a step's own errors."""

import math
from typing import Any

from cislunar_env._arrays import Array
from cislunar_env._compiled import kernel
from cislunar_env.envs.kernels._actuator import delivered_thrust
from cislunar_env.envs.kernels._faults import biased

_NUDGE = 1e-5  # of the command: the map is smooth, so a central difference is good to 1e-10


@kernel
def delivery_jacobians(
    all_rules: Array, faults: Any, episodes: Array, commands: Array, out: Array
) -> None:
    """`out` comes filled with the identity, which stays where there is no command."""
    for i in range(len(episodes)):
        u = commands[i]
        nudge = _NUDGE * math.sqrt(u[0] ** 2 + u[1] ** 2 + u[2] ** 2)
        for axis in range(3 if nudge else 0):
            out[i, axis, axis] = 0.0
            for side in (nudge, -nudge):
                x, y, z = (
                    u[0] + side * (axis == 0),
                    u[1] + side * (axis == 1),
                    u[2] + side * (axis == 2),
                )
                given = delivered_thrust(all_rules[0], episodes[i], x, y, z)
                if faults is not None:
                    given = biased(episodes[i], given[0], given[1], given[2])
                for j in range(3):
                    out[i, j, axis] += given[j] / (2 * side)
