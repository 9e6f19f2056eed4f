"""The states from which a firm LQR, the backup, would still keep the corridor."""

import functools
import math

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.control._kalman import Estimate, KalmanFilter
from cislunar_env.control._projection import KINDS, Backup, make_safe
from cislunar_env.control._riccati import linear_feedback, stepwise_gains
from cislunar_env.control.perilune import corridor_gauges
from cislunar_env.envs import Model, Task, TaskConfig

_HORIZON, _FEWEST_STEPS, _MOST_STEPS = 2.4, 8, 256  # the first in time units: about 11 days
_GENTLENESS = 2.0  # the weight of the strongest control, where that of the corridor is 1
_OUTAGE_WEIGHT = 1.2  # of the corridor after the longest outage
_SIGMAS, _OUTAGE_SIGMAS = 4.0, 3.0  # the longest outage is itself rare
_FLOORS = 0.01, 0.01, 0.01, 0.15  # of each kind of margin, for what the linear model misses


def _spread(matrices: Array, covariances: Array) -> Array:
    """The Frobenius norm bounds the largest variance closely, and is far quicker."""
    return np.linalg.norm(matrices @ covariances @ matrices.mT, axis=(1, 2)) ** 0.5


def _margins(
    task: Task, gains: Array, gauges: Array, unknown: Array, steps: int, idle: int
) -> Array:
    """What navigation cannot know at each step ahead, and what later fixes will have revealed."""
    model, scaled, rows = task.model, task.scaled, np.arange(len(task.model))
    pushes = model.control_matrices * scaled.strongest_control
    slip = (scaled.weakest_control / scaled.strongest_control) ** 2 / 12 * pushes @ pushes.mT
    margins, revealed = np.full((len(rows), steps, KINDS), np.nan), 0 * unknown
    for step in range(steps):
        rows = model.next_rows[rows]
        own, total = gauges[rows], revealed + unknown[rows]
        margins[:, step, 0] = _spread(own[:, : scaled.norm_size], total)
        for kind in (1, 2) if task.config.bounds_perilune else ():
            bounded = own[:, 5 + kind].any(axis=1)
            margins[bounded, step, kind] = _spread(own[:, 5 + kind, None], total)[bounded]
        closed = model.state_matrices[rows]
        if step >= idle:
            margins[:, step, 3] = _spread(gains[rows], revealed)
            closed = closed - pushes[rows] @ gains[rows]
        revealed = (
            closed @ (revealed + unknown[rows] / scaled.fix_interval) @ closed.mT + slip[rows]
        )
    return (_OUTAGE_SIGMAS if idle else _SIGMAS) * margins + _FLOORS


def _after_coasting(model: Model, weights: Array, steps: int) -> Array:
    """The weights of the state that a coast of so many steps would lead to, on today's state."""
    for _ in range(steps):
        weights = model.state_matrices.mT @ weights[model.next_rows] @ model.state_matrices
    return weights


@functools.lru_cache(maxsize=4)
def _backup(config: TaskConfig) -> tuple[Backup, Array]:
    """And the size of the filter's covariance that its margins allow for."""
    task = Task(config)
    model, scaled, gauges = task.model, task.scaled, corridor_gauges(task)
    idle = min(scaled.longest_outage, _MOST_STEPS)
    weights = gauges.mT @ gauges + 1e-6 * np.eye(6) / scaled.corridor**2
    if idle:  # or the backup itself would steer to where the next outage is fatal
        weights = weights + _OUTAGE_WEIGHT * _after_coasting(model, weights, idle)
    price = np.full(len(model), _GENTLENESS / scaled.strongest_control**2)
    gains = stepwise_gains(model, weights, price) / scaled.strongest_control
    unknown = KalmanFilter(task).settled_covariances()
    steps = idle + min(
        max(math.ceil(_HORIZON / model.durations.mean()), _FEWEST_STEPS), _MOST_STEPS
    )
    margins = [_margins(task, gains, gauges, unknown, steps, wait) for wait in sorted({0, idle})]
    tables = (
        model.state_matrices,
        model.control_matrices * scaled.strongest_control,
        model.sunlight_matrices,
        np.column_stack([np.cos(model.sun_turns), np.sin(model.sun_turns)]),
        model.next_rows,
        gains,
        gauges,
        np.stack(margins, axis=1),
    )
    backup = Backup._make(
        [*(np.array(table, order="C") for table in tables), scaled.norm_size, idle]
    )
    return backup, np.trace(unknown, axis1=1, axis2=2)


class SafeSet:
    """A control is safe if, after it, the backup keeps the corridor within the thruster's limit.

    It must do so with a margin for what navigation cannot know and, where the task has outages,
    also after the longest one. The first step is flown in the full model, and the rest in the
    linear one.
    """

    def __init__(self, task: Task) -> None:
        self._task = task

    def nearest(self, estimate: Estimate, controls: Array) -> tuple[Array, Array]:
        """The nearest safe controls that the actuator can give, and which of them have changed."""
        (backup, usual), scaled = _backup(self._task.config), self._task.scaled
        variances = np.einsum("kii->k", estimate.covariance[:, :6, :6])
        doubts = np.sqrt(np.maximum(variances / usual[estimate.rows], 1))
        safe, changed = controls / scaled.strongest_control, np.zeros(len(controls), bool)
        memory = np.empty((backup.margins[0].size + 1, 5, 6)), np.empty((3, 5, 6))
        chosen, weakest = (
            np.arange(len(controls)),
            scaled.weakest_control / scaled.strongest_control,
        )
        fallbacks = linear_feedback(backup.gains, estimate.rows, estimate.deviations)
        for _ in range(2):  # the second pass mends what the first one's linear step has missed
            rows, sunlight, own = estimate.rows[chosen], estimate.sunlight[chosen], safe[chosen]
            start = rows, estimate.deviations[chosen], own * scaled.strongest_control, sunlight
            starts, again = np.hstack([self._task.model.fly(*start), sunlight]), changed[chosen]
            make_safe(
                backup,
                rows,
                starts,
                doubts[chosen],
                weakest,
                own,
                fallbacks[chosen],
                again,
                *memory,
            )
            safe[chosen], chosen = own, chosen[again]
            changed[chosen] = True
            if not len(chosen):
                break
        return safe * scaled.strongest_control, changed
