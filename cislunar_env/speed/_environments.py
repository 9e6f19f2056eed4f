"""The environments' steps, threads, scaling, memory and start-up."""

import functools
import gc
import sys
import tracemalloc
from collections.abc import Iterator

import gymnasium
import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._manifest import ROLES
from cislunar_env.agents import load_policy
from cislunar_env.envs import StationKeepingEnv, StationKeepingVectorEnv, Task, load_task
from cislunar_env.evaluation.rollout import Rollout
from cislunar_env.evaluation.workers import available_cores
from cislunar_env.speed._peers import scipy_step
from cislunar_env.speed._physics import arcs_of_c1
from cislunar_env.speed._timing import Measured, Timed, at_least, at_most, race, timed

# One task of each kind of core, with a short episode's revolutions.
_KINDS = {ROLES.circular: 10, ROLES.ephemeris: 5, ROLES.impulsive: 16, ROLES.faults: 5}
# The interpreter keeps up to 4,096 names that were looked up, which would pass for growth.
_clear_caches = getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache


def _actions(count: int) -> Array:
    return np.random.default_rng(0).uniform(-0.4, 0.4, (count, 3)).astype(np.float32)


def vector_steps(task: str | Task, count: int, steps: int = 10) -> Timed:
    """Seconds per environment-step under random actions, restarts included."""
    env, actions = StationKeepingVectorEnv(count, task), _actions(count)
    env.reset(seed=0)
    for _ in range(min(300, 3 * env.task.config.steps_per_revolution)):  # to spread the phases
        env.step(actions)
    return timed(lambda: env.step(actions), count, steps)


def _single_steps(env: gymnasium.Env, action: Array, steps: int) -> Timed:
    def run() -> None:
        for _ in range(steps):
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    env.reset(seed=0)
    return timed(run, steps)


def pendulum_steps(steps: int) -> Timed:
    """Seconds a step of Gymnasium's Pendulum-v1, the yardstick of a quick environment."""
    return _single_steps(gymnasium.make("Pendulum-v1").unwrapped, np.ones(1, np.float32), steps)


def vector_step() -> Iterator[Measured]:
    task, (states, controls) = load_task(ROLES.circular), arcs_of_c1(32)

    def peer() -> None:
        for state, control in zip(states, controls, strict=True):
            scipy_step(task.system, state, control, task.model.durations[0], 1e-12)

    ratios, peer_s, our_s = race(timed(peer, len(states)), vector_steps(ROLES.circular, 4096))
    detail = f"{1e9 * our_s:.0f} ns an environment; DOP853 {1e6 * peer_s:.0f} µs"
    yield at_least(500, "Vector step at 4,096, speed-up over SciPy", ratios, detail)
    real, ideal = vector_steps(ROLES.ephemeris, 4096), vector_steps(ROLES.operational, 4096)
    ratios, real_s, ideal_s = race(real, ideal)
    detail = f"{1e9 * real_s:.0f} and {1e9 * ideal_s:.0f} ns an environment"
    yield at_most(4, f"Vector step of {ROLES.ephemeris}, over {ROLES.operational}", ratios, detail)


def harder_steps() -> Iterator[Measured]:
    """Steps with many orbits in one batch, and with a finer gravity field."""
    fine_field = load_task(ROLES.impulsive, moon_degree=8)
    for name, target, ours, usual in (
        (f"{ROLES.family}, over {ROLES.operational}", 1.3, ROLES.family, ROLES.operational),
        (f"{ROLES.impulsive} at degree 8, over degree 2", 3, fine_field, ROLES.impulsive),
    ):
        ratios, our_s, usual_s = race(vector_steps(ours, 4096), vector_steps(usual, 4096), 9)
        detail = f"{1e9 * our_s:.0f} and {1e9 * usual_s:.0f} ns an environment"
        yield at_most(target, f"Vector step of {name}", ratios, detail)


def single_step() -> Iterator[Measured]:
    ours = _single_steps(StationKeepingEnv(ROLES.circular), _actions(1)[0], 1000)
    ratios, our_s, peer_s = race(ours, pendulum_steps(1000))
    detail = f"{1e6 * our_s:.1f} µs; Pendulum-v1 {1e6 * peer_s:.1f} µs"
    yield at_most(1, "Single step, over Pendulum's time", ratios, detail)


def threads() -> Iterator[Measured]:
    name, count = "Two threads at 16,384, speed-up over one", 16_384
    if available_cores() < 2:
        yield Measured(name, None, "", 1.7, False, "this machine has one core")
        return
    envs, actions = (
        [StationKeepingVectorEnv(count, ROLES.circular, n) for n in (1, 2)],
        _actions(count),
    )
    same = np.array_equal(envs[0].reset(seed=0)[0], envs[1].reset(seed=0)[0])
    for _ in range(300):
        one, two = (env.step(actions)[:4] for env in envs)
        same &= all(map(np.array_equal, one, two))
    alone, shared = (timed(functools.partial(env.step, actions), 1, 20) for env in envs)
    ratios, one_s, two_s = race(alone, shared)
    verdict = "identical" if same else "DIFFER"
    detail = f"{1e3 * one_s:.2f} and {1e3 * two_s:.2f} ms a step; results {verdict}"
    yield at_least(1.7, name, ratios if same else [0.0], detail)


def _episode(name: str, revolutions: int) -> Timed:
    """An episode that fails restarts, so the count of steps is always the task's."""
    task = load_task(name, revolutions=revolutions)
    policy = load_policy("floquet-lqr", task)

    def fly() -> None:
        for _ in zip(range(task.config.steps), Rollout(task, policy, range(16)), strict=False):
            pass

    return timed(fly)


def scaling() -> Iterator[Measured]:
    for task, revolutions in _KINDS.items():
        steps = 1 if task == ROLES.impulsive else 2
        few, many = vector_steps(task, 1024, 10 * steps), vector_steps(task, 10_240, steps)
        ratios, many_s, few_s = race(many, few, rounds=15)
        detail = f"{1e9 * few_s:,.0f} ns each at 1,024; {1e9 * many_s:,.0f} ns at 10,240"
        yield at_most(11, f"Ten times the environments, {task}", [10 * r for r in ratios], detail)
        long, short = _episode(task, 10 * revolutions), _episode(task, revolutions)
        ratios, long_s, short_s = race(long, short, rounds=15)
        detail = f"floquet-lqr: {1e3 * short_s:.0f} and {1e3 * long_s:.0f} ms"
        yield at_most(11, f"Ten times the episode, {task}", ratios, detail)


def _memory_kb(task: str) -> tuple[float, float]:
    """Kernels allocate nothing, so Python's own tracing sees every byte."""
    count, single = 16_384, _single_steps(StationKeepingEnv(task), _actions(1)[0], 5000)
    vector_steps(task, 1)()
    tracemalloc.start()
    try:
        vector_steps(task, count, 2)()
        peak, held = tracemalloc.get_traced_memory()[1], np.zeros(11)
        for lap in range(len(held)):
            single()
            gc.collect()
            _clear_caches()
            held[lap] = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    return peak / count / 1024, max(held[-1] - held[0], 0) / 1024


def memory() -> Iterator[Measured]:
    each, growth = np.max([_memory_kb(task) for task in _KINDS], axis=0).tolist()
    detail = f"the most of {', '.join(_KINDS)}"
    yield Measured("Memory an environment, at 16,384", each, "KB", 2, True, detail)
    yield Measured("Growth over 50,000 single steps", growth, "KB", 4, True, detail)
