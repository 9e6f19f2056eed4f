import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from cislunar_env.agents import load_policy
from cislunar_env.agents.agent import Weights
from cislunar_env.evaluation import evaluate, optimum_m_s
from cislunar_env.reports.suite_tables import as_latex
from cislunar_env.reports.tables import Table
from cislunar_env.suite import entries

SMALL = "--task", "short.toml", "--steps", 512, "--episodes", 4, "--workers", 1, "--out", "out"
RECIPE = "num_envs = 8\nrollout_steps = 16\nbatch_size = 64\nhidden = [8]\nnormalise = true\n"
OWN = """
import os, sys
import numpy as np

def damper(observation):
    return -observation[3:6] - observation[:3]

def train(run):
    print("chatter")
    if run.seed == 1:
        raise ValueError("bad luck")
    if run.seed == 2:
        os._exit(3)
    envs = run.make_vec(8)
    envs.reset()
    envs.step(np.zeros((8, 3)))
    return damper

def load(folder):
    return damper
"""


@pytest.fixture(autouse=True)
def files(cislunar, monkeypatch):
    Path("short.toml").write_text('orbit = "C1"\nrevolutions = 2.5\n')
    Path("small.toml").write_text(RECIPE)
    Path("mine.py").write_text(OWN)
    monkeypatch.syspath_prepend(Path.cwd())
    yield
    sys.modules.pop("mine", None)


def scalars(folder, tag="eval/ranking_score_m_s"):
    return EventAccumulator(f"{folder}/tensorboard").Reload().Scalars(tag)


def test_a_recipe_is_trained_within_its_budget_and_its_last_policy_is_scored(cislunar):
    results = cislunar("suite", "small.toml", *SMALL, "--steps", 600, "--seeds", 1, "--json").json
    assert results == json.loads(Path("out/suite.json").read_text())
    (algorithm,) = results["algorithms"]
    (run,) = algorithm["runs"]
    assert (algorithm["name"], algorithm["division"]) == ("small", "plain")
    assert (run["task"], run["seed"], run["steps"]) == ("short", 0, 512)

    folder = Path("out/runs/small/short/seed0")
    assert Weights.load(folder / "policy.safetensors").steps == 512
    flown = evaluate(load_policy(folder, "short.toml"), "short.toml", range(4))
    assert (run["score_m_s"], run["success_rate"]) == (
        flown.ranking_score_m_s,
        flown.is_success.mean(),
    )
    least_m_s = optimum_m_s("short.toml", range(4)).mean()
    assert algorithm["efficiency"]["value"] == pytest.approx(least_m_s / run["score_m_s"])
    assert run["efficiency"] == algorithm["efficiency"]["value"] > 0

    assert [point.step for point in scalars(folder)] == [0, 128, 256, 384, 512]
    assert [point["steps"] for point in run["curve"]] == [0, 128, 256, 384, 512]
    for name in ("floquet-lqr", "mpc"):
        assert scalars(f"out/baselines/{name}/short")[-1].step == 600
    written = {path.name for path in Path("out").glob("*.*")}
    assert written >= {"suite.md", "suite.tex", "curves.png", "curves.pdf", "profiles.png"}
    assert cislunar("verify", "out", "--episodes", 4, "--workers", 1).status == 0


@pytest.mark.long
def test_a_crash_counts_as_a_failure_and_stops_no_other_run(cislunar):
    done = cislunar("suite", "mine:train", *SMALL, "--seeds", 4, "--json")
    runs = done.json["algorithms"][0]["runs"]
    assert ["error" in run for run in runs] == [False, True, True, False]
    assert "seed 1, crashed" in done.err and "bad luck" in done.err and "status 3" in done.err
    charge_m_s = done.json["tasks"][0]["failure_charge_m_s"]
    assert {(run["score_m_s"], run["success_rate"]) for run in runs[1:3]} == {(charge_m_s, 0)}
    assert runs[0]["steps"] == 8 and runs[0]["score_m_s"] == runs[3]["score_m_s"]
    assert "chatter" in Path("out/runs/mine_train/short/seed0/output.txt").read_text()

    checking = "verify", "out", "--episodes", 8, "--workers", 1
    assert cislunar(*checking).refused("--load")
    assert cislunar(*checking, "--load", "mine:load").status == 0


@pytest.mark.long
def test_verification_catches_a_score_that_the_policy_does_not_earn(cislunar):
    assert cislunar("suite", "small.toml", *SMALL, "--seeds", 1).status == 0
    results = json.loads(Path("out/suite.json").read_text())
    assert results["algorithms"][0]["runs"][0]["score_m_s"] > 10
    results["algorithms"][0]["runs"][0]["score_m_s"] = 0.5
    Path("out/suite.json").write_text(json.dumps(results))
    done = cislunar("verify", "out", "--episodes", 64, "--workers", 1)
    assert done.status == 1 and "does not hold" in done.out


@pytest.mark.long
def test_an_interrupted_suite_ends_as_an_unbroken_one(cislunar, monkeypatch):
    command = "suite", "small.toml", *SMALL, "--seeds", 2, "--json"
    unbroken = cislunar(*command, "--out", "whole").json
    evaluation = entries.Curve.evaluation

    def interrupted(curve, episodes, steps):
        evaluation(curve, episodes, steps)
        if steps == 384 and curve._folder.name == "seed1":
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(entries.Curve, "evaluation", interrupted)
        assert cislunar(*command).status == 130
    assert cislunar(*command, "--steps", 1024).refused("another command")
    finished = Path("out/runs/small/short/seed0/outcome.json")
    written = finished.stat().st_mtime_ns
    assert cislunar(*command).json == unbroken
    assert finished.stat().st_mtime_ns == written
    policies = (Path(out, "runs/small/short/seed1/policy.safetensors") for out in ("out", "whole"))
    assert len({Weights.load(path).checksum for path in policies}) == 1


@pytest.mark.long
def test_a_cluster_gives_the_results_and_the_files_of_this_machine(cislunar):
    distributed = pytest.importorskip("distributed")
    command = "suite", "small.toml", "mine:train", *SMALL, "--seeds", 1, "--json"
    local = cislunar(*command, "--out", "local").json
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        assert cislunar(*command, "--scheduler", cluster.scheduler_address).json == local
    assert len(local["improvements"]) == 1
    assert len(scalars("out/runs/small/short/seed0")) == 5
    assert load_policy("out/runs/small/short/seed0", "short.toml")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["ppo"], ["env.shaping", "--division aided"]),
        (["gradient", "--division", "aided"], ["uses the task's model"]),
        (["ppo-imitation", "--division", "aided"], ["uses the task's model"]),
        (["small.toml", "--steps", 100], ["more than the budget"]),
        (["small.toml", "small.toml"], ["two algorithms"]),
        (["small.toml", "--division", "aidded"], ["did you mean 'aided'"]),
        (["mine:missing"], ["cannot load mine:missing"]),
        (["mine:np"], ["must be a function of (run)"]),
    ],
)
def test_a_mistake_is_refused_before_any_work(cislunar, arguments, words):
    assert cislunar("suite", *SMALL, *arguments).refused(*words)
    assert not Path("out").exists()


def test_a_users_text_stays_text_in_latex():
    table = as_latex(Table("t", ["name"], [[r"\input{x}_1 & 5%"]]))
    assert r"\textbackslash{}input\{x\}\_1 \& 5\% \\" in table


@pytest.mark.long
def test_the_single_file_ppo_learns_as_an_entry(cislunar):
    shutil.copy(Path(__file__).parents[2] / "examples/ppo.py", "ppo.py")
    options = (
        "--task",
        "halo-ops",
        "--steps",
        300_000,
        "--seeds",
        1,
        "--episodes",
        8,
        "--workers",
        1,
    )
    results = cislunar("suite", "ppo:train", "--division", "aided", *options, "--json").json
    del sys.modules["ppo"]
    (run,) = results["algorithms"][0]["runs"]
    assert run["success_rate"] >= 0.75 and run["score_m_s"] < 0.6 * run["curve"][0]["score_m_s"]
    assert np.diff([point["steps"] for point in run["curve"]]).min() > 0
