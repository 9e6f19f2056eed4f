"""Sizes of errors that each episode draws from a range."""

import csv
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from cislunar_env import InputError
from cislunar_env.agents import load_policy
from cislunar_env.envs import StationKeepingEnv, StationKeepingVectorEnv, TaskConfig, load_task
from cislunar_env.envs.records import SIZES
from cislunar_env.envs.settings.ranges import spread_about
from cislunar_env.evaluation import evaluate
from cislunar_env.evaluation.bounds.floor import floors_m_s

pytestmark = pytest.mark.filterwarnings("ignore:.*is flown as")
EVERY_ERROR = {
    "actuator": "impulse",
    "burn_error_m_s": 0.001,
    "outages_per_year": 20,
    "navigation_loss": 0.3,
    "corridor_km": 30_000,
    "revolutions": 0.75,
}


def flight(task, options=None):
    envs = StationKeepingVectorEnv(16, task)
    seen = [envs.reset(seed=0, options=options)[0]]
    for action in np.random.default_rng(0).uniform(-0.4, 0.4, (40, 16, 3)):
        seen.append(envs.step(action)[0])
    return np.array(seen)


@pytest.mark.parametrize("key", SIZES)
def test_a_size_that_is_fixed_within_its_range_flies_as_the_plain_setting(key):
    base = load_task("halo-faults", **EVERY_ERROR)
    usual = getattr(base.config, key)
    ranged = load_task(base, **{key: [usual / 2, 2 * usual]})
    fixed = flight(ranged, {"sizes": {key: 1.75 * usual}})
    plain = flight(load_task(base, **{key: 1.75 * usual}))
    deviation = base.observation_parts["deviation"]
    assert fixed[..., deviation] == pytest.approx(plain[..., deviation], rel=1e-4, abs=1e-9)
    assert not np.allclose(fixed, flight(base), rtol=1e-4, atol=1e-9)


def test_draws_are_log_uniform_or_uniform_and_depend_on_the_seed_alone():
    ranges = {"navigation_position_km": [0.25, 4], "thrust_scale": [0.8, 1.2]}
    task = load_task("halo-ops", revolutions=1 / 64, **ranges)
    sizes = evaluate(load_policy("coast", task), task, range(2000)).sizes
    shares = (
        np.log(sizes["navigation_position_km"] / 0.25) / np.log(16),
        (sizes["thrust_scale"] - 0.8) / 0.4,
    )
    assert all(stats.kstest(own, "uniform").pvalue > 0.01 for own in shares)
    assert abs(np.corrcoef(*shares)[0, 1]) < 0.07
    assert evaluate(load_policy("coast", task), task, [7]).sizes[0] == sizes[7]
    for key, (low, high) in ranges.items():
        expected = np.sqrt(np.mean((sizes[key] - 1) ** 2))
        assert spread_about(1, key, {key: (low, high)}) == pytest.approx(expected, rel=0.05)


def test_a_fixed_draw_lasts_through_restarts_and_until_the_next_reset():
    envs = StationKeepingVectorEnv(
        3, "halo-ops", privileged=True, revolutions=1 / 64, thrust_scale=[0.8, 1.2]
    )
    envs.reset(seed=0, options={"sizes": {"thrust_scale": 0.9}})
    for _ in range(5):
        assert envs.step(np.zeros((3, 3)))[4]["thrust_scale"] == pytest.approx([0.9] * 3)
    assert len(set(envs.reset(seed=0)[1]["thrust_scale"])) == 3


@given(
    st.sampled_from(["navigation_position_km", "thrust_scale"]), st.floats(0.5, 1), st.floats(1, 2)
)
def test_a_range_is_stored_and_a_plain_value_replaces_it(key, low, high):
    config = load_task("halo-ops").config.replace(**{key: (low, high)})
    assert TaskConfig(**config.plain()) == config
    assert config.size_ranges == {key: (low, high)}
    assert config.replace(**{key: getattr(config, key)}).size_ranges == {}
    assert config.replace(momentum_unload_m_s=[0, 1]).size_ranges.keys() == {
        key,
        "momentum_unload_m_s",
    }


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"navigation_position_km": [4, 1]}, "navigation_position_km is reversed"),
        ({"navigation_position_km": [-1, 1]}, "navigation_position_km must be finite, not neg"),
        ({"navigation_position_km": [1, np.inf]}, "navigation_position_km must be finite"),
        ({"navigation_position_km": [1, 2, 3]}, "navigation_position_km is two numbers"),
        ({"navigation_loss": [0.1, 1.5]}, "navigation_loss is not physical"),
        ({"thrust_scale": [0, 1]}, "thrust_scale is not physical"),
        ({"outages_per_year": [1, 100]}, "outages_per_year is not physical"),
        ({"ranges": {"corridor_km": [1, 2]}}, "corridor_km"),
        ({"thrust_scale": [1, 2], "ranges": {"thrust_scale": [1, 2]}}, "set twice"),
    ],
)
def test_a_bad_range_is_refused_by_name(settings, cause):
    with pytest.raises(InputError, match=cause):
        load_task("halo-ops", **settings)


@pytest.mark.parametrize(
    ("sizes", "cause"),
    [({"thrust_scale": 2}, "0.8 to 1.2"), ({"navigation_loss": 0.1}, "no range"), (3, "a dict")],
)
def test_a_bad_draw_is_refused(sizes, cause):
    with pytest.raises(InputError, match=cause):
        StationKeepingEnv("halo-ops", thrust_scale=[0.8, 1.2]).reset(options={"sizes": sizes})


def test_each_floor_is_that_of_its_own_draw():
    task = load_task("halo-ops", revolutions=3, navigation_position_km=[0.25, 4])
    drawn_km = evaluate(load_policy("coast", task), task, range(3)).sizes["navigation_position_km"]
    told = [load_task(task, navigation_position_km=float(km)) for km in drawn_km]
    expected = [floors_m_s(own, [seed])[0] for seed, own in enumerate(told)]
    assert floors_m_s(task, range(3)) == pytest.approx(expected)
    assert len(set(expected)) == 3


def test_a_comparison_takes_a_range_and_gives_each_episodes_draw(cislunar):
    settings = "--set", "thrust_scale=[0.8, 1.2]", "--set", "revolutions=3"
    done = cislunar("compare", "lqg", "--task", "halo-ops", *settings, "--episodes", 4, "--json")
    assert done.json["task"]["ranges"] == {"thrust_scale": [0.8, 1.2]}
    rows = list(csv.DictReader(next(Path().rglob("episodes.csv")).read_text().splitlines()))
    assert len({row["thrust_scale"] for row in rows}) == 4
    assert {row["ending"] for row in rows} == {"time limit"}
