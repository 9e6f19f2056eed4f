"""The Floquet LQR, discretised for held thrust, with weights and restart thresholds of its own."""

from cislunar_env._arrays import Array
from cislunar_env._settings import Fraction, NonNegative, Settings
from cislunar_env.control import (
    ActuatorRules,
    Estimate,
    KalmanFilter,
    Law,
    LQRWeights,
    Memory,
    Pipeline,
    filter_if_needed,
    forced_response,
    held_thrust_gains,
    linear_feedback,
)
from cislunar_env.envs import Task


class Tuning(Settings):
    """A tuned LQR's settings, and what they scored on the tuning seeds."""

    weights: LQRWeights
    restart_km: NonNegative = 0.0
    restart_thrust_m_s2: NonNegative = 0.0
    restart_burn_m_s: NonNegative | None = None  # for impulses: every burn below it is left out
    kalman_filter: bool = False
    task: str | None = None
    tuning_score_m_s: NonNegative | None = None
    tuning_success_rate: Fraction | None = None
    tuning_delta_v_m_s: NonNegative | None = None


class AroundFreeMotion(Law):
    """u = -K[k] (z - X[k] s), where X s is the free motion that solar radiation pressure forces."""

    method = "tuned Floquet-mode LQR"
    classical = True

    def __init__(self, task: Task, weights: LQRWeights, filtered: bool) -> None:
        super().__init__(task)
        self.gains = held_thrust_gains(task.model, weights)
        self._filtered = filtered
        self.forced = forced_response(task, as_observed=not filtered)

    def decide(self, estimate: Estimate, memory: Memory, starts: Array) -> Array:
        if self._filtered:
            forced = self.forced[estimate.nodes]
        else:  # the measurement shows less of that motion as it ages
            ages = estimate.inputs.fix_ages.clip(0, len(self.forced) - 1)
            forced = self.forced[ages, estimate.nodes]
        free_motion = (forced @ estimate.srp[:, :, None])[:, :, 0]
        return linear_feedback(self.gains, estimate.nodes, estimate.deviations - free_motion)


def tuned_lqr(task: Task, tuning: Tuning) -> Pipeline:
    """The law, with restart thresholds of its own. With a Kalman filter it is an LQG."""
    estimator = filter_if_needed(task, tuning.kalman_filter)
    law = AroundFreeMotion(task, tuning.weights, isinstance(estimator, KalmanFilter))
    restart = tuning.restart_burn_m_s if task.model.impulsive else tuning.restart_thrust_m_s2
    rules = ActuatorRules(
        restart_distance=tuning.restart_km / task.system.length_unit_km,
        restart_control=(restart or 0.0) / task.scaled.control_unit,
    )
    return Pipeline(law, estimator, rules)
