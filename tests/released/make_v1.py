"""Makes the folder v1/. It runs only at commit 42548da, whose private names it uses.

git worktree add ../release 42548da && PYTHONPATH=../release python -P tests/released/make_v1.py
"""

import contextlib
import json
import os
import shutil
from pathlib import Path

import gymnasium
import numpy as np

from cislunar_env.agents import _trainer, load_policy
from cislunar_env.agents._recipe import load_recipe
from cislunar_env.agents._run import Run
from cislunar_env.cli import main
from cislunar_env.envs import StationKeepingEnv, load_task

RECIPE = """format_version = 1
task = "task.toml"
total_steps = 384
checkpoints = 3
num_envs = 4
rollout_steps = 16
batch_size = 32
epochs = 2
hidden = [4]
validation_episodes = 4
buffer_size = 200
learning_starts = 100

[env]
wide_starts = 0.9
shaping = 1.0
"""
OPS = {"task": "halo-ops"}
DESIGNS = {
    "ppo": {},
    "sac": {"algorithm": "sac"},
    "td3": {"algorithm": "td3"},
    "imitation": {"imitation": {"teacher": "lqr", "episodes": 4, "updates": 20}},
    "filter": {"task": "nrho-ops", "design": {"kalman_filter": True}},
    "steering": {"task": "halo", "design": {"steering": True}},
    "steering-filter": OPS
    | {"design": {"steering": True, "steering_slack": 1.0, "kalman_filter": True}},
    "residual-floquet-lqr": {"design": {"residual_on": "floquet-lqr"}},
    "residual-tuned-lqr": OPS | {"design": {"residual_on": "tuned-lqr"}},
    "residual-tuned-on-the-spot": {"design": {"residual_on": "tuned-lqr"}},
    "residual-mpc": OPS | {"design": {"residual_on": "mpc"}},
}
INTERRUPTED = ("steering-filter", "sac")
STEPS = 24
START = {"phase": 0.25, "deviation": [2.5e-4, 1e-4, -1e-4, 5e-5, 0, 1e-4]}


def command(*arguments):
    with contextlib.suppress(SystemExit):
        main([str(argument) for argument in arguments])


def new_run(folder, design):
    recipe = load_recipe("recipe.toml", **DESIGNS[design])
    run = Run(Path(folder), load_task(recipe.task, revolutions=3).config, recipe, 0)
    run.create()
    return run


def decisions(name, task):
    """What a policy saw and did at the start of an episode."""
    env, state, seen, done = StationKeepingEnv(task), None, [], []
    policy, observation = load_policy(name, env), env.reset(seed=3, options=START)[0]
    for _ in range(STEPS):
        action, state = policy.predict(observation, state)
        seen.append(observation)
        done.append(action)
        observation, _, terminated, _, _ = env.step(action)
        if terminated:
            break
    return np.hstack([seen, done])


def flight(name):
    env = gymnasium.make(f"cislunar/{name}-v0")
    # The operational tasks have no restart gate, so their own start lets the thruster fire.
    env.reset(seed=7, options=None if name.endswith("Ops") else START | {"phase": 0.0})
    rows = []
    for step in range(8):
        observation, reward, *_, info = env.step(0.3 * np.sin(step + np.arange(3)))
        rows.append([*observation, reward, *info["state"], info["time"], info["delta_v_m_s"]])
    starts = [env.reset(seed=seed)[0] for seed in range(4)]
    return {f"{name}/flight": np.array(rows), f"{name}/starts": np.array(starts)}


def make():
    command("orbit", "--family", "L1-halo-north", "--jacobi", 3.1, "--write-task", "written.toml")
    text = Path("written.toml").read_text().replace("revolutions = 10.0", "revolutions = 3.0")
    Path("task.toml").write_text(text)
    Path("written.toml").unlink()
    Path("recipe.toml").write_text(RECIPE)
    command(
        "tune", "--task", "task.toml", "--generations", 1, "--episodes", 4, "--out", "tuning.toml"
    )
    expected = {"tuning": decisions("tuning.toml", "task.toml")}
    Path("weights").mkdir()
    for design in DESIGNS:
        _trainer.advance(run := new_run("scratch", design))
        path = shutil.copy("scratch/policy.safetensors", f"weights/{design}.safetensors")
        expected[f"weights/{design}"] = decisions(path, run.task)
        if design in INTERRUPTED:
            _trainer.advance(new_run(f"interrupted-{design}", design), 2)
            arrays = _trainer.load_tensors(run.checkpoint, "checkpoint")[0]
            expected |= {f"resumed-{design}/{k}": v for k, v in arrays.items() if "policy/" in k}
        shutil.rmtree("scratch")
    command("train", "recipe.toml", "--out", "finished")
    expected["finished"] = decisions("finished", "task.toml")
    names = ("floquet-lqr", "coast", "finished")
    command("compare", *names, "--episodes", 4, "--workers", 1, "--out", "comparison")
    command("reproduce", "--starts", 2, "--out", "scratch")
    Path("tables.json").write_text(json.dumps(json.loads(Path("scratch/tables.json").read_text())))
    for name in ("Halo", "HaloElliptic", "HaloOps", "NrhoOps"):
        expected |= flight(name)
    np.savez_compressed("expected.npz", **expected)
    # Pictures are large, and logs carry the name of the machine.
    for folder in ("scratch", *Path().glob("*/tensorboard")):
        shutil.rmtree(folder)
    for path in (Path("comparison/report.html"), *Path().glob("*/.lock")):
        path.unlink()


if __name__ == "__main__":
    (folder := Path(__file__).with_name("v1")).mkdir()
    os.chdir(folder)
    make()
