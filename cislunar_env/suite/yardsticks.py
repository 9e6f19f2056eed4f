"""What a task's runs are measured against: the least possible cost, and two baselines."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from cislunar_env._kept import kept
from cislunar_env.baselines.by_name import BASELINES
from cislunar_env.envs import Task
from cislunar_env.evaluation import evaluate
from cislunar_env.evaluation.bounds.floor import floors_m_s, has_floor
from cislunar_env.evaluation.bounds.optimum import has_optimum, optima
from cislunar_env.evaluation.score import failure_charge_m_s
from cislunar_env.evaluation.store import package_checksum
from cislunar_env.suite._curve import figures
from cislunar_env.suite.protocol import CURVE_SEEDS, Rules, trained

PAPERS_LQR, MPC = BASELINE_NAMES = "floquet-lqr", "mpc"
Yardsticks = dict[str, Any]


def _least_cost_m_s(task: Task, seeds: Sequence[int]) -> float:
    """The mean optimum or floor of these episodes. It is zero if the task has neither."""
    costs_m_s = None
    if has_optimum(task):
        costs_m_s = optima(task, seeds).costs_m_s
    elif has_floor(task):
        costs_m_s = floors_m_s(task, seeds)
    known_m_s = np.empty(0) if costs_m_s is None else costs_m_s[np.isfinite(costs_m_s)]
    return float(np.mean(known_m_s)) if len(known_m_s) else 0.0


def _on_episodes(task: Task, seeds: Sequence[int]) -> Yardsticks:
    """Where no least cost is known, or it is zero, the better baseline's score stands for it."""
    baselines = {
        name: figures(evaluate(BASELINES[name](task), task, seeds)) for name in BASELINE_NAMES
    }
    least_m_s = _least_cost_m_s(task, seeds)
    return {
        "least_cost_m_s": least_m_s or min(own["score_m_s"] for own in baselines.values()),
        "is_bound": least_m_s > 0,
        "baselines": baselines,
    }


def _worked_out(task: Task, rules: Rules) -> Yardsticks:
    scored = rules.scored(task)
    return {
        "name": task.config.name,
        "failure_charge_m_s": failure_charge_m_s(scored),
        **_on_episodes(scored, rules.scoring_seeds),
        "curve": _on_episodes(trained(task), CURVE_SEEDS),
    }


def yardsticks(task: Task, rules: Rules) -> Yardsticks:
    """On the scoring episodes, and under "curve" on those of the learning curves."""
    identity = package_checksum(), task.config.plain(), rules.scoring_seeds
    return kept("yardsticks", "agents", identity, functools.partial(_worked_out, task, rules))


def efficiency(least_cost_m_s: float, score_m_s: float) -> float:
    """A score of zero can meet only a cost of zero, and that is perfect."""
    return least_cost_m_s / score_m_s if score_m_s > 0 else 1.0
