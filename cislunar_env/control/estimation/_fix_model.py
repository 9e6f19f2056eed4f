"""What a navigation fix measures, as the Kalman filter's correction needs it:

    y = z - G s - w + v

v is the fix's own error. Under a delay, the fix also misses what SRP has done since its data ended,
which is G s, and what momentum unloads have, which is w.
"""

from typing import NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.control.estimation._unloads import unload_noise
from cislunar_env.envs import Task
from cislunar_env.envs.navigation.covariance import (
    Stretch,
    has_correlated_fixes,
    over_delay,
    under_srp,
)
from cislunar_env.envs.task import cached_by_task


class FixModel(NamedTuple):
    """Each table has an entry for every node, or else one that serves them all."""

    covariances: Array  # of v
    rows: Array  # matrices that turn v into independent errors
    variances: Array  # of those
    missed_srp: Array  # G
    missed_noise: Array  # the covariance of w

    def seeing_unloads(self) -> "FixModel":
        """As if a fix missed no unload."""
        return self._replace(missed_noise=np.zeros_like(self.missed_noise))


def _missed(task: Task) -> Stretch:
    """What happens between the end of each fix's data and the fix."""

    def rest_of_step(nodes: Array, shares: Array) -> Stretch:
        stretch = under_srp(task.model, nodes, shares)
        return stretch._replace(noise=unload_noise(task, nodes, shares))

    delay_s = task.config.navigation.navigation_delay_hours * 3600
    return over_delay(task.model, delay_s, rest_of_step)


@cached_by_task
def fix_model(task: Task, least_variance: float) -> FixModel:
    """`least_variance` is added to each component's, so that a perfect fix divides by no zero."""
    if not has_correlated_fixes(task.config):
        variances = np.square(task.scaled.navigation_errors) + least_variance
        independent = np.diag(variances)[None], np.eye(6)[None], variances[None]
        return FixModel(*independent, np.zeros((1, 6, 2)), np.zeros((1, 6, 6)))
    model, missed = task.model, _missed(task)
    covariances = model.fix_spreads @ model.fix_spreads.mT + least_variance * np.eye(6)
    roots = np.linalg.cholesky(covariances)
    sigmas = np.diagonal(roots, axis1=1, axis2=2)
    rows = np.ascontiguousarray(np.linalg.inv(roots / sigmas[:, None]))
    return FixModel(covariances, rows, np.ascontiguousarray(sigmas**2), missed.srp, missed.noise)
