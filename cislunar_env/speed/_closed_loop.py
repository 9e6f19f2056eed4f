"""Whole controllers in the loop: the compiled rollout, the MPC and the exported C code."""

import math
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cislunar_env._manifest import ROLES
from cislunar_env.agents import load_policy
from cislunar_env.agents.recipe import load_recipe
from cislunar_env.agents.run import create_runs
from cislunar_env.envs import Task, load_task
from cislunar_env.evaluation import Policy, evaluate
from cislunar_env.evaluation.ranking.comparison import BATCH
from cislunar_env.evaluation.rollout import Rollout, fly
from cislunar_env.flight.c_code import c_code
from cislunar_env.flight.library import CompiledController, build_library, c_compiler
from cislunar_env.speed._agents import ppo_steps
from cislunar_env.speed._environments import pendulum_steps
from cislunar_env.speed._timing import Measured, at_least, at_most, race, timed

_TASK = ROLES.operational
_GOOD_M_S, _GOOD_SUCCESS = 1.125, 0.999
_MANY_EPISODES = 10_000


def time_to_gradient_agent() -> Iterator[Measured]:
    """Whole runs, with their validation and logs. A run that ends short of good has no time."""
    from cislunar_env.agents.trainer import advance  # torch is slow to import

    task, stock = load_task(_TASK), ppo_steps(stock=True, rollouts=6)
    times_s, stock_steps, costs = [], [], []
    with tempfile.TemporaryDirectory() as folder:
        step_s = [stock()]
        for run in create_runs(load_recipe("gradient"), range(5), Path(folder))[1]:
            times_s.append(timed(lambda run=run: advance(run))())  # type: ignore[misc]
            step_s.append(stock())
            flown, _ = fly(load_policy(run.folder, task), task, range(1000))
            cost_m_s, rate = flown.delta_v_m_s.mean(where=flown.is_success), flown.is_success.mean()
            good = cost_m_s <= _GOOD_M_S and rate >= _GOOD_SUCCESS
            stock_steps.append(times_s[-1] / np.mean(step_s[-2:]) / 1e6 if good else math.inf)
            costs.append(f"{cost_m_s:.3f} ({rate:.1%})")
    detail = f"{np.median(times_s):.0f} s; m/s: {', '.join(costs)}"
    name = "Recipe gradient to 1.125 m/s, in steps of stock PPO"
    yield at_most(3.5, name, stock_steps, detail, "million")


def mpc_step() -> Iterator[Measured]:
    """The environment's own step and the Kalman filter are included."""
    task = load_task(_TASK)
    policy, seeds = load_policy("mpc", task), range(BATCH)
    ours = timed(lambda: fly(policy, task, seeds), BATCH * task.config.steps)
    ratios, our_s, peer_s = race(ours, pendulum_steps(20_000), rounds=5)
    detail = f"{1e6 * our_s:.1f} µs, in a batch of {BATCH}; Pendulum-v1 {1e6 * peer_s:.1f} µs"
    yield at_most(6, f"An mpc step on {_TASK}, over Pendulum's time", ratios, detail)


def _slowest_decision_s(policy: Policy, task: Task, seed: int) -> float:
    """Of one spacecraft's episode. Each decision counts at its best of three rollouts."""
    times_s = np.zeros((3, task.config.steps + 1))
    for own in times_s:
        rollout = Rollout(task, policy, [seed])
        for step, ended in enumerate(rollout, 1):
            own[step:] = rollout.deciding_s
            if len(ended):
                break
    return float(np.diff(times_s).min(axis=0).max())


def recovery_decision() -> Iterator[Measured]:
    """Both are called from Python, one spacecraft at a time."""
    task = load_task(ROLES.recovery)
    mpc_s, agent_s = (
        max(_slowest_decision_s(policy, task, seed) for seed in range(16))
        for policy in (load_policy("mpc", task), load_policy("pretrained", task))
    )
    detail = f"{1e3 * mpc_s:.0f} ms and {1e6 * agent_s:.0f} µs, over 16 episodes"
    name = f"Slowest decision on {ROLES.recovery}, mpc over pretrained"
    yield at_least(1000, name, [mpc_s / agent_s], detail)


def evaluation() -> Iterator[Measured]:
    task = load_task(_TASK)
    policy, peer = load_policy("pretrained", task), pendulum_steps(100_000)
    evaluate(policy, task, range(BATCH))
    time_s = timed(lambda: evaluate(policy, task, range(_MANY_EPISODES)))()
    step_s = time_s / (_MANY_EPISODES * task.config.steps)
    detail = f"with their scores; {1e6 * step_s:.2f} µs a step; Pendulum-v1 {1e6 * peer():.1f} µs"
    yield at_most(25, f"10,000 episodes of pretrained on {_TASK}", [time_s], detail, "s")


def flight_code() -> Iterator[Measured]:
    name, task = f"A decision of pretrained on {_TASK}, in C", load_task(_TASK)
    if c_compiler() is None:
        yield Measured(name, None, "", 10, True, "there is no C compiler")
        return
    code = c_code(load_policy("pretrained", task), "pretrained")
    with tempfile.TemporaryDirectory() as folder:
        (source := Path(folder, "controller.c")).write_text(code.source)
        library = build_library(source)
        policy = CompiledController(library, task)
        times_us = [1e6 * fly(policy, task, range(BATCH))[0].decision_time_s[0] for _ in range(7)]
    sizes = f"{code.table_bytes / 1024:.0f} KB of tables, {library.cislunar_memory_size()} bytes"
    yield at_most(10, name, times_us, f"at -O2; {sizes} of memory", "µs")
