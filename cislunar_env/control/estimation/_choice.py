"""Which estimator suits a task."""

from cislunar_env.control.estimation._estimator import Estimator
from cislunar_env.control.estimation._kalman import KalmanFilter
from cislunar_env.control.estimation.adaptive import AdaptiveFilter, can_adapt
from cislunar_env.envs import Task


def filter_if_needed(task: Task, wanted: bool = True, thrust_scale_error: float = 0.0) -> Estimator:
    """A `KalmanFilter` if the task has anything to estimate, or else a plain `Estimator`.

    If the task gives a range for the navigation error or for the momentum unloads, the filter also
    estimates those sizes as it flies.

    Args:
        task: The task to fly.
        wanted: False gives the plain estimator in any case.
        thrust_scale_error: The standard deviation of the thruster's strength to allow for.

    Example:
        >>> type(filter_if_needed(load_task("halo"))).__name__
        'Estimator'
    """
    if not (wanted and task.config.needs_filter):
        return Estimator()
    return (AdaptiveFilter if can_adapt(task) else KalmanFilter)(task, thrust_scale_error)
