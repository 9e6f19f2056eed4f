from pathlib import Path

import pytest

from cislunar_env._settings import builtin_configs, to_toml
from cislunar_env.agents import load_policy
from cislunar_env.baselines.by_name import read_tuning
from cislunar_env.baselines.mpc_settings import settings_for, usual_settings
from cislunar_env.baselines.tuned_lqr import Tuning, tuned_lqr
from cislunar_env.control import LinearLaw, LQRWeights, Pipeline, held_thrust_gains
from cislunar_env.envs import load_task
from cislunar_env.evaluation import evaluate
from cislunar_env.evaluation.rollout import record
from cislunar_env.evaluation.seeds import TUNING
from cislunar_env.evaluation.store import Store
from cislunar_env.evaluation.tuning.racing import Race
from cislunar_env.evaluation.workers import Workers
from cislunar_env.studies.leaderboard import TASKS as LEADERBOARD_TASKS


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


@pytest.mark.long
def test_a_task_with_no_shipped_tuning_is_tuned_on_the_spot(caplog):
    task = load_task("halo", steps_per_revolution=16, revolutions=5)
    tuned, plain = (
        evaluate(load_policy(name, task), task, range(64)) for name in ("tuned-lqr", "floquet-lqr")
    )
    assert "tuned briefly" in caplog.text
    assert tuned.is_success.mean() >= plain.is_success.mean()
    assert tuned.delta_v_m_s[tuned.is_success].mean() < plain.delta_v_m_s[plain.is_success].mean()


class Scaled(LinearLaw):
    """The paper's LQR, with a gain and a setting that does nothing."""

    def __init__(self, task, gain, idle):
        super().__init__(task, gain * held_thrust_gains(task.model, LQRWeights()))


def test_a_race_ends_where_no_single_change_gains_and_resumes_from_its_store(tmp_path):
    task, built = load_task("halo-ops", revolutions=3), []
    values = {"gain": (0.02, 0.05, 0.8, 1.5, 2.5, 4.0), "idle": (None, 1, 2)}

    def build(choice):
        built.append(choice)
        return Pipeline(Scaled(task, **choice))

    def raced():
        race = Race(task, build, {"gain": 3.0, "idle": 1}, 16, Workers(), Store(tmp_path))
        assert race.sweep(values, 2) and not race.sweep(values, 1)
        return race.leader

    leader, flights = raced(), len(built)
    assert raced() == leader and len(built) == flights
    scores = {
        gain: evaluate(build({"gain": gain, "idle": 1}), task, range(128)).score_m_s.mean()
        for gain in values["gain"]
    }
    assert leader["gain"] == min(scores, key=scores.get)
    assert leader["idle"] == 1


@pytest.mark.long
def test_the_mpc_is_tuned_saved_and_flown(cislunar):
    Path("short.toml").write_text(to_toml(load_task("nrho-ops", revolutions=2).config.plain()))
    Path("poor.toml").write_text('policy = "mpc"\nexact = false\nfar_radius = 0.4\npatch = true\n')
    few = "--task", "short.toml", "--episodes", 2, "--workers", 1, "--json"
    search = "--policy", "mpc", "--generations", 1, "--start", "poor.toml", "--out", "tuned.toml"
    tuning = cislunar("tune", *search, *few).json
    assert tuning["policy"] == "mpc" and tuning["tuning_success_rate"] == 1
    policies = [load_policy(name, "short.toml") for name in ("tuned.toml", "poor.toml")]
    assert policies[0].settings.plain().items() < tuning.items()
    tuned, poor = (evaluate(p, "short.toml", range(TUNING, TUNING + 12)) for p in policies)
    assert tuned.score_m_s.mean() < poor.score_m_s.mean()
    assert cislunar("tune", "--policy", "lqg", "--start", "tuned.toml").refused(
        "another policy than lqg"
    )


def tuned_settings_of_mpc(task):
    """Without the allowance for an unannounced thruster, which no tuning chooses."""
    return load_policy("mpc", task).settings.replace(thrust_scale_error=0)


@pytest.mark.parametrize("name", [name for name in LEADERBOARD_TASKS if name != "halo-family"])
def test_mpc_flies_its_shipped_tuning_unless_the_errors_differ(name):
    shipped = read_tuning(builtin_configs("tuning")[f"{name}-mpc"])
    tuned = shipped.settings.replace(thrust_scale_error=0)
    assert shipped.task == name and tuned_settings_of_mpc(name) == tuned
    other = load_task(name, thrust_magnitude_error=0.07)
    assert tuned_settings_of_mpc(other) == usual_settings(other) != tuned


def test_mpc_flies_the_familys_tuning_on_its_test_orbits():
    shipped = read_tuning(builtin_configs("tuning")["halo-family-mpc"])
    assert settings_for(load_task("halo-family", split="test")) == shipped.settings


@pytest.mark.parametrize(
    ("name", "allowed"),
    [("halo", 0), ("halo-ops", 0.07), ("halo-ephemeris", 0.07), ("nrho-ops", 0), ("gateway", 0)],
)
def test_mpc_allows_for_a_weak_thruster_only_where_a_miss_grows_fast_unseen(name, allowed):
    assert settings_for(load_task(name)).thrust_scale_error == allowed
