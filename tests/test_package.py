"""What a user gets: the wheel, the manual's examples and the public names."""

import importlib
import json
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest

from cislunar_env import __version__
from cislunar_env.agents import load_policy
from cislunar_env.agents.recipe import Design, Imitation, Recipe
from cislunar_env.envs import TaskConfig, load_task
from cislunar_env.evaluation import Controller, evaluate
from cislunar_env.orbits.ephemeris_spec import EphemerisSpec

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_manuals_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for code in blocks(page, "python"):
        exec(code, names := {})
        assert len(names) > 1


def test_the_manuals_controller_holds_the_orbit_and_its_task_file_loads(tmp_path):
    exec(blocks(ROOT / "docs/own-policy.md", "python")[0], names := {})
    assert evaluate(Controller(names["controller"], "halo"), "halo", range(32)).is_success.all()
    (path := tmp_path / "mine.toml").write_text(blocks(ROOT / "docs/own-orbit.md", "toml")[0])
    assert load_task(path).orbit.jacobi == pytest.approx(3.1)


def test_the_manuals_filtered_controller_holds_halo_ops_on_public_names_alone():
    code = blocks(ROOT / "docs/own-policy.md", "python")[1]
    assert not re.search(r"\._[a-z]", code) and code.count("\n") <= 32
    exec(code, names := {})
    ours, unfiltered = (
        evaluate(policy, "halo-ops", range(64))
        for policy in (names["FilteredLQR"]("halo-ops"), load_policy("tuned-lqr", "halo-ops"))
    )
    assert ours.is_success.all() and ours.delta_v_m_s.mean() < unfiltered.delta_v_m_s.mean()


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
    Path("mine.py").write_text(*blocks(ROOT / "docs/researcher.md", "python"))
    follow("researcher.md", cislunar, episodes="8 --workers 1")
    del sys.modules["mine"]
    rows = {
        row["name"]: row
        for row in json.loads(Path("board/halo/results.json").read_text())["policies"]
    }
    assert rows["mine:Learned"]["score_m_s"]["value"] < rows["lqr"]["score_m_s"]["value"]
    assert "cross-entropy method" in Path("board/leaderboard.md").read_text()


def test_the_engineers_route_ends_with_a_budget(cislunar):
    follow("engineer.md", cislunar, episodes="32 --workers 1", generations="1 --episodes 4")
    (row,) = json.loads(Path("budget/results.json").read_text())["policies"]
    assert row["success_rate"]["value"] > 0.9 and 1 < row["p99_delta_v_m_s_per_year"]["value"] < 3
    assert Path("flown.oem").read_text().count("META_START") > 5


def test_the_manuals_gradient_example_learns():
    (code,) = (c for c in blocks(ROOT / "docs/own-policy.md", "python") if "Differentiable" in c)
    exec(code, names := {})
    assert names["losses"][-1] < 0.2 * names["losses"][0]


def test_the_readmes_pictures_stay_small():
    assert (
        sum((ROOT / "docs" / name).stat().st_size for name in ("leaderboard.png", "episode.gif"))
        < 2e6
    )


def test_the_manual_lists_exactly_the_public_names_and_every_setting():
    rows = re.findall(
        r"^\| `(cislunar_env[\w.]*)` \|(.*)\|$", (ROOT / "docs/api.md").read_text(), re.MULTILINE
    )
    assert len(rows) == 9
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
            for key in model.model_fields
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
    assert f"version: {__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
