"""The baselines as they were when weight files had format versions 1 and 2.

A residual agent's file names its baseline, and its network means nothing on top of another.
"""

import functools
from typing import Any

import numpy as np

from cislunar_env.baselines import MPC
from cislunar_env.baselines.by_name import BASELINES, TUNABLE
from cislunar_env.baselines.mpc_settings import usual_settings
from cislunar_env.baselines.tuned_lqr import Tuning, tuned_lqr
from cislunar_env.control import BatchPolicy
from cislunar_env.envs import Task, TaskConfig
from cislunar_env.envs.loading import builtin_relative, without_aids
from cislunar_env.evaluation.tuning.evolution import Evolution, Finalist

_TUNED_TASKS = ("halo", "halo-elliptic", "halo-ops", "nrho-ops")
_ENOUGH_SUCCESS = 0.995
_FAST_GROWTH = 1.5


@functools.lru_cache(maxsize=8)
def _brief_tuning(config: TaskConfig) -> Tuning:
    """By delta-v, among the settings that succeed often enough."""
    task = Task(config)
    ranges: Any = TUNABLE["tuned-lqr"].space(task, None)
    search = Evolution(task, lambda x: tuned_lqr(task, ranges.at(x)), 24, cost="delta_v_m_s")

    def standing(found: Finalist) -> tuple[float, float]:
        return -min(found.success_rate, _ENOUGH_SUCCESS), np.nan_to_num(found.delta_v_m_s)

    return ranges.at(min(search.finalists(ranges.bounds, ranges.start, 6), key=standing).settings)


def _tuned_lqr(task: Task) -> BatchPolicy:
    if builtin_relative(task) in _TUNED_TASKS:
        return BASELINES["tuned-lqr"](task)
    return tuned_lqr(task, _brief_tuning(without_aids(task).config))


def _mpc(task: Task) -> MPC:
    growth_between_fixes = np.abs(task.model.growth[0]) ** task.scaled.fix_interval
    settings = usual_settings(task).replace(
        horizon_days=80,
        fine_steps=12,
        coarse_stages=60,
        near_radius=0.95,
        far_radius=0.9 if task.config.perfect_knowledge else 0.6,
        exact=True,
        replan_burns=1,
        patch=False,
        slack_burns=float(growth_between_fixes > _FAST_GROWTH),
    )
    return MPC(task, **dict(settings))


VERSION_1 = BASELINES | {"tuned-lqr": _tuned_lqr, "mpc": _mpc}
VERSION_2 = BASELINES | {"mpc": lambda task: MPC(task, **dict(usual_settings(task)))}
BY_VERSION = {1: VERSION_1, 2: VERSION_2}
