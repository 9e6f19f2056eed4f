"""The baselines by name."""

import functools
import logging
from collections.abc import Callable

from cislunar_env._settings import builtin_configs
from cislunar_env.baselines._mpc import MPC
from cislunar_env.baselines.coast import Coast
from cislunar_env.baselines.floquet_lqr import FloquetLQR, paper_weights
from cislunar_env.baselines.tuning import (
    CROSSING,
    TUNABLE,
    AnyTuning,
    read_tuning,
    tune,
    tuned_policy,
)
from cislunar_env.control import BatchPolicy, Pipeline
from cislunar_env.envs import Task, TaskConfig
from cislunar_env.envs.loading import builtin_relative, in_split, without_aids

_log = logging.getLogger(__name__)


@functools.lru_cache(maxsize=8)
def _brief_tuning(config: TaskConfig, policy: str) -> AnyTuning:
    _log.warning(
        "%s ships no tuning for this task, so it is tuned briefly now. "
        "`cislunar tune` searches longer, and saves the result.",
        policy,
    )
    return tune(Task(config), policy, 6, 24)


def _shipped_tuning(policy: str, task: Task) -> AnyTuning | None:
    shipped, relative = builtin_configs("tuning"), builtin_relative(task)
    if path := shipped.get(f"{relative}-{policy}".removesuffix("-tuned-lqr")):
        return read_tuning(path)
    # With perfect navigation a filter only learns the thruster's bias, so the same weights suit.
    if policy == "lqg" and relative in shipped and not task.config.has_navigation_error:
        return read_tuning(shipped[relative]).replace(kalman_filter=True)
    return None


def _tuned(policy: str, task: Task) -> BatchPolicy:
    if policy == "lqg" and not task.config.needs_filter:
        policy = "tuned-lqr"
    tuning = _shipped_tuning(policy, task) or _brief_tuning(
        without_aids(in_split(task, "train")).config, policy
    )
    return tuned_policy(task, tuning)


def reference_policy(task: Task) -> str:
    """The paper's law; or, with impulses and a bound on perilune, what missions fly."""
    return CROSSING if task.config.impulsive and task.config.bounds_perilune else "floquet-lqr"


BASELINES: dict[str, Callable[[Task], BatchPolicy]] = {
    "coast": lambda task: Pipeline(Coast(task)),
    "lqr": lambda task: FloquetLQR(task, paper_weights(task.modes, 0.0)),
    "floquet-lqr": FloquetLQR,
    **{policy: functools.partial(_tuned, policy) for policy in TUNABLE if policy != "mpc"},
    "mpc": MPC,
}
