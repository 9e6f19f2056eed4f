"""A program written against commit d537ca5, in that release's own words.

make_v3.py runs it at that commit and stores what it computes. The tests run it again.
"""

import subprocess
from pathlib import Path

import gymnasium
import numpy as np

from cislunar_env import control, envs, evaluation, wrappers
from cislunar_env.agents import load_policy
from cislunar_env.baselines import MPC

STEPS = 24
# For each exported controller: its policy, its task, and what program_v3.c must be told.
EXPORTS = {
    "ops": ("pretrained", "halo-ops", []),
    "gateway": ("lqg", "gateway", ["-DIMPULSIVE"]),
    "recovery": ("ppo-kalman", "halo-recovery", ["-DRECOVERY"]),
}


class HeavyLQG(control.Law):
    """A user's own law, for a pipeline."""

    def __init__(self, env):
        super().__init__(env)
        weights = control.LQRWeights(beta_r=0.05, beta_v=0.05, alpha=1.0, gamma=(20, 0, 0, 0, 0, 0))
        self.gains = control.held_thrust_gains(self.task.model, weights)

    def decide(self, estimate, memory, starts):
        return control.linear_feedback(self.gains, estimate.nodes, estimate.deviations)


def decisions(policy, task):
    """What a policy saw and did at the start of an episode."""
    env, state, steps = envs.StationKeepingEnv(task), None, []
    observation, _ = env.reset(seed=3)
    for _ in range(min(STEPS, env.task.config.steps)):
        action, state = policy.predict(observation, state)
        steps.append([*observation, *action])
        observation, _, terminated, _, _ = env.step(action)
        if terminated:
            break
    return np.array(steps)


def answers_in_c(name, source, header_folder, steps):
    """Compile program_v3.c against a header and a controller, and give it these steps."""
    program, binary = Path(__file__).with_name("program_v3.c"), Path(source).with_suffix(".out")
    strict = "-std=c99", "-O1", "-Wall", "-Wextra", "-pedantic", "-Werror"
    files = program, source, "-lm", "-o", binary
    subprocess.run(["cc", *strict, *EXPORTS[name][2], "-I", header_folder, *files], check=True)
    text = "\n".join(" ".join(map(repr, row)) for row in steps.tolist())
    command = [binary.absolute(), str(steps.shape[1] - 12)]
    printed = subprocess.run(command, input=text, capture_output=True, text=True, check=True).stdout
    return np.loadtxt(printed.splitlines())


def _flown(env):
    steps = []
    env.reset(seed=7)
    for step in range(12):
        observation, reward, *_ = env.step(0.22 * np.sin(step + np.arange(3)))
        steps.append([*observation, reward])
    return steps


def flights():
    delayed = {"navigation_delay_hours": 24, "navigation_loss": 0.2, "momentum_unload_m_s": 0.003}
    return {
        "recovery": _flown(gymnasium.make("cislunar/HaloRecovery-v0")),
        "family": _flown(gymnasium.make("cislunar/HaloFamily-v0")),
        "delayed": _flown(gymnasium.make("cislunar/HaloOps-v0", **delayed)),
    }


def wrapped():
    def ops():
        return gymnasium.make("cislunar/HaloOps-v0")

    return {
        "history": _flown(wrappers.FixHistory(ops(), fixes=2)),
        "kalman": _flown(wrappers.KalmanObservation(ops())),
        "mirror": _flown(wrappers.MirrorSymmetry(wrappers.KalmanObservation(ops()))),
    }


def pipelines():
    task = envs.load_task("halo-ops", revolutions=2)
    rules = control.ActuatorRules(round_up_from=0.5)
    own = control.Pipeline(HeavyLQG(task), control.KalmanFilter(task), rules)
    recovery = envs.load_task("halo-recovery")
    planner = control.ReturnPlanner(
        recovery, horizon_days=45, fine_steps=9, coarse_stages=20, near_radius=0.85, far_radius=0.9
    )
    attempt = planner.plan(5, np.array([2e-3, 0, 1e-3, 0, 1e-3, 0]), np.zeros(2), None, 100)
    return {
        "own": evaluation.evaluate(own, task, [0, 1]).score_m_s,
        "shipped": evaluation.evaluate(load_policy("ppo-kalman", task), task, [0, 1]).score_m_s,
        "plan": np.linalg.norm(attempt.forecast.controls, axis=1).sum(),
        "filtered_mpc": evaluation.evaluate(MPC(task, fine_steps=4), task, [0, 1]).score_m_s,
    }


PARTS = {"flights": flights, "wrapped": wrapped, "pipelines": pipelines}
