"""The one number that ranks: delta-v, plus a terminal cost, or else a charge for failing."""

import functools
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.control import (
    LinearLaw,
    LQRWeights,
    Pipeline,
    Policy,
    held_thrust_gains,
)
from cislunar_env.envs import Task, TaskConfig
from cislunar_env.envs.loading import task_of, trains_by_default, without_aids
from cislunar_env.evaluation._terminal_cost import terminal_cost_m_s
from cislunar_env.evaluation.adapters._expectations import check_same_task
from cislunar_env.evaluation.rollout import RolloutResults, fly
from cislunar_env.evaluation.seeds import CHARGE

# The ideal plan knows the true state and has no smallest burn, so any real controller pays more to
# continue. At 1, a policy gains by leaving its last burns to that plan. At 1.5, it gains by making
# them early.
TERMINAL_FACTOR = 1.25
_CORRIDOR_SPEEDS = 25.0
_TEXTBOOK_FACTOR = 1.5
_TEXTBOOK_EPISODES, _TEXTBOOK_STEPS = 16, 2000


@dataclass(frozen=True)
class Episodes(RolloutResults):
    """The results of `evaluate`. Each field is an array, with one entry for each episode.

    Attributes:
        seed: The episode's seed.
        is_success: Whether it kept the corridor until the time limit.
        score_m_s: The episode's score. Lower is better. To compare policies, or to plot a learning
            curve, use `ranking_score_m_s`.
        failure_charge_m_s: What the score charges for a failure.
        delta_v_m_s: The fuel that it spent.
        active_fraction: The share of the time for which it thrusted.
        burns: How many burns it made.
        max_deviation_km: The largest true deviation at the end of a step.
        mean_deviation_km: The mean distance from the reference.
        corridor_share: The largest share of the corridor that it used.
        max_thrust_m_s2: The strongest thrust.
        days: How long it lasted.
        decision_time_s: The time of a decision, as its share of the batch.
        solves: How many cone programs an MPC solved.
        fallbacks: How often an MPC fell back on its LQR.
        interventions: How many actions the safety filter changed.
        start_distance_km: The distance from the reference at the start.
        orbit: In a family task, the orbit's row in the task's table.
        ending: Why it ended: "time limit", which is a success, or "corridor", "perilune", "strayed"
            or "impact".
        sizes: What it drew from each of the task's ranges, as in `sizes["thrust_scale"]`.
    """

    score_m_s: Array
    failure_charge_m_s: Array = field(default_factory=lambda: np.array(math.inf))

    @property
    def ranking_score_m_s(self) -> float:
        """The one number by which `compare` ranks these episodes' policy. Lower is better.

        It is the mean score, except that no success counts for more than the charge for failure,
        and neither does the mean. So a policy that survives wastefully never scores worse than one
        that gives up. Among policies at the charge, the higher success rate ranks first.
        """
        charge_m_s = float(self.failure_charge_m_s.max())
        return min(float(self.capped_scores_m_s(charge_m_s).mean()), charge_m_s)

    def capped_scores_m_s(self, charge_m_s: float) -> Array:
        """Each episode's score, with no success counting for more than this charge.

        Args:
            charge_m_s: The charge for failure.
        """
        return np.where(self.is_success, np.minimum(self.score_m_s, charge_m_s), self.score_m_s)


def _textbook_lqr(task: Task) -> Pipeline:
    """An LQR with constant weights, the most expensive policy that anyone would fly."""
    return Pipeline(LinearLaw(task, held_thrust_gains(task.model, LQRWeights(gamma=(0.0,) * 6))))


@functools.lru_cache(maxsize=32)
def _failure_charge_m_s(config: TaskConfig) -> float:
    per_revolution = min(config.steps_per_revolution, _TEXTBOOK_STEPS // 10)
    revolutions = np.clip(config.revolutions, 1 / per_revolution, _TEXTBOOK_STEPS / per_revolution)
    sample = Task(config.replace(steps_per_revolution=per_revolution, revolutions=revolutions))
    flown, _ = fly(_textbook_lqr(sample), sample, range(CHARGE, CHARGE + _TEXTBOOK_EPISODES))
    days = config.revolutions * per_revolution * sample.step_days
    textbook_m_s = flown.delta_v_m_s.sum() / flown.days.sum() * days
    width_km = max(config.corridor.corridor_km, config.recovery.drift_range_km[1])
    width_m_s = width_km / sample.system.length_unit_km * sample.system.velocity_unit_m_s
    charge_m_s = max(_CORRIDOR_SPEEDS * width_m_s, _TEXTBOOK_FACTOR * textbook_m_s)
    return float(f"{charge_m_s:.2g}")


def failure_charge_m_s(task: Task) -> float:
    """What a failure adds to the score. It exceeds a whole episode's cost, so giving up never pays.

    It is the larger of 25 times the corridor's width as a speed, and 1.5 times the cost of a
    textbook LQR on a few fixed seeds, to two digits. In a recovery, the greatest distance at the
    start stands for that width.
    """
    return _failure_charge_m_s(without_aids(task).config)


def _warn_of_training_orbits(task: Task) -> None:
    if trains_by_default(task):
        warnings.warn(
            f"these are the training orbits of {task.config.name}, and `compare` flies the test "
            f'orbits. Name the split: load_task("{task.config.name}", split="test"), or "train"',
            stacklevel=3,
        )


def evaluate(
    policy: Policy, env: Any, seeds: Sequence[int], options: dict[str, Any] | None = None
) -> Episodes:
    """Fly a policy for one episode for each seed, with the training aids off.

    Args:
        policy: Anything with Stable-Baselines3's `predict`. It flies all episodes as one batch.
        env: A task, its name or any of its environments. A family is flown on the orbits of its
            `split`. Name one, because the default is "train", while `compare` takes "test".
        seeds: The seeds of the episodes.
        options: The options of `reset`, to fix the start.

    Example:
        >>> episodes = evaluate(load_policy("floquet-lqr", "halo"), "halo", seeds=range(4))
        >>> episodes.is_success.tolist()
        [True, True, True, True]
    """
    task = task_of(env)
    _warn_of_training_orbits(task)
    check_same_task(policy, task)
    flown, ends = fly(policy, task, seeds, options)
    won = flown.is_success
    last_m_s = np.full(len(won), math.inf)
    last_m_s[won] = TERMINAL_FACTOR * terminal_cost_m_s(task, ends.of(won))
    charge_m_s = np.array(failure_charge_m_s(task))
    scores_m_s = flown.delta_v_m_s + np.fmin(last_m_s, charge_m_s)
    return Episodes(**vars(flown), score_m_s=scores_m_s, failure_charge_m_s=charge_m_s)
