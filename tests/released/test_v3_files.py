"""Files that commit d537ca5 wrote open, resume and act as they did. make_v3.py made them."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import load_file

from cislunar_env.agents import load_policy
from cislunar_env.agents.loading import trained_task
from cislunar_env.envs import StationKeepingEnv

V3 = Path(__file__).with_name("v3")
EXPECTED = np.load(V3 / "expected.npz")
PROGRAM = runpy.run_path(V3.with_name("program_v3.py"))
FEW = "--episodes", 4, "--workers", 1, "--json"


def stored(name):
    return json.loads((V3 / name).read_text())


def keys_in(value, path=""):
    """Every path through the objects of a JSON value."""
    if isinstance(value, list):
        return {key for entry in value for key in keys_in(entry, path)}
    if not isinstance(value, dict):
        return set()
    return {found for k, v in value.items() for found in (path + k, *keys_in(v, f"{path}{k}."))}


def assert_acts_as_recorded(policy, recorded, tolerance=1e-5):
    state, actions = None, []
    for observation in recorded[:, :-3]:
        action, state = policy.predict(observation, state)
        actions.append(action)
    assert np.abs(recorded[:, -3:]).max() > 100 * tolerance
    assert np.array(actions) == pytest.approx(recorded[:, -3:], abs=tolerance)


@pytest.mark.parametrize("path", sorted(V3.glob("weights/*")), ids=lambda path: path.stem)
def test_a_weight_file_of_each_design_acts_as_it_did(path):
    policy = load_policy(path, trained_task(str(path)))
    # The cone program is solved to 1e-4, and its answer differs that much between processors.
    tolerance = 2e-3 if path.stem == "residual-mpc" else 1e-5
    assert_acts_as_recorded(policy, EXPECTED[f"weights/{path.stem}"], tolerance)


def test_a_tuning_of_the_mpc_acts_as_it_did():
    assert_acts_as_recorded(load_policy(V3 / "mpc.toml", "halo-recovery"), EXPECTED["mpc"], 5e-3)


def test_a_task_in_a_missions_own_terms_shows_what_it_did():
    env, recorded = StationKeepingEnv(V3 / "task.toml"), EXPECTED["task"]
    seen = [env.reset(seed=3)[0]]
    seen += [env.step(action)[0] for action in recorded[:-1, -3:]]
    assert np.array(seen) == pytest.approx(recorded[:, :-3], abs=1e-4)


@pytest.mark.parametrize("design", ["history", "td3", "sac", "fine-tune"])
@pytest.mark.long
def test_an_interrupted_run_resumes_to_the_network_that_it_would_have_reached(cislunar, design):
    shutil.copytree(V3 / f"interrupted-{design}", "run")
    before = load_file("run/checkpoint.safetensors")
    assert cislunar("train", "--resume", "run").status == 0
    after, prefix = load_file("run/checkpoint.safetensors"), f"resumed-{design}/"
    reached = {k.removeprefix(prefix): v for k, v in EXPECTED.items() if k.startswith(prefix)}
    moved = max(float(np.abs(before[name] - array).max()) for name, array in reached.items())
    assert moved > 1e-5
    for name, array in reached.items():
        assert after[name] == pytest.approx(array, abs=moved / 10), name


@pytest.mark.parametrize("recipe", ["recipe.toml", "interrupted-td3/recipe.toml"])
@pytest.mark.long
def test_a_recipe_still_trains(cislunar, recipe):
    assert cislunar("train", V3 / recipe, "--steps", 128, "--out", "run").status == 0
    assert Path("run/policy.safetensors").exists()


def test_a_comparison_keeps_every_key_column_and_figure(cislunar):
    now = cislunar("compare", "lqg", "ppo", "--task", "halo-ops", *FEW, "--out", "new").json
    then = stored("comparison/results.json")
    assert keys_in(then) <= keys_in(now) and then["task"].items() <= now["task"].items()
    for old, new in zip(then["policies"], now["policies"], strict=True):
        assert new["score_m_s"] == pytest.approx(old["score_m_s"], rel=1e-2)
    old_header, new_header = (
        (folder / "episodes.csv").read_text().splitlines()[0].split(",")
        for folder in (V3 / "comparison", Path("new"))
    )
    assert set(old_header) <= set(new_header)
    assert cislunar("show", V3 / "comparison", "--json").json == then


@pytest.mark.long
def test_a_leaderboard_keeps_its_task_when_another_joins(cislunar, monkeypatch):
    monkeypatch.setattr("cislunar_env.reports.results.report_figures", lambda *given: [])
    shutil.copytree(V3 / "board", "board")
    then = stored("board/leaderboard.json")["tasks"]["gateway"]
    board = cislunar(
        "leaderboard", "--task", "nrho-ops", "--no-trials", *FEW, "--out", "board"
    ).json
    assert board["tasks"]["gateway"] == then
    page = Path("board/leaderboard.md").read_text()
    assert "An earlier release flew gateway" in " ".join(page.split())
    for row in then["policies"]:
        assert f"| {row['name']} | {row['track']} | {row['score_m_s']['value']:.3f} " in page


def test_an_interrupted_comparison_continues_on_the_seed_that_it_drew(cislunar):
    shutil.copytree(V3 / "interrupted-compare", "out")
    drawn = stored("interrupted-compare/unfinished/claim.json")["notes"]["first_seed"]
    summary = cislunar("compare", "lqr", "--seed", "random", *FEW, "--out", "out").json
    assert summary["first_seed"] == drawn


@pytest.mark.long
def test_an_interrupted_tuning_continues(cislunar):
    shutil.copytree(V3 / "interrupted-tune", "out")
    assert load_policy("out/lqr.toml.unfinished/best-so-far.toml", "halo").classical
    assert (
        cislunar("tune", "--generations", 1, *FEW, "--out", "out/lqr.toml").json["task"] == "halo"
    )
    assert [path.name for path in Path("out").iterdir()] == ["lqr.toml"]


@pytest.mark.long
def test_an_ablation_keeps_every_key(cislunar, monkeypatch):
    monkeypatch.setattr("cislunar_env.studies.ablation._REMOVALS", {})
    now = cislunar("ablate", "--task", "halo", "--seeds", 1, "--steps", 1, *FEW).json
    then = stored("ablation/ablation.json")
    assert keys_in(then) <= keys_in(now)
    (old,), (new,) = then["tasks"], now["tasks"]
    assert new["floquet_lqr"]["score_m_s"] == pytest.approx(
        old["floquet_lqr"]["score_m_s"], rel=0.01
    )
    assert new["rows"][-1]["runs"][0].items() >= old["rows"][-1]["runs"][0].items()


@pytest.mark.long
def test_a_study_keeps_every_key(cislunar):
    assert cislunar("reproduce", "--study", "vega", "--workers", 1, "--out", "new").status == 0
    now = json.loads(Path("new/study.json").read_text())
    assert keys_in(stored("study/study.json")) <= keys_in(now)


@pytest.mark.skipif(shutil.which("cc") is None, reason="there is no C compiler")
@pytest.mark.parametrize("name", PROGRAM["EXPORTS"])
def test_a_c_program_works_with_todays_code_under_either_header(cislunar, name):
    policy, task, _ = PROGRAM["EXPORTS"][name]
    assert cislunar("export", policy, "--task", task, "--out", "controller.c").status == 0
    steps, then = EXPECTED[f"c/{name}/steps"], EXPECTED[f"c/{name}/answers"]
    assert then[:, 0].tolist() == [0] * (len(then) - 2) + [1, 2]
    for header_folder in (V3 / "c" / name, "."):
        now = PROGRAM["answers_in_c"](name, "controller.c", header_folder, steps)
        for columns in np.split(np.arange(9), [2, 3, 6]):  # status, duration, command and action
            largest = np.abs(then[:, columns]).max()
            assert largest > 0
            assert now[:, columns] == pytest.approx(then[:, columns], abs=1e-4 * largest)
