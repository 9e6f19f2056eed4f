"""A setting is flown as it reads, or the user is told."""

import json
import warnings
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from cislunar_env import InputError
from cislunar_env._settings import builtin_configs
from cislunar_env.envs import StationKeepingEnv, StationKeepingVectorEnv, TaskConfig, load_task


def told(source, **overrides):
    """The task, and all that loading it has warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        task = load_task(source, **overrides)
    return task, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("name", builtin_configs("task"))
def test_a_builtin_task_needs_no_notice(name):
    task, said = told(name)
    assert (task.notices, said) == ((), "")


def test_a_plain_error_that_replaces_three_sigma_says_how_to_keep_three():
    task, said = told("capstone-like", navigation_position_km=1.5)
    assert task.config.navigation_position_km == 1.5
    assert "set three_sigma.navigation_position_km = 1.5" in said


def test_two_keys_for_one_setting_are_both_named_with_the_one_that_counts(tmp_path):
    (path := tmp_path / "two.toml").write_text(
        'orbit = "C1"\nmass_kg = 100\nspecific_impulse_s = 1500\n'
        "thrust_max_n = 0.002\nu_max_m_s2 = 5e-5\n"
    )
    task, said = told(path)
    assert task.config.u_max_m_s2 == pytest.approx(2e-5)
    assert "u_max_m_s2 = 5e-05 and thrust_max_n contradict each other. thrust_max_n counts" in said


def test_a_reference_that_keeps_its_old_solar_pressure_says_so():
    _, said = told("gateway", solar_pressure_m_s2=1.2e-7)
    assert "reference_pressure_m_s2 = 1.2e-07" in said


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"burn_error_m_s": 0.001}, "burn_error_m_s has no effect"),
        ({"drift_longest_days": 30}, "drift_longest_days has no effect"),
        ({"outage_longest_days": 9}, "outage_longest_days has no effect"),
        ({"revolutions": 0.02}, "revolutions = 0.02 is flown as 0.01562"),
    ],
)
def test_a_setting_of_no_effect_or_a_rounded_one_is_named(overrides, words):
    assert words in told("halo", **overrides)[1]


def test_a_notice_stays_with_the_tasks_variants_and_is_said_once():
    task, _ = told("halo", burn_error_m_s=0.001)
    longer, said = told(task, revolutions=12)
    assert (longer.notices, said) == (task.notices, "")
    assert told(task, burn_error_m_s=0.0)[0].notices == ()


def test_results_hold_the_interval_that_was_flown(cislunar):
    settings = "--set", "navigation_interval_days=0.5", "--set", "revolutions=3"
    done = cislunar("compare", "coast", "--task", "gateway", *settings, "--episodes", 2, "--json")
    assert "navigation_interval_days = 0.5 is flown as 6.56" in done.err
    (stored,) = Path().rglob("results.json")
    for results in (done.json, json.loads(stored.read_text())):
        assert results["task"]["navigation_interval_days"] == pytest.approx(6.56, abs=0.01)
        assert results["overrides"]["navigation_interval_days"] == pytest.approx(6.56, abs=0.01)
        assert "is flown as 6.56" in results["notices"][0]


def test_the_stored_values_fly_the_same_episodes_with_no_notice():
    task, _ = told("halo-recovery", navigation_interval_days=1, drift_longest_days=50.1)
    again, said = told(TaskConfig(**task.flown_settings()))
    assert flight(again) == flight(task)
    assert "is flown as" not in said


def flight(task, episodes=24):
    """All that a learner sees of some episodes under fixed, varied actions."""
    envs = StationKeepingVectorEnv(episodes, task)
    actions = np.random.default_rng(0).uniform(-1, 1, (48, episodes, 3))
    actions *= np.linspace(0, 1, episodes)[:, None]
    seen = [envs.reset(seed=0)[0]]
    for action in actions:
        seen += envs.step(action)[:4]
    return b"".join(np.asarray(part).tobytes() for part in seen)


SHORT = {"insertion_position_km": 5.0, "revolutions": 2, "steps_per_revolution": 8, "z_th_km": 30.0}
BASES = {
    "plain": ("halo", SHORT),
    "impulses": ("halo", SHORT | {"actuator": "impulse"}),
    "errors": ("halo-ops", SHORT),
    "faults": ("halo-faults", SHORT | {"outages_per_year": 40}),
    "recovery": (
        "halo-recovery",
        SHORT | {"return_revolutions": 1, "stray_km": 9000, "drift_min_km": 2},
    ),
}
# For each setting that is a number: a value at which it must show, if it applies at all.
CHANGES = {
    "revolutions": 1.0,
    "steps_per_revolution": 12,
    "u_min_m_s2": 5e-7,
    "u_max_m_s2": 4e-5,
    "burn_min_m_s": 0.01,
    "burn_max_m_s": 0.5,
    "z_th_km": 50.0,
    "corridor_km": 700.0,
    "failure_penalty_m_s": 7.0,
    "start_deviation": 1e-5,
    "start_spread": 20.0,
    "insertion_position_km": 7.0,
    "insertion_velocity_m_s": 0.05,
    "drift_min_km": 200.0,
    "drift_max_km": 4000.0,
    "drift_longest_days": 3.0,
    "return_revolutions": 0.5,
    "stray_km": 15_000.0,
    "navigation_position_km": 3.0,
    "navigation_velocity_m_s": 0.05,
    "navigation_interval_days": 7.0,
    "navigation_delay_hours": 10.0,
    "thrust_magnitude_error": 0.1,
    "thrust_direction_error_deg": 5.0,
    "thrust_scale": 0.6,
    "burn_error_m_s": 0.004,
    "solar_pressure_m_s2": 2e-7,
    "solar_pressure_error": 0.4,
    "sun_rate": -0.5,
    "thrust_scale_error": 0.2,
    "thrust_misalignment_deg": 5.0,
    "outages_per_year": 20.0,
    "outage_shortest_days": 0.2,
    "outage_longest_days": 4.0,
    "momentum_unload_m_s": 0.02,
    "momentum_unload_interval_days": 1.0,
    "momentum_unload_perilune_hours": 5.0,
    "navigation_loss": 0.6,
    "outage_days": 3.0,
    "return_days": 20.0,
    "shaping": 2.0,
    "relative_above_m_s": 0.1,
    "soft_corridor_m_s": 1.0,
    "soft_corridor_start": 0.1,
    "shut_gate_m_s": 1.0,
    "wide_starts": 0.7,
}


def test_every_numeric_setting_is_among_those_changed(halo):
    numeric = {k for k in halo.config.flat_keys() if type(getattr(halo.config, k)) in (int, float)}
    assert numeric <= CHANGES.keys()


@pytest.mark.parametrize("base", BASES)
@settings(max_examples=2, phases=[Phase.generate])
@given(factor=st.floats(1.0, 1.1))
def test_each_setting_changes_the_flight_or_brings_a_message(base, factor):
    name, overrides = BASES[base]
    usual, silent = told(name, **overrides)[0], []
    unchanged = flight(usual)
    for key, value in CHANGES.items():
        try:
            task, said = told(usual, **{key: type(value)(value * factor)})
        except InputError as error:
            assert key in str(error) or "drift" in str(error)
            continue
        if flight(task) == unchanged and key not in said:
            silent.append(key)
    assert silent == []


@pytest.mark.parametrize("key", ["navigation_position_km", "momentum_unload_m_s", "thrust_scale"])
def test_an_absurd_error_is_refused_by_name(key):
    with pytest.raises(InputError, match=f"{key} .* beyond any real error"):
        load_task("halo-ops", **{key: 1e300})


def test_a_vanishing_delay_flies_as_no_delay():
    ends = []
    for hours in (0.0, 1e-9):
        env = StationKeepingEnv(load_task("halo-ops", navigation_delay_hours=hours))
        env.reset(seed=0)
        ends.append([env.step(np.zeros(3))[0] for _ in range(30)])
    assert np.array(ends[1]) == pytest.approx(np.array(ends[0]), abs=1e-4)


def test_a_live_environment_refuses_another_task_and_says_what_to_write():
    env = gymnasium.make("cislunar/HaloOps-v0")
    with pytest.raises(InputError, match='gymnasium.make\\("cislunar/StationKeeping-v0"'):
        env.set_wrapper_attr("task", load_task("halo"))
    assert env.unwrapped.task.config.name == "halo-ops"
