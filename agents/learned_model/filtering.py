"""The Kalman filter on a learned model, with a correction for that model's own misfit."""

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.control import ControllerInput, Estimator, KalmanFilter, Memory
from cislunar_env.envs import Task


class CorrectedFilter(KalmanFilter):
    """Between fixes, the observation flies on in the true motion, with no error.

    So what the model misses of the observation's step, it also misses of the nearby estimate's.
    """

    def advance(self, inputs: ControllerInput, memory: Memory, starts: Array) -> None:
        misfits = np.zeros_like(inputs.deviations)
        if "observed" in memory and self._task.scaled.fix_interval > 1:
            controls = memory["command"] * inputs.thrusting[:, None]
            expected = self._task.model.fly(memory["row"], memory["observed"], controls)
            has_coasted = (inputs.fix_ages > 0) & ~starts
            misfits[has_coasted] = (inputs.deviations - expected)[has_coasted]
        super().advance(inputs, memory, starts)
        memory["mean"][:, :6] += misfits
        memory["observed"] = inputs.deviations


def filter_of(task: Task) -> Estimator:
    return CorrectedFilter(task) if task.config.needs_filter else Estimator()
