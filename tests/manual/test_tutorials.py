"""Each tutorial's notebook runs from top to bottom, on fewer episodes, and gives what it says."""

import json
import sys
from pathlib import Path

import nbformat
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from cislunar_env.envs import load_task

from .pages import ROOT, shell_arguments


@pytest.fixture
def follow(cislunar, monkeypatch):
    """Runs a notebook's cells in this process. `smaller` has more options for each command."""
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setenv("MPLBACKEND", "agg")

    def shell(line, smaller):
        command, *arguments = shell_arguments(line)
        outcome = cislunar(command, *arguments, *smaller.get(command, "").split())
        assert outcome.status == 0, outcome.err

    def run(name, **smaller):
        names = {}
        cells = nbformat.read(ROOT / f"docs/tutorials/{name}.ipynb", 4).cells
        for source in (cell.source for cell in cells if cell.cell_type == "code"):
            first_line, _, rest = source.partition("\n")
            if first_line.startswith("%%writefile "):
                Path(first_line.split()[1]).write_text(rest, encoding="utf-8")
            elif first_line.startswith("!cislunar "):
                for line in source.splitlines()[::2]:  # each is followed by a check of its status
                    shell(line, smaller)
            else:
                exec(source, names)
        return names

    yield run
    for module in Path.cwd().glob("*.py"):
        sys.modules.pop(module.stem, None)


def results(folder):
    policies = json.loads(Path(folder, "results.json").read_text())["policies"]
    return {row["name"]: row for row in policies}


def test_the_first_agent_is_trained_ranked_and_logged(follow):
    names = follow(
        "first-agent",
        train="--steps 16384 --set checkpoints=2 --set validation_episodes=4",
        compare="--episodes 4 --workers 1",
    )
    assert names["steps"] < 640
    assert set(results("runs/first-comparison")) == {"runs/first", "floquet-lqr", "tuned-lqr"}
    curves = list(Path("runs/first").rglob("events.*"))
    assert len(curves) > 2, "the agent's and the baselines'"
    for curve in curves:
        assert (
            "eval/ranking_score_m_s"
            in EventAccumulator(str(curve.parent)).Reload().Tags()["scalars"]
        )


@pytest.mark.long
def test_both_own_controllers_hold_the_orbit_and_the_filter_pays(follow):
    names = follow("own-controller", compare="--episodes 8 --workers 1 --no-optimum")
    assert names["info"]["is_success"] and Path("episode.png").exists()
    assert results("runs/simple")["simple:controller"]["success_rate"]["value"] == 1
    assert list(results("runs/filtered")) == ["pretrained", "lqg", "filtered:policy", "tuned-lqr"]


@pytest.mark.long
def test_a_trajectory_file_becomes_a_budget_and_flight_code(follow):
    names = follow("mission-budget", budget="--episodes 16 --workers 1")
    assert (
        load_task("mine.toml").config.three_sigma == load_task("capstone-like").config.three_sigma
    )
    row = names["budget"]
    assert row["success_rate"]["value"] > 0.9 and 0.3 < row["p99_delta_v_m_s_per_year"]["value"] < 3
    expected_kg = 25 * row["delta_v_m_s"]["value"] / (200 * 9.80665)
    assert row["propellant_kg"]["value"] == pytest.approx(expected_kg, rel=1e-3)
    better, worse = (trade["delta_v_m_s"]["value"] for trade in row["trades"])
    assert better < worse and row["eclipses"]
    assert Path("plan.csv").read_text().count("\n") > 5
    assert Path("flown.oem").read_text().count("META_START") > 5
    assert "burn_m_s" in Path("controller.h").read_text()


def test_the_tutorials_learner_is_the_example_file():
    learner = (ROOT / "examples/ppo.py").read_text(encoding="utf-8")
    assert learner in (ROOT / "docs/tutorials/own-learner.md").read_text(encoding="utf-8")


@pytest.mark.long
def test_two_learners_of_one_file_become_a_papers_figure(follow):
    names = follow(
        "own-learner",
        suite="--steps 2048 --seeds 1 --workers 1",
        verify="--episodes 16 --workers 1",
    )
    assert names["shared_starts"](1, 2) == 63
    assert names["shared_starts"](*map(names["training_seeds"], (1, 2))) == 0
    assert "unshaped:train" in Path("runs/shaping/suite.tex").read_text()
    assert Path("runs/shaping/curves.pdf").read_bytes().startswith(b"%PDF")
