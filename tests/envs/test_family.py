"""Episodes that draw their orbit from a table."""

import csv
import json
import warnings
from pathlib import Path

import numpy as np
import pytest

from cislunar_env import InputError
from cislunar_env._settings import builtin_configs
from cislunar_env.agents import load_policy
from cislunar_env.agents.gradient._gain_tables import control_unit
from cislunar_env.baselines import MPC
from cislunar_env.baselines.by_name import read_tuning, tuned_policy
from cislunar_env.baselines.x_axis_crossing import CrossingTuning
from cislunar_env.envs import StationKeepingEnv, load_task
from cislunar_env.envs.core import Core
from cislunar_env.envs.settings.sources import load_config
from cislunar_env.evaluation import evaluate

ORBITS = load_config("halo-family", {}).family.orbits
FEW = [ORBITS[place] for place in (0, 1, 63, 100, 159)]


@pytest.fixture(scope="module")
def few():
    return load_task("halo-family", orbits=FEW, revolutions=4)


def test_the_table_spans_four_families_and_holds_out_stretches_with_their_mirror_images():
    assert len(ORBITS) >= 100 and len({orbit.group for orbit in ORBITS}) == 4
    indices = [orbit.stability_index for orbit in ORBITS]
    assert [min(indices), max(indices)] == pytest.approx([10, 1000], rel=0.02)
    for point in ("L1", "L2"):
        by_stability = sorted((o.stability_index, o.kind) for o in ORBITS if point in o.group)
        kinds = "".join(kind[:3] + " " for _, kind in by_stability)
        assert "bey " * 12 in kinds and kinds.count("bey") == 12
        assert kinds.startswith("tra") and kinds.endswith("tra ")


@pytest.mark.parametrize("split", ["train", "test"])
def test_a_batch_draws_every_orbit_of_its_split_and_the_observation_tells_the_node(few, split):
    task = load_task(few, split=split)
    core = Core(task, 200)
    observations, nodes = core.reset(range(200)), core.episodes["node"]
    assert {FEW[place] for place in task.model.orbit_of(nodes)} == {
        o for o in FEW if o.split == split
    }
    assert np.array_equal(few.decode(observations).nodes, nodes)
    assert np.array_equal(few.decode(observations + 1e-5).nodes, nodes)


def test_each_episode_flies_its_own_orbit_as_scipy_does(few, scipy_flow):
    env = StationKeepingEnv(few, solar_pressure_m_s2=0)
    for seed in range(4):
        observation, info = env.reset(seed=seed, options={"phase": 0, "deviation": np.zeros(6)})
        orbit = FEW[int(env.task.model.orbit_of(env.task.model.node(observation)))]
        assert info["state"] == pytest.approx(orbit.state, abs=1e-9)
        for _ in range(20):
            info = env.step(np.zeros(3))[4]
        expected = scipy_flow(env.task.system, np.array(orbit.state), 0, info["time"])
        assert info["state"] == pytest.approx(expected, abs=1e-8)
        assert info["time"] / 20 == pytest.approx(np.pi / 64, rel=0.01)


def test_each_orbit_has_the_tables_that_it_would_have_alone(few):
    alone, last = load_task(few, orbits=FEW[-1:]), few.model.orbits[-1]
    together, apart = (load_policy("floquet-lqr", task).law.gains for task in (few, alone))
    assert together[last] == pytest.approx(apart)
    together, apart = (load_policy("pretrained", task).law.gain_law.tables for task in (few, alone))
    for name in ("influence", "node_features", "orbit_features"):
        assert getattr(together, name)[last] == pytest.approx(getattr(apart, name), abs=1e-6)
    assert together.terms[last, 1:] == pytest.approx(apart.terms[:, 1:], rel=1e-6, abs=1e-6)
    units = control_unit(few) / control_unit(alone)  # a task has one unit for all its orbits
    for name in ("base", "curvature"):
        burns = units * getattr(together, name)[last]
        assert burns == pytest.approx(getattr(apart, name), rel=1e-6, abs=1e-6)


def test_every_baseline_flies_it(few):
    tunings = {
        name: read_tuning(builtin_configs("tuning")[name])
        for name in ("halo-family", "halo-family-lqg")
    }
    holding = [tuned_policy(few, tuning) for tuning in tunings.values()] + [MPC(few)]
    seeds = range(8)
    scores_m_s = [evaluate(policy, few, seeds).score_m_s for policy in holding]
    assert np.max(scores_m_s) < 5 and np.mean(scores_m_s[2]) < np.mean(scores_m_s[0])
    crossing = tuned_policy(few, CrossingTuning(horizon=1, burns_per_revolution=12))
    assert (
        evaluate(crossing, few, seeds).days > evaluate(load_policy("coast", few), few, seeds).days
    ).all()


@pytest.mark.long
def test_a_users_table_becomes_a_task_whose_results_give_the_two_kinds_apart(cislunar):
    rows = [f"{','.join(map(str, orbit.state))},{orbit.period}" for orbit in ORBITS[84:108:3]]
    Path("mine.csv").write_text("\n".join(["x,y,z,vx,vy,vz,period", *rows]))
    assert cislunar("orbit", "mine.csv", "--orbits", 8, "--write-task", "mine.toml").status == 0
    given = "--task", "mine.toml", "--set", "revolutions=3", "--episodes", 12, "--workers", 1
    assert (
        "beyond: score"
        in cislunar("compare", "pretrained", *given, "--details", "--out", "out").out
    )
    summary = json.loads(Path("out/results.json").read_text())
    table = summary["task"]["orbits"]
    with Path("out/episodes.csv").open() as file:
        episodes = list(csv.DictReader(file))
    assert (
        set(summary["orbit_kinds"]) == {"between", "beyond"} and Path("out/by-orbit.png").exists()
    )
    for kind, found in summary["orbit_kinds"].items():
        own = [row for row in episodes if table[int(row["orbit"])]["kind"] == kind]
        means = [np.mean([float(row[key]) for row in own]) for key in ("score_m_s", "floor_m_s")]
        assert means == pytest.approx(
            [found["policies"]["pretrained"]["score_m_s"]["value"], found["floor_m_s"]["value"]]
        )
    assert cislunar("export", "floquet-lqr", *given[:2], "--out", "x.c").refused("one orbit")


def test_the_family_agent_flies_a_new_halo_silently_and_warns_on_other_orbits():
    halo = load_task(
        "halo-ops", orbit={"state": [0.8303, 0, 0.1192, 0, 0.2343, 0]}, steps_per_revolution=57
    )
    with warnings.catch_warnings(action="error"):
        agent = load_policy("pretrained", halo)
    assert agent.weights.task["name"] == "halo-family"
    assert evaluate(agent, halo, range(16)).is_success.all()
    with pytest.warns(UserWarning, match="stability index, which is 1.32, where training had"):
        load_policy("pretrained", load_task("halo-ops", orbit="NRHO", steps_per_revolution=31))


@pytest.mark.parametrize("name", ["pretrained-halo-family", "mpc"])
def test_an_unannounced_weak_thruster_costs_little_more(name):
    task = load_task("halo-ops", revolutions=13)
    policy = load_policy(name, task)
    usual, weak = (
        evaluate(policy, load_task(task, thrust_scale=scale), range(16)) for scale in (1, 0.9)
    )
    assert weak.is_success.all() and weak.score_m_s.mean() < 1.25 * usual.score_m_s.mean()


@pytest.mark.long
def test_a_run_can_start_from_the_family_agent(cislunar):
    lines = 'orbit = "C1"', "revolutions = 1", "steps_per_revolution = 60", "z_th_km = 0"
    Path("short.toml").write_text("\n".join([*lines, "navigation_position_km = 1"]))
    small = (
        "--steps",
        600,
        "--set",
        "num_envs=4",
        "--set",
        "checkpoints=1",
        "--set",
        "validation_episodes=2",
    )
    given = "--start-from", "pretrained", "--task", "short.toml", *small
    assert cislunar("train", *given, "--out", "run").status == 0
    start, tuned = (load_policy(name, "short.toml").weights for name in ("pretrained", "run"))
    assert tuned.recipe.design == start.recipe.design
    assert tuned.layers[0][0] == pytest.approx(start.layers[0][0], abs=0.01)
    assert cislunar("train", "--start-from", "mpc").refused("trained by gradients")


@pytest.mark.parametrize(
    ("name", "settings", "cause"),
    [
        ("halo-family", {"split": "validation"}, "split"),
        ("halo-ops", {"split": "test"}, "needs a table of orbits"),
        ("halo-family", {"orbits": FEW[:1], "split": "test"}, "none in the split test"),
        ("halo-ephemeris", {"orbits": FEW}, "needs the CR3BP"),
    ],
)
def test_a_bad_family_is_refused(name, settings, cause):
    with pytest.raises(InputError, match=cause):
        load_task(name, **settings)
