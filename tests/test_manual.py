"""The manual: each example does what its page says, and its lists and links are whole."""

import functools
import importlib
import json
import re
import runpy
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest

from cislunar_env.agents import load_policy
from cislunar_env.agents.recipe import Design, Imitation, Recipe
from cislunar_env.baselines.tuning import CrossingTuning
from cislunar_env.dynamics import iso_date
from cislunar_env.envs import TaskConfig, load_task
from cislunar_env.evaluation import Controller, as_policy, evaluate
from cislunar_env.orbits.ephemeris_spec import EphemerisSpec

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
CHECKED = []  # each Python example that has a test


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def source(page, word):
    """The page's one Python example that holds this word."""
    (code,) = (code for code in blocks(ROOT / page, "python") if word in code)
    CHECKED.append(code)
    return code


def example(page, word):
    """Run that example in an empty folder, and give the test the names that it defines."""
    code = source(page, word)

    def decorate(check):
        @functools.wraps(check, assigned=("__name__",))
        def test(tmp_path, monkeypatch):
            monkeypatch.chdir(tmp_path)
            exec(code, names := {})
            check(names)

        del test.__wrapped__
        return test

    return decorate


@example("README.md", "gymnasium.make")
def test_the_first_example_is_rewarded_with_minus_its_fuel(names):
    assert names["observation"] in names["env"].observation_space
    assert names["reward"] == -names["info"]["delta_v_m_s"] and not names["terminated"]


@example("docs/api.md", "find_orbit")
def test_the_api_example_finds_an_orbit_that_closes(names):
    orbit = names["orbit"]
    end = names["propagate"](orbit.system, orbit.state, orbit.period)
    assert end == pytest.approx(orbit.state, abs=1e-9)


@example("docs/baselines.md", "FloquetLQR")
def test_the_lqr_example_is_stable(names):
    assert np.abs(names["policy"].solution.closed_loop_multipliers).max() < 1


@example("docs/baselines.md", "SafetyWrapper")
def test_the_safety_example_holds_the_orbit_with_no_policy(names):
    assert evaluate(names["guarded"], "halo-ops", range(4)).is_success.all()
    env = names["env"]
    env.reset(seed=0)
    steps = [env.step(np.zeros(3)) for _ in range(256)]
    assert steps[-1][4]["interventions"] > 0


@example("docs/models.md", "Ephemeris")
def test_the_ephemeris_example_flies_past_the_moon_and_back(names):
    later = names["epoch"] + 4 * 86400
    back = names["model"].propagate(names["end"], later, -4 * 86400, solar_pressure_m_s2=6e-8)
    assert back == pytest.approx(names["start"], abs=1e-3)
    assert iso_date(later).startswith("2027-01-11T15:30:5")


@example("docs/tasks.md", "load_task")
def test_the_settings_example_gives_one_task_in_two_ways(names):
    assert names["flat"].config == names["grouped"].config != load_task("halo-ops").config


@example("docs/own-policy.md", "def controller")
def test_the_controller_example_holds_the_orbit(names):
    assert evaluate(Controller(names["controller"], "halo"), "halo", range(32)).is_success.all()


@example("docs/own-policy.md", "class FreeMotionLQR")
def test_the_law_example_beats_the_tuned_lqr(names):
    ours, unfiltered = (
        evaluate(policy, "halo-ops", range(64))
        for policy in (names["policy"], load_policy("tuned-lqr", "halo-ops"))
    )
    assert ours.is_success.all() and ours.delta_v_m_s.mean() < unfiltered.delta_v_m_s.mean()


@example("docs/own-policy.md", "DifferentiableEnv")
def test_the_gradient_example_learns(names):
    assert names["losses"][-1] < 0.2 * names["losses"][0]


@example("docs/own-policy.md", "seeds=range(100)")
def test_the_evaluation_example_scores_more_than_its_fuel(names):
    episodes = names["episodes"]
    assert episodes.is_success.sum() == 100 and (episodes.score_m_s > episodes.delta_v_m_s).all()


@example("docs/own-policy.md", "make_vec")
def test_the_vector_example_has_its_training_aids_on(names):
    assert names["observations"].shape == (4096, 21)
    assert names["envs"].step(np.zeros((4096, 3)))[1].any(), "only shaping rewards a coast"


@example("docs/own-policy.md", "learn(8192)")
def test_the_stable_baselines3_example_trains_a_model_that_flies(names):
    assert names["model"].num_timesteps == 8192
    assert np.isfinite(evaluate(names["model"], "halo", range(2)).score_m_s).all()


@example("docs/own-policy.md", "MirrorSymmetry")
def test_the_helped_model_example_flies_behind_its_wrappers_in_its_track(names):
    policy = as_policy(names["model"], "halo-ops")
    assert policy.method.endswith("behind KalmanObservation and MirrorSymmetry")
    assert policy.track == "estimate"
    assert np.isfinite(evaluate(policy, "halo-ops", range(2)).score_m_s).all()


@example("docs/own-policy.md", "VecFrameStack")
def test_the_wrapped_model_example_flies_behind_both_wrappers(names):
    policy = as_policy(names["model"], "halo")
    assert policy.method.endswith("behind VecFrameStack and VecNormalize")
    assert np.isfinite(evaluate(policy, "halo", range(2)).score_m_s).all()


def test_the_task_file_example_loads(tmp_path):
    (path := tmp_path / "mine.toml").write_text(blocks(ROOT / "docs/own-orbit.md", "toml")[0])
    assert load_task(path).orbit.jacobi == pytest.approx(3.1)


RESEARCHERS_FILE = source("docs/researcher.md", "class Learned")


def test_every_python_example_has_a_test():
    assert [code for page in PAGES for code in blocks(page, "python") if code not in CHECKED] == []


def follow(route, cislunar, **smaller):
    """Run a page's commands, with fewer episodes and generations."""
    for line in "".join(blocks(ROOT / "docs" / route, "sh")).splitlines():
        for option, value in smaller.items():
            line = re.sub(rf"--{option} \d+", f"--{option} {value}", line)
        program, *arguments = shlex.split(line)
        if program == "python":
            runpy.run_path(*arguments, run_name="__main__")
        else:
            assert (outcome := cislunar(*arguments)).status == 0, outcome.err


def test_the_researchers_route_ends_on_the_leaderboard(cislunar, monkeypatch):
    monkeypatch.delitem(sys.modules, "mine", raising=False)
    monkeypatch.syspath_prepend(Path.cwd())
    Path("mine.py").write_text(RESEARCHERS_FILE)
    follow("researcher.md", cislunar, episodes="8 --workers 1")
    del sys.modules["mine"]
    rows = {
        row["name"]: row
        for row in json.loads(Path("board/halo/results.json").read_text())["policies"]
    }
    assert rows["mine:Learned"]["score_m_s"]["value"] < rows["lqr"]["score_m_s"]["value"]
    assert "cross-entropy method" in Path("board/leaderboard.md").read_text()


def test_the_engineers_route_ends_with_a_budget(cislunar, monkeypatch):
    untuned = CrossingTuning(kalman_filter=True)  # for the reference policy, which is slow to tune
    monkeypatch.setattr("cislunar_env.baselines.by_name._brief_tuning", lambda *given: untuned)
    follow(
        "engineer.md", cislunar, episodes="32 --workers 1", generations="1 --episodes 2 --workers 1"
    )
    (row,) = json.loads(Path("budget/results.json").read_text())["policies"]
    assert row["success_rate"]["value"] > 0.9 and 0.3 < row["p99_delta_v_m_s_per_year"]["value"] < 3
    expected_kg = 25 * row["delta_v_m_s"]["value"] / (200 * 9.80665)
    assert row["propellant_kg"]["value"] == pytest.approx(expected_kg, rel=1e-3)
    assert Path("flown.oem").read_text().count("META_START") > 5
    assert "burn_m_s" in Path("controller.h").read_text()


def test_the_readmes_pictures_stay_small():
    assert (
        sum((ROOT / "docs" / name).stat().st_size for name in ("leaderboard.png", "episode.gif"))
        < 2e6
    )


def test_the_manual_lists_exactly_the_public_names_and_every_setting():
    rows = re.findall(
        r"^\| `(cislunar_env[\w.]*)` \|(.*)\|$", (ROOT / "docs/api.md").read_text(), re.MULTILINE
    )
    assert len(rows) == 10
    for module, names in rows:
        listed = set(re.findall(r"`(\w+)`", names)) - {"ValueError"}
        assert listed == set(importlib.import_module(module).__all__)
    for page, models in (
        ("tasks", [TaskConfig, EphemerisSpec]),
        ("training", [Recipe, Design, Imitation]),
    ):
        text = (ROOT / f"docs/{page}.md").read_text(encoding="utf-8")
        assert [
            key
            for model in models
            for key in {*model.model_fields, *getattr(model, "flat_keys", list)()}
            if not re.search(rf"[`.\[]{key}[`\]]", text)
        ] == []


def test_the_manuals_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(
            r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
        ):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name}: {target}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [
                    re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles
                ]
