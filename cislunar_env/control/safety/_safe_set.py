"""The states from which a firm LQR, the backup, would still keep the corridor."""

import functools
import math

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.control.estimation._estimator import Estimate
from cislunar_env.control.estimation._kalman import KalmanFilter
from cislunar_env.control.linear._riccati import linear_feedback, stepwise_gains
from cislunar_env.control.linear.perilune import corridor_constraints
from cislunar_env.control.safety._backup import CORRIDOR, KINDS, PERILUNE_KINDS, THRUST, Backup
from cislunar_env.control.safety._projection import make_safe
from cislunar_env.envs import Model, Task, TaskConfig

_HORIZON = 2.4  # in time units: about 11 days
_FEWEST_STEPS, _MOST_STEPS = 8, 256
# The backup's weights, where that of the corridor is 1.
_CONTROL_WEIGHT = 2.0  # of the strongest control
_OUTAGE_WEIGHT = 1.2  # of the corridor after the longest outage
_LEAST_WEIGHT = 1e-6  # of what the corridor does not bound
_SIGMAS, _OUTAGE_SIGMAS = 4.0, 3.0  # the longest outage is itself rare
_LEAST_MARGINS = 0.01, 0.01, 0.01, 0.15  # of each kind of bound, for what the linear model misses
_PASSES = 2  # the second mends what the first one's linear step has missed


def _spread(matrices: Array, covariances: Array) -> Array:
    """A bound on the largest standard deviation of M z. The Frobenius norm is close, and quick."""
    return np.linalg.norm(matrices @ covariances @ matrices.mT, axis=(1, 2)) ** 0.5


def _margins(
    task: Task, gains: Array, constraints: Array, unknown: Array, steps: int, idle_steps: int
) -> Array:
    """[node, step, kind]: the share of each bound to keep clear, or NaN where there is no bound.

    It covers what navigation cannot know at each step ahead, which has the covariance `unknown`,
    and what later fixes will have revealed and the backup has not yet removed.
    """
    model, scaled = task.model, task.scaled
    controls = model.control_matrices * scaled.strongest_control
    rounding_variance = (scaled.weakest_control / scaled.strongest_control) ** 2 / 12
    rounding = rounding_variance * controls @ controls.mT
    margins = np.full((len(model), steps, KINDS), np.nan)
    revealed = np.zeros_like(unknown)
    nodes = np.arange(len(model))
    for step in range(steps):
        nodes = model.next_nodes[nodes]
        bounds, total = constraints[nodes], revealed + unknown[nodes]
        margins[:, step, CORRIDOR] = _spread(bounds[:, : scaled.norm_size], total)
        if task.config.bounds_perilune:
            for row, kind in enumerate(PERILUNE_KINDS, 6):
                bounded = bounds[:, row].any(axis=1)
                margins[bounded, step, kind] = _spread(bounds[:, row, None], total)[bounded]
        closed_loop = model.state_matrices[nodes]
        if step >= idle_steps:
            margins[:, step, THRUST] = _spread(gains[nodes], revealed)
            closed_loop = closed_loop - controls[nodes] @ gains[nodes]
        revealed = revealed + unknown[nodes] / scaled.fix_interval
        revealed = closed_loop @ revealed @ closed_loop.mT + rounding[nodes]
    return (_OUTAGE_SIGMAS if idle_steps else _SIGMAS) * margins + _LEAST_MARGINS


def _after_coasting(model: Model, weights: Array, steps: int) -> Array:
    """The weights of the state that a coast of so many steps would lead to, on today's state."""
    for _ in range(steps):
        weights = model.state_matrices.mT @ weights[model.next_nodes] @ model.state_matrices
    return weights


def _backup_gains(task: Task, constraints: Array, idle_steps: int) -> Array:
    """In units of the strongest control."""
    model, scaled = task.model, task.scaled
    weights = constraints.mT @ constraints + _LEAST_WEIGHT * np.eye(6) / scaled.corridor**2
    if idle_steps:  # or the backup itself would steer to where the next outage is fatal
        weights = weights + _OUTAGE_WEIGHT * _after_coasting(model, weights, idle_steps)
    control_weights = np.full(len(model), _CONTROL_WEIGHT / scaled.strongest_control**2)
    return stepwise_gains(model, weights, control_weights) / scaled.strongest_control


@functools.lru_cache(maxsize=4)
def _backup(config: TaskConfig) -> tuple[Backup, Array]:
    """The backup, and the trace of the filter's covariance that its margins allow for."""
    task = Task(config)
    model, scaled = task.model, task.scaled
    constraints = corridor_constraints(task)
    idle_steps = min(scaled.longest_outage, _MOST_STEPS)
    horizon_steps = math.ceil(_HORIZON / model.durations.mean())
    steps = idle_steps + min(max(horizon_steps, _FEWEST_STEPS), _MOST_STEPS)
    gains = _backup_gains(task, constraints, idle_steps)
    unknown = KalmanFilter(task).settled_covariances()
    outages = sorted({0, idle_steps})
    margins = [_margins(task, gains, constraints, unknown, steps, idle) for idle in outages]
    arrays = {
        "state_matrices": model.state_matrices,
        "control_matrices": model.control_matrices * scaled.strongest_control,
        "srp_matrices": model.srp_matrices,
        "turns": np.column_stack([np.cos(model.sun_turns), np.sin(model.sun_turns)]),
        "next_nodes": model.next_nodes,
        "gains": gains,
        "constraints": constraints,
        "margins": np.stack(margins, axis=1),
    }
    backup = Backup(
        **{name: np.array(array, order="C") for name, array in arrays.items()},
        norm_size=scaled.norm_size,
        idle_steps=idle_steps,
    )
    return backup, np.trace(unknown, axis1=1, axis2=2)


class SafeSet:
    """The controls after which the corridor can still be held. The safety filter uses it.

    A control is safe if a backup LQR, taking over at the next step, keeps the corridor within the
    thruster's limit. It must do so with a margin for what navigation cannot know and, where the
    task has outages, also after the longest one. The first step is flown in the full model, and the
    rest in the linear one.

    Args:
        task: The task to fly. It cannot be a recovery.

    Example:
        >>> safe_set = SafeSet(load_task("halo-ops"))
    """

    def __init__(self, task: Task) -> None:
        if task.config.is_recovery:
            raise InputError(
                "the safety filter keeps a spacecraft inside the corridor, and a recovery "
                "starts outside it: fly this task without the filter"
            )
        self._task = task

    @property
    def backup(self) -> tuple[Backup, Array]:
        """The backup law, and by node the trace of the covariance that its margins allow for."""
        return _backup(self._task.config)

    def nearest(self, estimate: Estimate, controls: Array) -> tuple[Array, Array]:
        """The nearest safe controls that the actuator can give, and which of them have changed.

        Args:
            estimate: A `KalmanFilter`'s. The margins widen where its covariance is unusually large.
            controls: The nondimensional u that the thruster would deliver, of shape (count, 3).
        """
        model, strongest = self._task.model, self._task.scaled.strongest_control
        weakest = self._task.scaled.weakest_control / strongest
        backup, usual_variances = self.backup
        variances = np.einsum("kii->k", estimate.covariance[:, :6, :6])
        margin_scales = np.sqrt(np.maximum(variances / usual_variances[estimate.nodes], 1))
        fallbacks = linear_feedback(backup.gains, estimate.nodes, estimate.deviations)

        safe = controls / strongest
        changed = np.zeros(len(controls), bool)
        chosen = np.arange(len(controls))
        for _ in range(_PASSES):
            nodes, srp, trying = estimate.nodes[chosen], estimate.srp[chosen], safe[chosen]
            reached = model.fly(nodes, estimate.deviations[chosen], trying * strongest, srp)
            starts = np.hstack([reached, srp])
            scales, last_resorts = margin_scales[chosen], fallbacks[chosen]
            moved = make_safe(backup, nodes, starts, scales, weakest, trying, last_resorts)
            safe[chosen] = trying
            chosen = chosen[moved]
            changed[chosen] = True
            if not len(chosen):
                break
        return safe * strongest, changed
