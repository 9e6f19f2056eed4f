"""The baselines by name."""

import functools
import logging
from collections.abc import Callable

import numpy as np

from cislunar_env._settings import builtin_configs
from cislunar_env.baselines._coast import Coast
from cislunar_env.baselines._mpc import MPC
from cislunar_env.baselines.floquet_lqr import FloquetLQR, paper_weights
from cislunar_env.baselines.tuned_lqr import TunedLQR, Tuning
from cislunar_env.baselines.tuning import (
    CROSSING,
    TUNABLE,
    AnyTuning,
    knobs,
    read_tuning,
    tune,
    tuned_policy,
)
from cislunar_env.control import BatchPolicy
from cislunar_env.envs import Task, TaskConfig
from cislunar_env.envs.task import builtin_relative, without_aids
from cislunar_env.evaluation.search import finalists

_log = logging.getLogger(__name__)


@functools.lru_cache(maxsize=8)
def _brief_tuning(config: TaskConfig, policy: str) -> AnyTuning:
    _log.warning(
        "%s ships no tuning for this task, so it is tuned briefly now. "
        "`cislunar tune` searches longer, and saves the result.",
        policy,
    )
    return tune(Task(config), policy, 6, 24)


def _tuned(policy: str, task: Task) -> BatchPolicy:
    policy = "tuned-lqr" if policy == "lqg" and not task.config.operational else policy
    name = f"{builtin_relative(task)}-{policy}".removesuffix("-tuned-lqr")
    if path := builtin_configs("tuning").get(name):
        return tuned_policy(task, read_tuning(path))
    return tuned_policy(task, _brief_tuning(without_aids(task).config, policy))


def reference_policy(task: Task) -> str:
    """The paper's law; or, with impulses and a bound on perilune, what missions fly."""
    return CROSSING if task.config.impulsive and task.config.bounds_perilune else "floquet-lqr"


BASELINES: dict[str, Callable[[Task], BatchPolicy]] = {
    "coast": Coast,
    "lqr": lambda task: FloquetLQR(task, paper_weights(task.modes, 0.0)),
    "floquet-lqr": FloquetLQR,
    **{policy: functools.partial(_tuned, policy) for policy in TUNABLE},
    "mpc": MPC,
}


@functools.lru_cache(maxsize=8)
def _brief_tuning_1(config: TaskConfig) -> Tuning:
    """By delta-v, among the settings that succeed in 99.5% of episodes."""
    searched = knobs(Task(config), "tuned-lqr")
    found = finalists(searched.task, searched.space(), 6, 24, cost="delta_v_m_s")
    best = min(found, key=lambda f: (-min(f.success_rate, 0.995), f.delta_v_m_s or 0.0))
    return searched.at(best.settings)


def _tuned_lqr_1(task: Task) -> BatchPolicy:
    if builtin_relative(task) in ("halo", "halo-elliptic", "halo-ops", "nrho-ops"):
        return _tuned("tuned-lqr", task)
    return TunedLQR(task, _brief_tuning_1(without_aids(task).config))


def _mpc_1(task: Task) -> MPC:
    between_fixes = np.abs(task.model.growth[0]) ** task.scaled.fix_interval
    return MPC(
        task,
        horizon_days=80,
        fine_steps=12,
        coarse_stages=60,
        near_radius=0.95,
        far_radius=0.9 if task.config.perfect_knowledge else 0.6,
        exact=True,
        replan_burns=1,
        patch=False,
        slack_burns=float(between_fixes > 1.5),
    )


# The baselines as they were when weight files had format version 1. A residual agent's file names
# its baseline, and its network means nothing on top of another.
VERSION_1 = BASELINES | {"tuned-lqr": _tuned_lqr_1, "mpc": _mpc_1}
