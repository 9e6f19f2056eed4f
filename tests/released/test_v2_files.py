"""Files that commit 2ae4642 wrote open, resume and act as they did. make_v2.py made them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import load_file

from cislunar_env.agents import load_policy
from cislunar_env.envs import StationKeepingEnv, load_task
from cislunar_env.evaluation import evaluate

V2 = Path(__file__).with_name("v2")
EXPECTED = np.load(V2 / "expected.npz")
START = {"phase": 0.0, "deviation": [2.5e-4, 1e-4, -1e-4, 5e-5, 0, 1e-4]}
TRAINED_ON = {
    "mirror-safety": "halo-faults",
    "steering-mirror": "halo-ops",
    "residual-lqg": "halo-ops",
    "residual-mpc": "halo-ops",
    "residual-crossing": "gateway",
    "gradient": "halo-ops",
    "gradient-unaided": "halo",
}


def assert_acts_as_recorded(policy, recorded, tolerance=1e-5):
    state, actions = None, []
    for observation in recorded[:, :-3]:
        action, state = policy.predict(observation, state)
        actions.append(action)
    assert np.abs(recorded[:, -3:]).max() > 0.25
    assert np.array(actions) == pytest.approx(recorded[:, -3:], abs=tolerance)


@pytest.mark.parametrize("design", TRAINED_ON)
def test_a_weight_file_of_each_design_acts_as_it_did(design):
    task = load_task(TRAINED_ON[design], revolutions=3)
    policy = load_policy(V2 / f"weights/{design}.safetensors", task)
    # The cone program is solved to 1e-4, and its answer differs that much between processors.
    tolerance = 5e-3 if design == "residual-mpc" else 1e-5
    assert_acts_as_recorded(policy, EXPECTED[f"weights/{design}"], tolerance)


@pytest.mark.parametrize(("name", "task"), [("lqg", "halo-ops"), ("x-axis-crossing", "gateway")])
def test_a_tuning_acts_as_it_did(name, task):
    assert_acts_as_recorded(load_policy(V2 / f"{name}.toml", task), EXPECTED[name])


def test_the_released_ppo_agent_costs_what_its_leaderboard_said(halo):
    flown = evaluate(load_policy("ppo-halo-v1", halo), halo, range(1000))
    assert flown.is_success.mean() >= 0.998
    assert flown.delta_v_m_s[flown.is_success].mean() == pytest.approx(0.710, rel=0.01)


def test_a_task_in_the_ephemeris_shows_what_it_did():
    env, recorded = StationKeepingEnv(V2 / "task.toml"), EXPECTED["task"]
    seen = [env.reset(seed=3, options=START)[0]]
    seen += [env.step(action)[0] for action in recorded[:-1, -3:]]
    assert np.array(seen) == pytest.approx(recorded[:, :-3], abs=1e-4)


@pytest.mark.parametrize("design", ["mirror-safety", "residual-lqg", "gradient"])
@pytest.mark.long
def test_an_interrupted_run_resumes_to_the_network_that_it_would_have_reached(cislunar, design):
    shutil.copytree(V2 / f"interrupted-{design}", "run")
    before = load_file("run/checkpoint.safetensors")
    assert cislunar("train", "--resume", "run").status == 0
    after, prefix = load_file("run/checkpoint.safetensors"), f"resumed-{design}/"
    reached = {k.removeprefix(prefix): v for k, v in EXPECTED.items() if k.startswith(prefix)}
    moved = max(float(np.abs(before[name] - array).max()) for name, array in reached.items())
    assert moved > 1e-5
    for name, array in reached.items():
        assert after[name] == pytest.approx(array, abs=moved / 10), name


def test_a_comparison_keeps_every_key_column_and_figure(cislunar):
    few = "--episodes", 4, "--workers", 1, "--json"
    now = cislunar("compare", "lqg", "pretrained", "--task", "halo-ops", *few, "--out", "new").json
    then = json.loads((V2 / "comparison/results.json").read_text())
    assert set(then) <= set(now) and then["task"].items() <= now["task"].items()
    assert 1 <= now["floor_m_s"]["value"] / then["floor_m_s"]["value"] < 1.01, "it is tighter"
    for old, new in zip(then["policies"], now["policies"], strict=True):
        assert set(old) <= set(new) and old["method"] == new["method"]
        if old["name"] != "pretrained":  # which has since been trained again
            assert new["score_parts_m_s"] == pytest.approx(old["score_parts_m_s"], rel=1e-2)
    old_columns, new_columns = (
        (folder / "episodes.csv").read_text().splitlines()[0].split(",")
        for folder in (V2 / "comparison", Path("new"))
    )
    assert set(old_columns) <= set(new_columns)
    opened = cislunar("show", V2 / "comparison", "--json").json
    for old, new in zip(then["policies"], opened["policies"], strict=True):
        assert old.items() <= new.items()


@pytest.mark.long
def test_a_leaderboard_continues_in_its_folder(cislunar):
    shutil.copytree(V2 / "board", "board")
    then = json.loads(Path("board/leaderboard.json").read_text())["tasks"]["gateway"]["policies"]
    few = "--episodes", 4, "--workers", 1, "--json"
    board = cislunar("leaderboard", "--task", "gateway", "--no-trials", *few, "--out", "board").json
    now = {row["name"]: row["score_m_s"]["value"] for row in board["tasks"]["gateway"]["policies"]}
    for row in then:
        # The MPC has since been tuned, and the agent's episodes are chaotic here.
        tolerance = 0.2 if row["name"] in ("mpc", "pretrained") else 2e-2
        assert now[row["name"]] == pytest.approx(row["score_m_s"]["value"], rel=tolerance)
