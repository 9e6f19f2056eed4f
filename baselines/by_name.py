"""The baselines by name."""

import functools
import logging
from collections.abc import Callable

from cislunar_env._settings import builtin_configs
from cislunar_env.baselines._coast import Coast
from cislunar_env.baselines._mpc import MPC
from cislunar_env.baselines.floquet_lqr import FloquetLQR, paper_weights
from cislunar_env.baselines.tuned_lqr import TunedLQR, Tuning
from cislunar_env.baselines.tuning import tune_lqr
from cislunar_env.control import BatchPolicy
from cislunar_env.envs import Task, TaskConfig
from cislunar_env.envs.task import builtin_relative, without_aids

_log = logging.getLogger(__name__)


@functools.lru_cache(maxsize=8)
def _brief_tuning(config: TaskConfig) -> Tuning:
    _log.warning(
        "tuned-lqr ships no tuning for this task, so it is tuned briefly now. "
        "`cislunar tune` searches longer, and saves the result."
    )
    return tune_lqr(Task(config), generations=6, episodes=24)


def _tuned_lqr(task: Task) -> TunedLQR:
    if (name := builtin_relative(task)) is not None:
        return TunedLQR(task, Tuning.read(builtin_configs("tuning")[name]))
    return TunedLQR(task, _brief_tuning(without_aids(task).config))


BASELINES: dict[str, Callable[[Task], BatchPolicy]] = {
    "coast": Coast,
    "lqr": lambda task: FloquetLQR(task, paper_weights(task.modes, 0.0)),
    "floquet-lqr": FloquetLQR,
    "tuned-lqr": _tuned_lqr,
    "mpc": MPC,
}
