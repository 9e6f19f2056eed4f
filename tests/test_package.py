"""What a user installs: the wheel."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest

from cislunar_env import __version__

ROOT = Path(__file__).parent.parent


@pytest.mark.long
def test_the_wheel_is_complete_and_runs_outside_the_checkout(tmp_path):
    source, home = tmp_path / "source", tmp_path / "venv"
    junk = shutil.ignore_patterns(".*", "runs", "build", "dist", "*.egg-info", "__pycache__")
    shutil.copytree(ROOT, source, symlinks=True, ignore=junk)
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation", "-o", tmp_path, source],
        check=True,
        capture_output=True,
    )
    (wheel,) = tmp_path.glob("*.whl")
    wanted = {
        f"cislunar_env/{path.relative_to(source).as_posix().removeprefix('cislunar_env/')}"
        for folder in ("cislunar_env", "agents", "baselines", "configs")
        for path in (source / folder).rglob("*.*")
    }
    packed = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name}
    assert packed == wanted and "cislunar_env/py.typed" in packed
    shutil.rmtree(source)

    # It borrows this environment's dependencies, but not its link to the checkout.
    venv.create(home)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": home}))
    subprocess.run(
        [
            sys.executable,
            "-m",
            "pip",
            "--python",
            home / "bin/python",
            "install",
            "--no-deps",
            "--no-index",
            wheel,
        ],
        check=True,
        capture_output=True,
    )
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))

    def run(*command):
        variables = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
        return subprocess.check_output(
            [home / "bin" / command[0], *command[1:]], cwd=tmp_path, env=variables, text=True
        )

    assert run("python", "-c", "import cislunar_env.agents as a; print(a.__file__)").startswith(
        str(packages)
    )
    assert run("cislunar", "--version").strip() == f"cislunar-env {__version__}"
    assert "pretrained" in run("cislunar", "compare", "--episodes", "4", "--workers", "1")
    assert "x-axis-crossing" in run(
        "cislunar", "compare", "--task", "gateway", "--episodes", "2", "--workers", "1"
    )
    printed = run("cislunar", "benchmark", "--steps", "30000", "--episodes", "4")
    assert (
        "PPO from scratch" in printed
        and "tensorboard --logdir runs/benchmark-halo-ppo-seed0" in printed
    )
    assert len(printed.splitlines()) <= 20 and max(map(len, printed.splitlines())) <= 100
    assert f"version: {__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
