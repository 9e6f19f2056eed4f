"""How long agents take to train, and to decide."""

import math
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cislunar_env._manifest import ROLES, TASKS
from cislunar_env.agents import load_policy
from cislunar_env.agents.recipe import Recipe, load_recipe
from cislunar_env.agents.run import create_runs
from cislunar_env.baselines import MPC
from cislunar_env.control import Policy
from cislunar_env.envs import Task, load_task
from cislunar_env.evaluation.rollout import Rollout, fly
from cislunar_env.speed._timing import Measured, Timed, at_least, at_most, race, timed

# What stock PPO needs to reach the same cost: it has no mirror, and learns its own noise.
_STOCK_RECIPE: dict[str, Any] = {
    "total_steps": 7_000_000,
    "num_envs": 512,
    "epochs": 3,
    "horizon_revolutions": 4,
    "learning_rate": 1.5e-3,
    "noise": 0.2,
    "env": {
        "failure_penalty_m_s": 6.0,
        "shaping": 1.0,
        "soft_corridor_m_s": 0.04,
        "shut_gate_m_s": 0.002,
        "wide_starts": 0.5,
    },
}
_FIXED_PLAN = {"horizon_days": 80, "fine_steps": 12, "coarse_stages": 60, "exact": True}
_GOOD_M_S, _GOOD_SUCCESS = 0.75, 0.99


def ppo_steps(stock: bool, rollouts: int) -> Timed:
    """Seconds a step of that recipe, over so many rollouts."""
    from stable_baselines3 import PPO  # torch is slow to import

    from cislunar_env.agents.sb3.model import TrainingEnv, build_model
    from cislunar_env.agents.trainer import lean_torch

    recipe = Recipe(**_STOCK_RECIPE)
    model = build_model(TrainingEnv(load_task(ROLES.circular), recipe), recipe, 0)
    if stock:  # ours only overrides its two inner loops
        model.__class__ = PPO
    steps = rollouts * recipe.update_steps

    def learn() -> None:
        with lean_torch():
            model.learn(steps, reset_num_timesteps=False)

    learn()
    return timed(learn, steps)


def training() -> Iterator[Measured]:
    ratios, our_s, stock_s = race(ppo_steps(False, 2), ppo_steps(True, 2), rounds=7)
    detail = f"{1e6 * our_s:.1f} and {1e6 * stock_s:.1f} µs, with the same settings"
    yield at_most(0.5, "A PPO step, over stock Stable-Baselines3's", ratios, detail)


def time_to_agent() -> Iterator[Measured]:
    """Whole runs, with their validation and logs. Stock PPO's every step costs the same, so it is
    timed over some rollouts before and after each. A run that ends short of good has no time."""
    from cislunar_env.agents.trainer import advance  # torch is slow to import

    task, stock, times_s, ratios, costs = load_task(ROLES.circular), ppo_steps(True, 6), [], [], []
    with tempfile.TemporaryDirectory() as folder:
        step_s = [stock()]
        for run in create_runs(load_recipe("ppo"), range(5), Path(folder))[1]:
            times_s.append(timed(lambda run=run: advance(run))())  # type: ignore[misc]
            step_s.append(stock())
            flown, _ = fly(load_policy(run.folder, task), task, range(1000))
            cost_m_s, rate = flown.delta_v_m_s.mean(where=flown.is_success), flown.is_success.mean()
            stock_s = np.mean(step_s[-2:]) * _STOCK_RECIPE["total_steps"]
            good = cost_m_s <= _GOOD_M_S and rate >= _GOOD_SUCCESS
            ratios.append(times_s[-1] / stock_s if good else math.inf)
            costs.append(f"{cost_m_s:.3f} ({rate:.1%})")
    detail = f"{np.median(times_s):.0f} s; stock {stock_s:.0f} s; m/s: {', '.join(costs)}"
    yield at_most(0.35, "Recipe ppo to 0.75 m/s, over stock PPO's time", ratios, detail)


def _deciding(task: Task, policy: Policy, per_solve: bool) -> Timed:
    """Seconds a decision, or a solve, for one spacecraft over a stretch of its episode."""
    rollout = Rollout(task, policy, [0])
    steps = iter(rollout)

    def run() -> float:
        spent_s, count = 0.0, 0
        while count < (3 if per_solve else 200):
            before_s = rollout.deciding_s
            before = rollout.state["solves"][0] if per_solve and rollout.state else 0
            next(steps)
            if done := max(rollout.state["solves"][0] - before, 0) if per_solve else 1:
                spent_s, count = spent_s + rollout.deciding_s - before_s, count + done
        return spent_s / count

    return run


def decisions() -> Iterator[Measured]:
    """Against a cone program whose size no tuning changes, on the tasks that it can fly."""
    for name in TASKS:
        if (task := load_task(name)).config.is_recovery or task.config.is_family:
            continue
        mpc, agent = MPC(task, **_FIXED_PLAN), load_policy("pretrained", task)
        ratios, solve_s, agent_s = race(
            _deciding(task, mpc, True), _deciding(task, agent, False), 15
        )
        detail = f"one spacecraft: {1e6 * agent_s:.0f} µs; a solve {1e3 * solve_s:.1f} ms"
        yield at_least(50, f"Agent's decision on {name}, speed-up over a solve", ratios, detail)
