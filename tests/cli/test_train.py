import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from distributed import LocalCluster
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from cislunar_env.agents._tensors import load_tensors
from cislunar_env.agents.run import Run

LONGER = ("--steps", 20_480, "--set", "checkpoints=8")


def checkpoint(folder):
    return load_tensors(Path(folder, "checkpoint.safetensors"), "checkpoint")[0]


@contextlib.contextmanager
def once_checkpointed(folder, *arguments):
    """Start the command in a process of its own, and wait for the first checkpoint in `folder`."""
    # A process started in the background inherits an ignored Ctrl-C, so restore the usual handler.
    program = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "from cislunar_env.cli import main; main()"
    )
    command = [sys.executable, "-c", program, *map(str, arguments)]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True
    ) as process:
        try:
            deadline = time.monotonic() + 200
            while not Path(folder, "checkpoint.safetensors").exists():
                assert process.poll() is None and time.monotonic() < deadline
                time.sleep(0.02)
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.long
def test_an_interrupted_run_resumes_to_the_same_end_and_curve(cislunar, tiny, stop):
    with once_checkpointed("cut", "train", tiny, *LONGER, "--out", "cut") as process:
        process.send_signal(stop)
        said = process.communicate()[1]
    assert "Traceback" not in said and ("--resume cut" in said) == (stop == signal.SIGINT)
    assert not Run.open(Path("cut")).finished
    assert cislunar("train", "--resume", "cut", "--steps", 5).refused("drop the other settings")
    assert cislunar("train", "--resume", "cut").status == 0
    assert cislunar("train", tiny, *LONGER, "--out", "whole").status == 0
    np.testing.assert_equal(checkpoint("cut"), checkpoint("whole"))
    curve = EventAccumulator("cut/tensorboard/ppo").Reload().Scalars("eval/success_rate")
    assert [point.step for point in curve] == sorted({point.step for point in curve})
    assert len(curve) > 20 and {*range(0, 20_481, 2560)} < {point.step for point in curve}


def test_a_run_folder_holds_what_rebuilds_it_and_a_cut_checkpoint_is_refused(cislunar, tiny):
    assert cislunar("train", tiny, "--seed", 7, "--out", "first").status == 0
    facts = json.loads(Path("first/run.json").read_text())
    assert (facts["format_version"], facts["seed"], facts["task"]["z_th_km"]) == (3, 7, 100)
    assert {"torch", "stable-baselines3", "cislunar-env"} <= set(facts["versions"])
    assert cislunar("train", "first/recipe.toml", "--seed", 7, "--out", "again").status == 0
    np.testing.assert_equal(checkpoint("first"), checkpoint("again"))
    os.truncate("first/checkpoint.safetensors", 5000)
    assert cislunar("train", "--resume", "first").refused("truncated")
    assert Path("first/checkpoint.safetensors").stat().st_size == 5000


@pytest.mark.long
def test_seeds_train_alike_locally_and_on_a_cluster_that_loses_a_worker(cislunar, tiny):
    train = ("train", tiny, *LONGER, "--seeds", 2, "--residual-on", "floquet-lqr")
    assert cislunar(*train, "--workers", 2, "--out", "local").status == 0
    compare = ("compare", "local", "mpc", "--episodes", 8, "--no-optimum", "--json")
    (recipe,) = cislunar(*compare, "--workers", 1, "--out", "here").json["recipes"]
    assert (recipe["training_seeds"], recipe["method"]) == ([0, 1], "PPO residual on floquet-lqr")

    Path("elsewhere").mkdir()
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, cluster.get_client() as client:
        client.run(os.chdir, str(Path("elsewhere").absolute()))  # relative paths lead nowhere there
        remote = ("--scheduler", cluster.scheduler_address)
        with once_checkpointed("remote/seed0", *train, *remote, "--out", "remote") as process:
            while not (busy := [worker for worker, tasks in client.processing().items() if tasks]):
                assert process.poll() is None
            os.kill(client.run(os.getpid)[busy[0]], signal.SIGKILL)
            assert not Run.open(Path("remote/seed0")).finished
            assert process.wait(200) == 0
        assert cislunar(*compare, *remote, "--out", "there").status == 0
        Path("brief.toml").write_text('orbit = "C1"\nrevolutions = 0.25\nstart_deviation = 1e-4\n')
        tune = "tune", "--task", "brief.toml", "--generations", 1, "--episodes", 1, "--json"
        assert cislunar(*tune, *remote).json == cislunar(*tune, "--workers", 1).json
    for seed in ("seed0", "seed1"):
        np.testing.assert_equal(checkpoint(f"remote/{seed}"), checkpoint(f"local/{seed}"))
    assert (
        len(EventAccumulator("remote/seed0/tensorboard/ppo").Reload().Scalars("eval/success_rate"))
        == 25
    )
    assert Path("there/episodes.csv").read_bytes() == Path("here/episodes.csv").read_bytes()
    assert not list(Path("elsewhere").iterdir())


@pytest.mark.long
def test_a_tuning_is_saved_and_enters_a_comparison(cislunar, tiny):
    tuning = cislunar(
        "tune",
        "--task",
        "short.toml",
        "--generations",
        2,
        "--episodes",
        8,
        "--workers",
        1,
        "--out",
        "mine.toml",
        "--json",
    ).json
    given = "--task", "short.toml", "--workers", 1, "--no-optimum", "--json"
    summary = cislunar("compare", "mine.toml", "floquet-lqr", *given).json
    assert summary["policies"][0]["delta_v_m_s"]["value"] == pytest.approx(
        tuning["tuning_delta_v_m_s"], rel=0.2
    )
    assert summary["policies"][0]["score_m_s"]["value"] == pytest.approx(
        tuning["tuning_score_m_s"], rel=0.2
    )
    (pair,) = summary["pairs"]
    assert pair["first"] == "mine.toml" and pair["fuel_m_s"]["high"] < 0


def test_seeds_that_were_killed_before_their_folders_are_resumed_too(cislunar, tiny, monkeypatch):
    create = Run.create

    def killed_at_the_second(run, *given):
        if run.seed == 1:
            shutil.copytree("runs", "killed")  # as a kill would leave it, with no cleaning up
            raise KeyboardInterrupt
        create(run, *given)

    with monkeypatch.context() as patch:
        patch.setattr(Run, "create", killed_at_the_second)
        cislunar("train", tiny, "--seeds", 3, "--steps", 256, "--workers", 1, "--out", "runs")
    assert cislunar("train", "--resume", "killed", "--workers", 1).status == 0
    trained = sorted(path.parent.name for path in Path("killed").glob("*/policy.safetensors"))
    assert trained == ["seed0", "seed1", "seed2"]


def test_a_damaged_checkpoint_comes_with_a_remedy_that_works(cislunar, tiny):
    assert cislunar("train", tiny, "--steps", 256, "--out", "run").status == 0
    (checkpoint := Path("run/checkpoint.safetensors")).write_bytes(b"cut short")
    assert cislunar("train", "--resume", "run").refused("damaged", "delete it")
    checkpoint.unlink()
    assert cislunar("train", "--resume", "run").status == 0
