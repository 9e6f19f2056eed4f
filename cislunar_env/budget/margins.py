"""How far a linear controller's thrust can be scaled or delayed before its loop is unstable.

The loop is the one that is flown: thrust that is held over each step, a fix only every few steps,
and an estimate that flies on under the commanded thrust in between. Its state is the true
deviation z, the estimate x, and any commands that are still on their way:

    u = -K x,    z <- A z + scale B (u, as late as it comes),    x <- A x + B u

and at each fix x <- x + L (z - x). It leaves out the bounds of the thrust and the restart gate.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.control import Pipeline

_UNSTABLE_GROWTH = 1.01  # in a revolution
_MOST_STEPS = 4000  # of the mission, over which the filter settles
_LEAST_WINDOW = 8  # revolutions, on real dates
_SCALE_LIMIT, _DELAY_LIMIT = 20.0, 1.0  # the search goes this far, the second in revolutions
_SCAN, _HALVINGS = 12, 10


class SampledLoop:
    """Over the last whole cycle of fixes and revolutions in a mission, or in its first years."""

    def __init__(self, policy: Pipeline, gains: Array) -> None:
        task = policy.task
        self._model, self._gains = task.model, gains
        self._interval, each = task.scaled.fix_interval, task.config.steps_per_revolution
        window, steps = math.lcm(self._interval, each), min(task.config.steps, _MOST_STEPS)
        if task.model.is_periodic:
            steps = max(steps, window)
        else:
            window = min(window * math.ceil(_LEAST_WINDOW * each / window), steps)
        nodes = task.model.ahead(0, np.arange(steps + 1))
        self._steps = np.arange(steps - window, steps)
        self._nodes, self._revolutions = nodes[self._steps], window / each
        self._fix_gains = policy.estimator.fix_gains(nodes)

    def _late_part(self, share: float) -> Array:
        """Each step's response to a control that begins only after this share of it."""
        model, nodes = self._model, self._nodes
        if not share:
            return model.control_matrices[nodes]
        times = model.times[nodes] + share * model.durations[nodes]
        states, rest = model.partway(nodes, share)[0], (1 - share) * model.durations[nodes]
        arcs = model.motion.coast(times, states, rest)
        return arcs.matrix[..., 3:] if model.impulsive else arcs.thrust_matrix

    def growth(self, scale: float = 1.0, delay_steps: float = 0.0) -> float:
        """The factor by which the loop's worst mode grows in a revolution."""
        model, whole = self._model, math.floor(delay_steps)
        late = self._late_part(delay_steps - whole)
        early = (model.control_matrices[self._nodes] - late) * (not model.impulsive)
        state, log_size = np.eye(12 + 3 * (whole + 1)), 0.0  # each column is a start
        for k, (step, node) in enumerate(zip(self._steps, self._nodes, strict=True)):
            a, b = model.state_matrices[node], model.control_matrices[node]
            commands = np.vstack([-self._gains[node] @ state[6:12], state[12:]])  # the newest first
            delivered = late[k] @ commands[-6:-3] + early[k] @ commands[-3:]
            true, estimate = a @ state[:6] + scale * delivered, a @ state[6:12] + b @ commands[:3]
            if (step + 1) % self._interval == 0:
                estimate += self._fix_gains[step + 1] @ (true - estimate)
            state = np.vstack([true, estimate, commands[:-3]])
            log_size += math.log(size := np.abs(state).max() + 1e-300)
            state /= size
        log_radius = math.log(np.abs(np.linalg.eigvals(state)).max() + 1e-300)
        return math.exp(min((log_size + log_radius) / self._revolutions, 700))


def _edge(is_stable: Callable[[float], bool], limit: float) -> float | None:
    """The first value from zero towards the limit that is not stable, if there is one."""
    stable = 0.0
    for unstable in (limit * (np.arange(1, _SCAN + 1) / _SCAN) ** 2).tolist():
        if not is_stable(unstable):
            for _ in range(_HALVINGS):
                middle = (stable + unstable) / 2
                stable, unstable = (middle, unstable) if is_stable(middle) else (stable, middle)
            return stable
        stable = unstable
    return None


def margins(policy: Any) -> dict[str, Any] | None:
    """None unless the policy is linear. A margin of None lies beyond the search."""
    gains = policy.law.linear_gains() if isinstance(policy, Pipeline) else None
    if gains is None or policy.task.config.is_family:
        return None
    loop, task = SampledLoop(policy, gains), policy.task
    growth = loop.growth()
    found = {"growth_per_revolution": growth, "is_stable": growth < _UNSTABLE_GROWTH}
    if not found["is_stable"]:
        return found

    def holds(scale: float = 1.0, delay_steps: float = 0.0) -> bool:
        return loop.growth(scale, delay_steps) < _UNSTABLE_GROWTH

    weaker = _edge(lambda loss: holds(1 - loss), 1.0)
    stronger = _edge(lambda excess: holds(1 + excess), _SCALE_LIMIT - 1)
    longest_steps = _DELAY_LIMIT * task.config.steps_per_revolution
    delay_steps = _edge(lambda steps: holds(delay_steps=steps), longest_steps)
    return found | {
        "least_thrust_scale": None if weaker is None else 1 - weaker,
        "most_thrust_scale": None if stronger is None else 1 + stronger,
        "longest_delay_hours": None if delay_steps is None else 24 * task.step_days * delay_steps,
    }
