"""The policy that never thrusts."""

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._c_data import CData, Facts
from cislunar_env.baselines.record import Baseline
from cislunar_env.control import Estimate, Law, LinearLaw, Memory, Pipeline


class Coast(Law):
    """u = 0, which shows what the orbit does when left alone."""

    method = "no thrust"
    classical = True
    track = "observation"

    def decide(self, estimate: Estimate, memory: Memory, starts: Array) -> Array:
        return np.zeros((len(starts), 3))

    def add_to_c(self, data: CData) -> Facts:
        return LinearLaw(self.task, np.zeros((data.nodes, 3, 6))).add_to_c(data)


COAST = Baseline("coast", lambda task: Pipeline(Coast(task)), on_curves=False)
