"""The policy that never thrusts."""

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.control import BatchPolicy, Memory


class Coast(BatchPolicy):
    """Shows what the orbit does when left alone."""

    method = "no thrust"

    def act(self, observations: Array, memory: Memory, starts: Array) -> Array:
        return np.zeros((len(observations), 3), np.float32)
