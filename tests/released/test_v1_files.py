"""Files that commit 42548da wrote open, resume and act as they did. make_v1.py made them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import load_file

from cislunar_env.agents import load_policy
from cislunar_env.envs import load_task

V1 = Path(__file__).with_name("v1")
EXPECTED = np.load(V1 / "expected.npz")
TASKS = {
    "filter": "nrho-ops",
    "steering": "halo",
    "steering-filter": "halo-ops",
    "residual-tuned-lqr": "halo-ops",
    "residual-mpc": "halo-ops",
}


def replay(policy, recorded):
    """The actions for the recorded observations, and the recorded actions."""
    state, actions = None, []
    for observation in recorded[:, :-3]:
        action, state = policy.predict(observation, state)
        actions.append(action)
    return np.array(actions), recorded[:, -3:]


@pytest.mark.parametrize("design", sorted(path.stem for path in V1.glob("weights/*")))
@pytest.mark.long
def test_a_weight_file_of_each_design_acts_as_it_did(design):
    task = load_task(TASKS.get(design, V1 / "task.toml"), revolutions=3)
    policy = load_policy(V1 / f"weights/{design}.safetensors", task)
    now, then = replay(policy, EXPECTED[f"weights/{design}"])
    assert np.abs(then).max() > 1e-3
    # The cone program is solved to 1e-4, and its answer differs that much between processors.
    assert now == pytest.approx(then, abs=5e-3 if design == "residual-mpc" else 1e-5)


@pytest.mark.parametrize("name", ["tuning.toml", "finished"])
def test_a_tuning_and_a_finished_run_act_as_they_did(name):
    now, then = replay(load_policy(V1 / name, V1 / "task.toml"), EXPECTED[Path(name).stem])
    assert now == pytest.approx(then, abs=1e-5)


@pytest.mark.parametrize("design", ["steering-filter", "sac"])
def test_an_interrupted_run_resumes_to_the_network_that_it_would_have_reached(cislunar, design):
    shutil.copytree(V1 / f"interrupted-{design}", "run")
    before = load_file("run/checkpoint.safetensors")
    assert cislunar("train", "--resume", "run").status == 0
    after, prefix = load_file("run/checkpoint.safetensors"), f"resumed-{design}/"
    reached = {k.removeprefix(prefix): v for k, v in EXPECTED.items() if k.startswith(prefix)}
    names = [name for name in reached if name.startswith("policy/")]
    assert cislunar("train", "--resume", "run", "--json").json[0]["validation_score_m_s"] > 0
    assert max(np.abs(before[name] - reached[name]).max() for name in names) > 3e-4
    for name in names:
        assert after[name] == pytest.approx(reached[name], abs=3e-5), name


def test_a_finished_run_is_left_as_it_is_and_its_recipe_trains_it_again(cislunar):
    shutil.copytree(V1 / "finished", "run")
    (report,) = cislunar("train", "--resume", "run", "--json").json
    assert report["method"] == "PPO from scratch"
    assert {"best_step", "validation_success_rate", "validation_delta_v_m_s"} <= set(report)
    old = load_file(V1 / "finished/checkpoint.safetensors")
    np.testing.assert_equal(load_file("run/checkpoint.safetensors"), old)
    assert cislunar("train", V1 / "recipe.toml", "--out", "again").status == 0
    again = load_file("again/checkpoint.safetensors")
    for name in (name for name in old if name.startswith("policy/")):
        assert again[name] == pytest.approx(old[name], abs=1e-4), name


def test_a_comparison_keeps_every_key_column_and_figure(cislunar):
    shutil.copytree(V1 / "finished", "finished")
    names = ("floquet-lqr", "coast", "finished")
    now = cislunar(
        "compare", *names, "--episodes", 4, "--workers", 1, "--out", "new", "--json"
    ).json
    then = json.loads((V1 / "comparison/results.json").read_text())
    assert set(then) <= set(now) and then["task"].items() <= now["task"].items()
    rows = {row["name"]: row for row in now["policies"]}
    for old in then["policies"]:
        assert set(old) <= set(rows[old["name"]])
        for key in ("success_rate", "delta_v_m_s", "max_deviation_km", "times_optimum"):
            new = rows[old["name"]][key]
            assert new == old[key] or new["value"] == pytest.approx(old[key]["value"], rel=1e-3)
    old_columns, new_columns = (
        (folder / "episodes.csv").read_text().splitlines()[0].split(",")
        for folder in (V1 / "comparison", Path("new"))
    )
    assert set(old_columns) <= set(new_columns)


def test_stored_results_are_shown_whole(cislunar):
    then = json.loads((V1 / "comparison/results.json").read_text())
    opened, printed = (cislunar("show", V1 / "comparison", *flag) for flag in (["--json"], []))
    for old, new in zip(then["policies"], opened.json["policies"], strict=True):
        assert old.items() <= new.items()
    assert f"{then['policies'][0]['delta_v_m_s']['value']:.3f}" in printed.out
    assert "no score" in printed.out
    assert cislunar("show", V1 / "tables.json").refused("not a comparison's results.json")
