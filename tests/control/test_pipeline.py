"""A law gets the estimator, the actuator rules and the safety filter from its pipeline."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cislunar_env import InputError
from cislunar_env.control import (
    ActuatorRules,
    KalmanFilter,
    Law,
    LinearLaw,
    LQRWeights,
    Pipeline,
    held_thrust_gains,
)
from cislunar_env.envs import StationKeepingEnv, StationKeepingVectorEnv, load_task
from cislunar_env.evaluation import evaluate


class Steady(Law):
    def __init__(self, task, control):
        super().__init__(task)
        self.control = control

    def decide(self, estimate, memory, starts):
        return np.tile(self.control, (len(starts), 1))


@given(share=st.floats(0.01, 300), round_up_from=st.sampled_from([0.0, 0.5, 1.0]))
def test_a_control_is_dropped_rounded_up_kept_or_cut(halo, share, round_up_from):
    weakest, strongest = halo.scaled.weakest_control, halo.scaled.strongest_control
    law = Steady(halo, np.array([0.6, 0, 0.8]) * share * weakest)
    policy = Pipeline(law, actuator=ActuatorRules(round_up_from))
    action, _ = policy.predict(StationKeepingEnv(halo).reset(seed=0)[0])
    size = np.clip(share * weakest, weakest, strongest) if share > round_up_from else 0.0
    if share != pytest.approx(round_up_from):
        assert halo.control_from_action(action) == pytest.approx([0.6 * size, 0, 0.8 * size], 1e-4)


def test_the_same_law_spends_less_behind_a_kalman_filter():
    task = load_task("halo-ops", revolutions=8)
    law = LinearLaw(task, held_thrust_gains(task.model, LQRWeights()))
    raw, filtered = (
        evaluate(Pipeline(law, estimator), task, range(32))
        for estimator in (None, KalmanFilter(task))
    )
    assert filtered.is_success.all() and filtered.score_m_s.mean() < 0.9 * raw.score_m_s.mean()


def test_the_safety_filter_holds_the_orbit_for_a_law_that_does_nothing():
    task = load_task("halo-ops", revolutions=4)
    alone, guarded = (
        evaluate(Pipeline(Steady(task, np.zeros(3)), safety_filter=on), task, range(16))
        for on in (False, True)
    )
    assert not alone.is_success.any()
    assert guarded.is_success.all() and guarded.interventions.min() > 0


def test_a_law_that_gives_the_wrong_shape_is_named(halo):
    with pytest.raises(InputError, match="user's law must give three numbers"):
        evaluate(Pipeline(Steady(halo, np.zeros(2))), halo, range(2))


@pytest.mark.parametrize("name", ["halo-ephemeris", "gateway"])
def test_a_milliradian_of_error_in_the_sun_does_not_move_the_date(name):
    envs = StationKeepingVectorEnv(500, name)
    observations, _ = envs.reset(seed=0)
    epochs_s = [StationKeepingEnv(name).reset(seed=k)[1]["epoch_tdb_s"] for k in range(0, 500, 10)]
    true = envs.task.decode(observations)
    assert true.epochs[::10] * envs.task.system.time_unit_s == pytest.approx(epochs_s, abs=1e-3)
    sun = envs.task.observation_parts["sun"]
    for angle in (-1e-3, 1e-3):
        turned = observations.copy()
        turned[:, sun] = observations[:, sun] @ [[1, angle], [-angle, 1]]
        assert np.array_equal(envs.task.decode(turned).nodes, true.nodes)
