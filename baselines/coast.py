"""The policy that never thrusts."""

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.control import Estimate, Law, Memory


class Coast(Law):
    """u = 0, which shows what the orbit does when left alone."""

    method = "no thrust"
    classical = True
    track = "observation"

    def decide(self, estimate: Estimate, memory: Memory, starts: Array) -> Array:
        return np.zeros((len(starts), 3))
