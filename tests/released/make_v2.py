"""Makes the folder v2/. It runs only at commit 2ae4642, whose private names it uses.

git worktree add ../release 2ae4642 && PYTHONPATH=../release python tests/released/make_v2.py
"""

import contextlib
import json
import os
import shutil
from pathlib import Path

import numpy as np
from program_v2 import PARTS, decisions
from surface import surface

from cislunar_env.agents import load_policy, trainer
from cislunar_env.agents.recipe import load_recipe
from cislunar_env.agents.run import Run
from cislunar_env.cli import main
from cislunar_env.envs import load_task

RECIPE = """format_version = 2
task = "task.toml"
total_steps = 384
checkpoints = 3
num_envs = 4
rollout_steps = 16
batch_size = 32
epochs = 2
hidden = [4]
validation_episodes = 4

[env]
wide_starts = 0.9
shaping = 1.0
"""
FILTER = {"kalman_filter": True}
GRADIENT = {"algorithm": "gradient", "hidden": [2], "env": {"wide_starts": 0.0}}
DESIGNS = {
    "mirror-safety": {
        "task": "halo-faults",
        "design": FILTER | {"mirror": True, "safety_filter": True},
    },
    "steering-mirror": {"task": "halo-ops", "design": FILTER | {"steering": True, "mirror": True}},
    "residual-lqg": {"task": "halo-ops", "design": FILTER | {"residual_on": "lqg"}},
    "residual-mpc": {"task": "halo-ops", "design": {"residual_on": "mpc"}},
    "residual-crossing": {"task": "gateway", "design": {"residual_on": "x-axis-crossing"}},
    "gradient": GRADIENT | {"task": "halo-ops", "design": FILTER},
    "gradient-unaided": GRADIENT | {"task": "halo", "design": {"computed_burn": False}},
}
INTERRUPTED = ("mirror-safety", "residual-lqg", "gradient")
TUNINGS = {"lqg": "halo-ops", "x-axis-crossing": "gateway"}


def command(*arguments):
    with contextlib.suppress(SystemExit):
        main([str(argument) for argument in arguments])


def new_run(folder, design):
    recipe = load_recipe("recipe.toml", **DESIGNS[design])
    run = Run(Path(folder), load_task(recipe.task, revolutions=3).config, recipe, 0)
    run.create()
    return run


def make_runs():
    expected = {}
    Path("weights").mkdir()
    for design in DESIGNS:
        trainer.advance(run := new_run("scratch", design))
        path = shutil.copy("scratch/policy.safetensors", f"weights/{design}.safetensors")
        expected[f"weights/{design}"] = decisions(load_policy(path, run.task), run.task)[0]
        if design in INTERRUPTED:
            trainer.advance(new_run(f"interrupted-{design}", design), 2)
            for name, array in trainer.load_tensors(run.checkpoint, "checkpoint")[0].items():
                if name.startswith(("policy/", "network/")):
                    expected[f"resumed-{design}/{name}"] = array
        shutil.rmtree("scratch")
    return expected


def make():
    Path("surface.json").write_text(json.dumps(surface()))
    command("orbit", "NRHO", "--epoch", "2027-03-01", "--days", 14, "--write-task", "task.toml")
    Path("recipe.toml").write_text(RECIPE)
    expected = make_runs()
    for policy, task in TUNINGS.items():
        brief = "--generations", 1, "--episodes", 2
        command("tune", "--task", task, "--policy", policy, *brief, "--out", f"{policy}.toml")
        expected[policy] = decisions(load_policy(f"{policy}.toml", task), task)[0]
    expected["task"] = decisions(load_policy("floquet-lqr", "task.toml"), "task.toml")[0]
    few = "--episodes", 4, "--workers", 1
    command("compare", "lqg", "pretrained", "--task", "halo-ops", *few, "--out", "comparison")
    command("leaderboard", "--task", "gateway", "--no-trials", *few, "--out", "board")
    for part, program in PARTS.items():
        expected |= {f"{part}/{name}": np.array(value) for name, value in program().items()}
    np.savez_compressed("expected.npz", **expected)
    # Pictures are large, and logs carry the name of the machine.
    for folder in ("board/gateway", *Path().glob("*/tensorboard")):
        shutil.rmtree(folder)
    for pattern in ("*/*.html", "*/.lock", "*/*.png", "*/*.gif", "*/*.md"):
        for path in Path().glob(pattern):
            path.unlink()


if __name__ == "__main__":
    (folder := Path(__file__).with_name("v2")).mkdir()
    os.chdir(folder)
    make()
