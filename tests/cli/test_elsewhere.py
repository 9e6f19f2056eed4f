"""Other people's files, consoles, clones and clusters."""

import os
import re
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import gymnasium
import pytest
from distributed import LocalCluster
from stable_baselines3 import PPO

import cislunar_env
from cislunar_env import InputError, _files
from cislunar_env.agents.run import Run

QUICK = ("--episodes", 2, "--no-optimum", "--set", "revolutions=1")
LOCAL = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}


def test_a_stable_baselines3_file_is_never_unpickled_and_the_advice_works(cislunar):
    PPO("MlpPolicy", gymnasium.make("cislunar/Halo-v0"), device="cpu").save("model.zip")
    assert cislunar("compare", "model").refused("Stable-Baselines3", "module:callable")
    advice = re.search("`(.*)`", cislunar("compare", "model.zip").err)[1]
    Path("own_sb3.py").write_text(advice)
    assert cislunar("compare", "own_sb3:model", *QUICK, "--workers", 1, "--json").json["policies"]


@pytest.mark.parametrize("workers", [1, 2])
def test_an_eoferror_in_a_users_policy_is_no_silent_interrupt(cislunar, workers):
    Path(f"early{workers}.py").write_text("def act(craft):\n    raise EOFError('ran out')\n")
    outcome = cislunar("compare", f"early{workers}:act", *QUICK, "--workers", workers)
    assert outcome.refused("EOFError: ran out", "in act(), line 2")


@pytest.mark.long
def test_a_console_without_the_micro_sign_gets_the_tables(tmp_path):
    command = [
        sys.executable,
        "-m",
        "cislunar_env",
        "compare",
        "lqr",
        *map(str, QUICK),
        "--workers=1",
        "--details",
    ]
    variables = os.environ | {"PYTHONIOENCODING": "cp936"}
    assert b"peak um/s2" in subprocess.check_output(command, env=variables, cwd=tmp_path)


def test_a_clone_without_symlinks_imports_from_its_root(tmp_path):
    package, junk = Path(cislunar_env.__file__).parent, shutil.ignore_patterns("__pycache__")
    shutil.copytree(package, copy := tmp_path / "cislunar_env", ignore=junk)
    for name in ("agents", "baselines", "configs"):
        shutil.rmtree(copy / name, ignore_errors=True)
        (copy / name).write_text(f"../{name}")
        shutil.copytree(Path(__file__).parents[2] / name, tmp_path / name, ignore=junk)
    program = "import cislunar_env.agents as agents; print(agents.__file__)"
    found = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert Path(found.strip()) == tmp_path / "agents/__init__.py"


@pytest.mark.parametrize("refusals", [3, 1000])
def test_a_file_that_a_reader_holds_is_replaced_later_or_left_whole(
    tmp_path, monkeypatch, refusals
):
    """As Windows behaves."""
    (path := tmp_path / "checkpoint").write_text("old")
    replace, tries = Path.replace, []

    def held(source, target):
        tries.append(source)
        if len(tries) <= refusals:
            raise PermissionError(13, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", held)
    monkeypatch.setattr(_files.time, "sleep", lambda seconds: None)
    if refusals == 3:
        _files.write_atomically(path, "new")
    else:
        with pytest.raises(InputError, match="close the program"):
            _files.write_atomically(path, "new")
    assert [p.read_text() for p in tmp_path.iterdir()] == ["new" if refusals == 3 else "old"]


def one_line(outcome, *words):
    lines = [line for line in outcome.err.splitlines() if line.startswith("error: ")]
    return outcome.status == 1 and len(lines) == 1 and all(word in lines[0] for word in words)


@pytest.mark.long
def test_a_cluster_with_no_workers_or_a_lost_scheduler_leaves_the_run_resumable(
    cislunar, tiny, monkeypatch
):
    with LocalCluster(n_workers=0, **LOCAL) as cluster:
        remote = ("--scheduler", cluster.scheduler_address)
        monkeypatch.setenv("CISLUNAR_WORKER_WAIT_S", "0.5")
        assert one_line(
            cislunar("train", tiny, *remote, "--out", "run"), "no workers", "--resume run"
        )

        def close_once_asked():
            while not cluster.scheduler.tasks:
                threading.Event().wait(0.05)
            cluster.close()

        while cluster.scheduler.tasks:
            threading.Event().wait(0.05)
        monkeypatch.setenv("CISLUNAR_WORKER_WAIT_S", "200")
        (closer := threading.Thread(target=close_once_asked, daemon=True)).start()
        assert one_line(
            cislunar("train", "--resume", "run", *remote), "lost the Dask", "--resume run"
        )
        closer.join()
    assert cislunar("train", "--resume", "run").status == 0 and Run.open(Path("run")).finished


@pytest.mark.long
def test_a_job_that_kills_its_workers_gets_one_line(cislunar):
    Path("fatal.py").write_text("import os\ndef act(craft):\n    os._exit(1)\n")
    with LocalCluster(n_workers=1, scheduler_kwargs={"allowed_failures": 0}, **LOCAL) as cluster:
        outcome = cislunar("compare", "fatal:act", *QUICK, "--scheduler", cluster.scheduler_address)
    assert one_line(outcome, "killed one Dask worker after another")
