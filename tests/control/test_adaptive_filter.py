"""The filter that estimates the sizes of the errors finds the true draws, and pays for itself."""

import numpy as np
import pytest

from cislunar_env.agents import load_policy
from cislunar_env.baselines import MPC
from cislunar_env.control import KalmanFilter, filter_if_needed
from cislunar_env.control.estimation.adaptive import ADAPTED_SIZES, AdaptiveFilter
from cislunar_env.envs import load_task
from cislunar_env.envs.loading import variant
from cislunar_env.evaluation import evaluate
from cislunar_env.evaluation.rollout import Rollout


def flown_for(steps, task, seeds):
    rollout = Rollout(task, load_policy("lqg", task), seeds)
    rollout.core.widen(10.0)
    for _ in zip(range(steps), rollout, strict=False):
        pass
    return rollout


@pytest.fixture(scope="module")
def after_half_a_year():
    return flown_for(830, load_task("halo-uncertain"), range(96))


def test_it_finds_each_episodes_draw(after_half_a_year):
    core, config = after_half_a_year.core, after_half_a_year.core.task.config
    drawn = core.drawn_sizes(core.episodes)
    truth = np.column_stack([np.log(drawn[key] / getattr(config, key)) for key in ADAPTED_SIZES])
    misses = after_half_a_year.state["log_variances"] / 2 - truth
    assert truth[:, :2].std(axis=0).min() > 0.6, "what a guess of the median would miss by"
    assert np.sqrt(np.square(misses[:, :2]).mean(axis=0)).max() < 0.12
    large_unloads = drawn["momentum_unload_m_s"] > 0.5 * drawn["navigation_velocity_m_s"]
    assert large_unloads.sum() > 8 and np.abs(misses[large_unloads, 2]).mean() < 0.25


def test_its_covariance_matches_its_errors_in_quiet_and_in_rough_episodes(after_half_a_year):
    core, memory = after_half_a_year.core, after_half_a_year.state
    task, starts = core.task, np.zeros(96, bool)
    filter_if_needed(task).update(after_half_a_year.observations, memory := dict(memory), starts)
    errors = memory["mean"][:, :6] - core.true_deviations()
    variances = np.diagonal(memory["covariance"], axis1=1, axis2=2)[:, :6]
    squares = (errors**2 / variances).mean(axis=1)
    is_rough = core.drawn_sizes(core.episodes)["navigation_position_km"] > 1
    assert 0.5 < squares[is_rough].mean() < 1.5 and 0.5 < squares[~is_rough].mean() < 1.5


def test_a_size_without_a_range_stays_as_it_is_stated():
    task = load_task("halo-ops", navigation_position_km=[0.25, 4])
    log_variances = flown_for(200, task, range(8)).state["log_variances"]
    assert np.abs(log_variances[:, 1:]).max() == 0 and np.ptp(log_variances[:, 0]) > 2


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"thrust_scale": [0.9, 1.1]},
        {"navigation_position_km": [1, 2], "navigation_delay_hours": 6},
    ],
)
def test_any_other_task_keeps_the_plain_filter(settings):
    assert type(filter_if_needed(load_task("halo-ops", **settings))) is KalmanFilter
    assert type(filter_if_needed(load_task("halo-uncertain"))) is AdaptiveFilter


def test_an_episodes_estimate_does_not_depend_on_its_batch():
    task = load_task("halo-uncertain")
    alone, together = (flown_for(40, task, seeds).state for seeds in ([2], range(4)))
    assert np.array_equal(alone["log_variances"][0], together["log_variances"][2])


def test_the_mpc_spends_less_with_it_than_with_the_median_sizes():
    task = load_task("halo-uncertain", revolutions=10)
    medians = variant(task, **{key: getattr(task.config, key) for key in ADAPTED_SIZES})
    adaptive, fixed = (evaluate(MPC(own), task, range(24)) for own in (task, medians))
    assert adaptive.is_success.all()
    assert adaptive.score_m_s.mean() < 0.9 * fixed.score_m_s.mean()


@pytest.mark.filterwarnings("ignore")
def test_the_agent_of_that_task_shrugs_off_a_weak_thruster_on_halo_ops():
    announced, weak = load_task("halo-ops"), load_task("halo-ops", thrust_scale=0.9)
    agent = load_policy("pretrained-halo-uncertain", announced)
    usual, costs = (evaluate(agent, own, range(16)).score_m_s.mean() for own in (announced, weak))
    assert costs < 1.05 * usual < 1.35
