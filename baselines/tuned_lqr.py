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
    """The settings of `tuned-lqr` and `lqg`.

    Attributes:
        weights: A table with the LQR's weights `beta_r`, `beta_v`, `alpha` and `gamma`.
        restart_km: A burn starts only when the estimated deviation is this large.
        restart_thrust_m_s2: It also starts only when the law asks for this much thrust.
        restart_burn_m_s: With impulses, every burn below this is left out.
        kalman_filter: Whether the law acts on the Kalman estimate, which makes it `lqg`.
        task: The task that these settings were tuned for.
        tuning_score_m_s: Their score on the tuning seeds.
        tuning_success_rate: Their success rate there.
        tuning_delta_v_m_s: Their mean delta-v there.
    """

    weights: LQRWeights
    restart_km: NonNegative = 0.0
    restart_thrust_m_s2: NonNegative = 0.0
    restart_burn_m_s: NonNegative | None = None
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
