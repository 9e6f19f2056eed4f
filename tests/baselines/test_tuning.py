import pytest

from cislunar_env.agents import load_policy
from cislunar_env.baselines.tuned_lqr import Tuning, tuned_lqr
from cislunar_env.control import LQRWeights
from cislunar_env.envs import load_task
from cislunar_env.evaluation import evaluate
from cislunar_env.evaluation.rollout import record


@pytest.mark.parametrize(
    ("task", "most_m_s"),
    [("halo", 2.0), ("halo-elliptic", 2.0), ("halo-ops", 4.5), ("nrho-ops", 4.5)],
)
def test_the_shipped_tunings_hold_on_unseen_seeds(task, most_m_s):
    flown = evaluate(load_policy("tuned-lqr", task), task, range(200))
    assert flown.is_success.mean() >= 0.99
    assert flown.delta_v_m_s[flown.is_success].mean() < most_m_s


@pytest.mark.parametrize("task", ["halo-ops", "nrho-ops"])
def test_the_filter_takes_half_off_the_tuned_lqrs_score(task):
    lqg, plain = (evaluate(load_policy(n, task), task, range(64)) for n in ("lqg", "tuned-lqr"))
    assert lqg.is_success.all() and lqg.score_m_s.mean() < 0.5 * plain.score_m_s.mean()


def test_with_perfect_knowledge_lqg_is_the_tuned_lqr(halo):
    lqg, plain = (evaluate(load_policy(n, halo), halo, range(4)) for n in ("lqg", "tuned-lqr"))
    assert lqg.score_m_s.tolist() == plain.score_m_s.tolist()


def test_coasting_on_the_nrho_mostly_fails():
    assert evaluate(load_policy("coast", "nrho-ops"), "nrho-ops", range(32)).is_success.mean() < 0.1


def test_the_restart_threshold_delays_the_first_burn(halo):
    history = record(tuned_lqr(halo, Tuning(weights=LQRWeights(), restart_km=150)), halo, 0)
    first = (history.thrust_m_s2 > 0).argmax()
    assert history.distance_km[first - 2] < 150 <= history.distance_km[first - 1]


def test_a_task_with_no_shipped_tuning_is_tuned_on_the_spot(caplog):
    task = load_task("halo", steps_per_revolution=16, revolutions=5)
    tuned, plain = (
        evaluate(load_policy(name, task), task, range(64)) for name in ("tuned-lqr", "floquet-lqr")
    )
    assert "tuned briefly" in caplog.text
    assert tuned.is_success.mean() >= plain.is_success.mean()
    assert tuned.delta_v_m_s[tuned.is_success].mean() < plain.delta_v_m_s[plain.is_success].mean()
