"""The Floquet LQR, discretised for held thrust, with weights and restart thresholds of its own."""

import functools
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._c_data import CData, Facts
from cislunar_env._settings import Fraction, NonNegative, Settings
from cislunar_env.baselines.record import Baseline, Ranges, Tunable, four_digits
from cislunar_env.baselines.shipped_tunings import shipped_tuning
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

# log10 of beta_r, beta_v and the six gammas, with alpha = 1; then restart_km over the corridor,
# and the restart thrust or burn over the smallest.
_BOUNDS = [(-4.0, 4.0)] * 2 + [(-3.0, 7.0)] + [(-4.0, 5.0)] * 5 + [(0.0, 0.8), (1.0, 6.0)]
_PAPER = [np.log10(2 / 3), np.log10(1 / 3), np.log10(100 / 3), -4, -4, -4, -4, -4, 0, 1]
# Behind a restart gate or a filter, short sharp burns on the modes that grow are far cheaper than
# the paper's, and lie in a basin too narrow for the search to find unaided.
_SHARP = [-3, -3, 4.5, 2.5, -3, -4, 2.5, 2.3, 0, 1]
_GENTLE = [-1.5, -2, -1, -4, -4, -4, -4, -4, 0, 1]  # likewise for impulses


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

    def linear_gains(self) -> Array:
        return self.gains

    def add_to_c(self, data: CData) -> Facts:
        data.table("gains", "K", self.gains)
        if is_forced := self.forced.any():
            by_age = self.forced.reshape(-1, data.nodes, 6, 2)
            data.constant("FORCED_AGES", len(by_age))
            data.table("free_motion", "from s, as it shows at each age of the fix", by_age)
        return {"kind": "linear", "forced": is_forced}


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


def _least_burn(task: Task) -> tuple[str, float]:
    key = "restart_burn_m_s" if task.config.impulsive else "restart_thrust_m_s2"
    return key, getattr(task.config, task.config.actuator_keys[0])


def _lqr_at(task: Task, kalman_filter: bool, x: Array) -> Tuning:
    beta_r, beta_v, *gamma = (four_digits(10**value) for value in x[:8])
    key, least = _least_burn(task)
    return Tuning(
        weights=LQRWeights(beta_r=beta_r, beta_v=beta_v, alpha=1.0, gamma=tuple(gamma)),
        restart_km=round(float(x[8]) * task.config.corridor.corridor_km, 2),
        kalman_filter=kalman_filter,
    ).replace(**{key: four_digits(x[9] * least)})


def _lqr_numbers(task: Task, tuning: Tuning) -> list[float]:
    weights, (key, least) = tuning.weights, _least_burn(task)
    ratios = np.array([weights.beta_r, weights.beta_v, *weights.gamma]) / weights.alpha
    restarts = (
        tuning.restart_km / task.config.corridor.corridor_km,
        (getattr(tuning, key) or 0) / (least or 1),
    )
    return [*np.log10(np.maximum(ratios, 1e-9)), *restarts]


def _ranges(wants_filter: bool, task: Task, start: Tuning | None) -> Ranges:
    kalman_filter = wants_filter and task.config.needs_filter
    numbers: Any
    if start is not None:
        numbers = _lqr_numbers(task, start)
    elif task.config.impulsive:
        numbers = _GENTLE
    else:
        numbers = _SHARP if task.config.thruster.z_th_km or kalman_filter else _PAPER
    return Ranges(functools.partial(_lqr_at, task, kalman_filter), _BOUNDS, numbers)


def _shipped_for_lqg(task: Task) -> dict[str, Any] | None:
    """Under perfect navigation a filter only learns the thruster, so the same weights suit."""
    own, unfiltered = shipped_tuning("lqg", task), shipped_tuning("tuned-lqr", task)
    if own is None and unfiltered and not task.config.has_navigation_error:
        return unfiltered | {"kalman_filter": True}
    return own


TUNED_LQR = Baseline(
    "tuned-lqr", tunable=Tunable(Tuning, tuned_lqr, functools.partial(_ranges, False))
)
LQG = Baseline(
    "lqg",
    tunable=Tunable(Tuning, tuned_lqr, functools.partial(_ranges, True)),
    reduces_to=lambda task: None if task.config.needs_filter else TUNED_LQR.name,
    shipped=_shipped_for_lqg,
    is_compared=lambda task: task.config.needs_filter,
)
