"""Makes the folder v3/. It runs only at commit d537ca5, whose private names it uses.

git worktree add ../release d537ca5 && PYTHONPATH=../release python tests/released/make_v3.py
"""

import contextlib
import json
import os
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
from program_v3 import EXPORTS, PARTS, answers_in_c, decisions
from surface import surface

from cislunar_env.agents import load_policy, trainer
from cislunar_env.agents.fine_tuning import with_start
from cislunar_env.agents.recipe import load_recipe
from cislunar_env.agents.run import START_FILE, Run
from cislunar_env.cli import main
from cislunar_env.dynamics.ephemeris import STATE_UNITS_KM, UNIT_S
from cislunar_env.envs import load_task

RECIPE = """format_version = 3
task = "halo-ops"
total_steps = 384
checkpoints = 3
num_envs = 4
rollout_steps = 16
batch_size = 32
epochs = 2
buffer_size = 400
learning_starts = 64
hidden = [4]
validation_episodes = 4
horizon_revolutions = "auto"

[env]
wide_starts = 0.9
shaping = 1.0
"""
GRADIENT = {"algorithm": "gradient", "hidden": [2], "env": {"wide_starts": 0.0}}
DESIGNS = {
    "history": {"final_noise": 0.1, "design": {"history": 2, "mirror": True}},
    "td3": {"algorithm": "td3", "design": {"kalman_filter": True, "floquet_modes": False}},
    "sac": {"algorithm": "sac", "task": "halo-recovery"},
    "residual-mpc": {"design": {"residual_on": "mpc"}},
    "any-orbit": GRADIENT
    | {
        "design": {"kalman_filter": True, "any_orbit": True, "thrust_scale_error": 0.05},
        "variations": [{}, {"thrust_scale": 0.9}],
    },
    "fine-tune": GRADIENT | {"start_from": "weights/any-orbit.safetensors"},
}
INTERRUPTED = ("history", "td3", "sac", "fine-tune")
FEW = "--episodes", 4, "--workers", 1


def command(*arguments):
    with contextlib.suppress(SystemExit):
        main([str(argument) for argument in arguments])


def new_run(folder, design):
    recipe, start = with_start(load_recipe("recipe.toml", **DESIGNS[design]))
    run = Run(Path(folder), load_task(recipe.task, revolutions=3).config, recipe, 0)
    run.create()
    if start:
        (run.folder / START_FILE).write_bytes(start)
    return run


def make_runs():
    expected = {}
    Path("weights").mkdir()
    for design in DESIGNS:
        trainer.advance(run := new_run("scratch", design))
        path = shutil.copy("scratch/policy.safetensors", f"weights/{design}.safetensors")
        expected[f"weights/{design}"] = decisions(load_policy(path, run.task), run.task)
        if design in INTERRUPTED:
            trainer.advance(new_run(f"interrupted-{design}", design), 2)
            for name, array in trainer.load_tensors(run.checkpoint, "checkpoint")[0].items():
                if name.startswith(("policy/", "network/")):
                    expected[f"resumed-{design}/{name}"] = array
        shutil.rmtree("scratch")
    return expected


def navigation_records(task, observations):
    """What flight software would pass in place of each observation, and then two bad times."""
    model, seen, system = task.model, task.decode(observations), task.system
    moon = np.eye(6)[0] * (1 - system.mass_ratio)
    states = model.states[seen.nodes] + seen.deviations - moon
    if task.config.ephemeris:
        forces, times_s = task.config.ephemeris.forces(), model.times[seen.nodes] * UNIT_S
        states_km = np.array(list(map(forces.from_rotating, states * STATE_UNITS_KM, times_s)))
    else:
        times_s = (model.durations_s.cumsum() - model.durations_s)[seen.nodes]
        states_km = states * np.repeat([system.length_unit_km, system.velocity_unit_m_s / 1000], 3)
    times_s[-2:] = np.nan, times_s[-1] + 0.5 * model.durations_s[seen.nodes[-1]]
    suns = observations[:, task.observation_parts["sun"]]
    counts = seen.fix_ages, np.ones(len(states)), seen.steps_left
    return np.column_stack([times_s, states_km, suns, *counts])


def make_c():
    expected = {}
    for name, (policy, task) in ((key, given[:2]) for key, given in EXPORTS.items()):
        command("export", policy, "--task", task, "--out", source := f"c/{name}/controller.c")
        observations = decisions(load_policy(policy, task), task)[:, :-3].astype(np.float32)
        steps = np.hstack([navigation_records(load_task(task), observations), observations])
        expected[f"c/{name}/steps"] = steps
        expected[f"c/{name}/answers"] = answers_in_c(name, source, f"c/{name}", steps)
    return expected


def make_results():
    command("compare", "lqg", "ppo", "--task", "halo-ops", *FEW, "--out", "comparison")
    longer = "--no-trials", "--leader-episodes", 8
    command("leaderboard", "--task", "gateway", *longer, *FEW, "--out", "board")
    brief = "--task", "halo", "--seeds", 1, "--steps", 1
    command("ablate", *brief, *FEW, "--out", "ablation")
    command("reproduce", "--study", "vega", "--workers", 1, "--out", "study")
    with mock.patch("cislunar_env.reports.results.write_results", side_effect=KeyboardInterrupt):
        command("compare", "lqr", *FEW, "--seed", "random", "--out", "interrupted-compare")
    with mock.patch("cislunar_env.cli.commands.tune.write_new", side_effect=KeyboardInterrupt):
        command("tune", "--generations", 1, *FEW, "--out", "interrupted-tune/lqr.toml")


def make():
    Path("surface.json").write_text(json.dumps(surface()))
    mission = "--conditions", "capstone-like", "--epoch", "2027-03-01", "--days", 14
    command("orbit", "NRHO", *mission, "--write-task", "task.toml")
    Path("recipe.toml").write_text(RECIPE)
    expected = make_runs() | make_c()
    Path("short.toml").write_text('orbit = "C1"\nrevolutions = 1\nz_th_km = 0\n')
    brief = "--generations", 1, "--episodes", 1, "--workers", 1
    command("tune", "--task", "short.toml", "--policy", "mpc", *brief, "--out", "mpc.toml")
    expected["mpc"] = decisions(load_policy("mpc.toml", "halo-recovery"), "halo-recovery")
    expected["task"] = decisions(load_policy("floquet-lqr", "task.toml"), "task.toml")
    make_results()
    for part, program in PARTS.items():
        expected |= {f"{part}/{name}": np.array(value) for name, value in program().items()}
    np.savez_compressed("expected.npz", **expected)
    # Pictures and tables are large, and logs carry the name of the machine.
    for folder in (
        "board/gateway",
        "board/flights",
        "ablation/runs",
        *Path().glob("*/tensorboard"),
    ):
        shutil.rmtree(folder)
    for pattern in ("*.html", "*lock", "*.png", "*.gif", "*.md", "*.c", "*.out", "short.toml"):
        for path in Path().rglob(pattern):
            path.unlink()


if __name__ == "__main__":
    (folder := Path(__file__).with_name("v3")).mkdir()
    os.chdir(folder)
    make()
