"""Fuel-optimal model-predictive control."""

from typing import Any

from cislunar_env.baselines.floquet_lqr import paper_weights
from cislunar_env.baselines.mpc_settings import MPCTuning, ladders, settings_for
from cislunar_env.baselines.planning_law import PlanningLaw
from cislunar_env.baselines.record import Baseline, Tunable
from cislunar_env.control import ActuatorRules, Pipeline, filter_if_needed, task_for_policy
from cislunar_env.envs import Task


class MPC(Pipeline):
    """Model predictive control, which plans the least delta-v that keeps the corridor.

    It follows each plan until that is out of date. The `state` that `predict` returns counts each
    episode's `solves`, and its `fallbacks` to the LQR.

    Args:
        env: A task, its name or any of its environments.
        **settings: Changes to the task's shipped tuning, or to the rules of thumb if it has none.
            The manual's page of baseline settings lists them.

    Example:
        >>> MPC("halo-ops", horizon_days=60).settings.horizon_days
        60.0
    """

    def __init__(self, env: Any, **settings: Any) -> None:
        task = task_for_policy(env)
        given = {k: v for k, v in settings.items() if v is not None or k == "slack_burns"}
        self.settings = settings_for(task).replace(**given)
        law = PlanningLaw(task, self.settings, fallback=paper_weights(task.modes))
        rules = ActuatorRules(round_up_from=self.settings.round_up_share)
        estimator = filter_if_needed(task, thrust_scale_error=self.settings.thrust_scale_error)
        super().__init__(law, estimator, rules)


def _tuned_mpc(task: Task, tuning: MPCTuning) -> MPC:
    return MPC(task, **dict(tuning.settings))


# It is too slow for the default comparison. The leaderboard adds it.
FUEL_OPTIMAL_MPC = Baseline(
    "mpc", MPC, Tunable(MPCTuning, _tuned_mpc, ladders), is_compared=lambda task: False
)
