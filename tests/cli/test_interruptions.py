"""No command finds out too late that it cannot write, and none loses what it has finished."""

import errno
import json
import os
from pathlib import Path

import pytest

from cislunar_env._outputs import claimed_folder
from cislunar_env.cli.commands import benchmark
from cislunar_env.evaluation.ranking import entrant
from cislunar_env.evaluation.tuning import evolution as search
from cislunar_env.studies import paper

SHORT = "--set", "revolutions=1", "--no-optimum", "--workers", 1
COMPARE = "compare", "lqr", "floquet-lqr", "--episodes", 128, *SHORT, "--json"
TUNE = "tune", "--task", "gateway", "--policy", "x-axis-crossing", "--generations", 1
TUNE += "--episodes", 1, "--workers", 1, "--json"


class Counter:
    """Counts the calls of a function, and stands for Ctrl-C at one of them."""

    def __init__(self, monkeypatch, module, name, stop_at=None):
        self.calls, function = 0, getattr(module, name)

        def counted(*arguments):
            self.calls += 1
            if self.calls == stop_at:
                raise KeyboardInterrupt
            return function(*arguments)

        monkeypatch.setattr(module, name, counted)


def scores(summary):
    return [row["score_m_s"] for row in summary["policies"]]


@pytest.mark.parametrize(
    "command",
    [
        (*COMPARE, "--out", "a-file/inside"),
        (*TUNE, "--out", "a-file/inside.toml"),
        (*TUNE, "--out", "a-file"),
        ("reproduce", "--out", "a-file/inside"),
        ("train", "--out", "a-file/inside"),
        ("export", "lqr", "--out", "a-file/inside.oem"),
        ("orbit", "C1", "--write-task", "fine.toml", "--plot", "a-file/inside.png"),
    ],
)
def test_an_unusable_output_is_refused_before_any_work(cislunar, monkeypatch, command):
    Path("a-file").touch()
    flights = [Counter(monkeypatch, module, "evaluate") for module in (entrant, search)]
    assert cislunar(*command).refused("cannot write in a-file", "a file is in the way")
    assert [each.calls for each in flights] == [0, 0] and [*Path().iterdir()] == [Path("a-file")]


def test_an_output_that_another_command_holds_is_refused_at_once(cislunar):
    with claimed_folder(Path("held"), "", "another job"):
        assert cislunar(*COMPARE, "--out", "held").refused("in use by another process")


@pytest.mark.parametrize("more", [(), ("--out", "mine"), ("--seed", "random")])
@pytest.mark.long
def test_compare_continues_and_ends_as_an_unbroken_one(cislunar, monkeypatch, more):
    flights = Counter(monkeypatch, entrant, "evaluate", stop_at=4)
    stopped = cislunar(*COMPARE, *more)
    assert stopped.status == 130 and "run it again to continue" in stopped.err
    if "--out" in more:
        assert cislunar(*COMPARE, "coast", *more).refused("finished parts of another command")
    continued = cislunar(*COMPARE, *more).json
    assert flights.calls == 5
    (folder,) = (path.parent for path in Path().rglob("results.json"))
    assert {path.name for path in folder.iterdir()} == {
        "results.json",
        "episodes.csv",
        "ranking.png",
        "report.html",
    }
    assert scores(continued) == scores(cislunar(*COMPARE, "--seed", continued["first_seed"]).json)


def test_tune_keeps_its_best_so_far_and_ends_as_an_unbroken_one(cislunar, monkeypatch):
    flights = Counter(monkeypatch, search, "evaluate", stop_at=20)
    assert cislunar(*TUNE, "--out", "mine.toml").status == 130
    so_far = "mine.toml.unfinished/best-so-far.toml"
    assert cislunar("compare", so_far, "--task", "gateway", "--episodes", 1, *SHORT).status == 0
    continued, calls = cislunar(*TUNE, "--out", "mine.toml").json, flights.calls
    assert not Path(so_far).parent.exists()
    assert cislunar(*TUNE).json == continued and flights.calls - calls == calls - 1


@pytest.mark.long
def test_reproduce_continues(cislunar, monkeypatch):
    monkeypatch.setattr(paper, "FINE_STEPS", 100)
    monkeypatch.setattr(paper, "MANY_STARTS_STEPS", 50)
    cases = Counter(monkeypatch, paper, "paper_run", stop_at=9)
    command = "reproduce", "--starts", 2, "--workers", 1, "--json"
    assert cislunar(*command).status == 130
    assert len(cislunar(*command).json) == 10 and cases.calls == 11
    assert len(list(Path("runs/reproduce").glob("*.png"))) == 4


@pytest.mark.long
def test_benchmark_continues_after_its_training(cislunar, monkeypatch, tiny):
    recipe = benchmark.load_recipe(tiny).replace(task="halo")
    monkeypatch.setattr(benchmark, "load_recipe", lambda *a, **k: recipe)
    Counter(monkeypatch, entrant, "evaluate", stop_at=1)
    assert cislunar("benchmark", "--episodes", 2).status == 130
    (policy,) = Path("runs").rglob("policy.safetensors")
    weights = policy.read_bytes()
    assert cislunar("benchmark", "--episodes", 2).status == 0
    assert [*Path("runs").iterdir()] == [policy.parent] and policy.read_bytes() == weights


@pytest.mark.parametrize(
    ("command", "last_file"),
    [
        ((*COMPARE, "--out", "out"), "out/results.json"),
        (("orbit", "C1", "--write-task", "out/t.toml", "--plot", "out/t.png"), "out/t.png"),
        (("export", "--task", "gateway", "--out", "out/r.oem"), "out/r.oem"),
    ],
)
@pytest.mark.long
def test_a_full_disk_leaves_no_cut_file_and_does_not_block_the_retry(
    cislunar, monkeypatch, command, last_file
):
    def full(descriptor):
        if os.fstat(descriptor).st_size > 40_000:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patched:
        patched.setattr(os, "fsync", full)
        assert cislunar(*command).refused("cannot write", "No space left")
    assert not [*Path().rglob("*.partial")]
    for path in Path().rglob("*.json"):
        assert json.loads(path.read_text())
    assert cislunar(*command).status == 0 and Path(last_file).exists()


def test_a_damaged_claim_comes_with_a_remedy(cislunar):
    Path("out/unfinished").mkdir(parents=True)
    Path("out/unfinished/claim.json").write_text("{")
    done = cislunar("compare", "coast", "--episodes", 2, "--out", "out")
    assert done.refused("claim.json is damaged", "Delete the folder")
