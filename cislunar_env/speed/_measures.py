"""The measurements behind `cislunar speed`."""

import functools
import gc
import math
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._settings import builtin_configs
from cislunar_env.agents import load_policy
from cislunar_env.agents.recipe import load_recipe
from cislunar_env.dynamics import propagate
from cislunar_env.envs import StationKeepingEnv, StationKeepingVectorEnv, load_task
from cislunar_env.evaluation.rollout import Flight
from cislunar_env.evaluation.workers import available_cores
from cislunar_env.speed._peers import Heyoka, scipy_step

Timed = Callable[[], float]  # runs once, and returns its seconds per unit of work


class Measured(NamedTuple):
    measure: str
    value: float | None
    unit: str
    target: float
    at_most: bool
    detail: str

    @property
    def met(self) -> bool | None:
        if self.value is None:
            return None
        return bool(self.value <= self.target if self.at_most else self.value >= self.target)


def _timed(work: Callable[[], object], units: int = 1, repeats: int = 1) -> Timed:
    def run() -> float:
        began = time.perf_counter()
        for _ in range(repeats):
            work()
        return (time.perf_counter() - began) / (units * repeats)

    return run


def _race(first: Timed, second: Timed, rounds: int = 41) -> tuple[float, float, float]:
    """The median of first over second, and the median of each, after a warm-up round."""
    times = np.array([(first(), second()) for _ in range(rounds + 1)])[1:]
    ours, theirs = np.median(times, axis=0).tolist()
    return float(np.median(times[:, 0] / times[:, 1])), ours, theirs


def _actions(count: int) -> Array:
    return np.random.default_rng(0).uniform(-0.4, 0.4, (count, 3)).astype(np.float32)


def _vector_steps(count: int, threads: int = 1, steps: int = 10) -> Timed:
    """Seconds per environment-step under random actions, restarts included."""
    env, actions = StationKeepingVectorEnv(count, "halo", threads), _actions(count)
    env.reset(seed=0)
    for _ in range(300):  # until the episodes are spread over all phases
        env.step(actions)
    return _timed(lambda: env.step(actions), count, steps)


def _single_steps(env: gymnasium.Env, action: Array, steps: int) -> Timed:
    def run() -> None:
        for _ in range(steps):
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    env.reset(seed=0)
    return _timed(run, steps)


def _arcs_of_c1(count: int) -> tuple[Array, Array]:
    """States all around C1 in order of phase, which suits a batch integrator best, and thrusts."""
    orbit, random = load_task("halo").orbit, np.random.default_rng(0)
    states = orbit.states(np.arange(count) * orbit.period / count)
    return states + random.normal(0, 1e-4, (count, 6)), random.normal(0, 1e-3, (count, 3))


def propagation() -> Iterator[Measured]:
    name, system, duration = (
        "Batched propagation, over heyoka's time",
        load_task("halo").system,
        math.pi / 32,
    )
    states, controls = _arcs_of_c1(4096)
    ours = functools.partial(propagate, system, states, duration, control=controls)
    try:
        peers = [Heyoka(system, states, controls, duration, size) for size in (4, 8, 16, 32)]
    except ImportError:
        yield Measured(name, None, "", 1, True, "heyoka is not installed: add the `speed` extra")
        return
    peer = min(peers, key=lambda peer: np.median([peer.seconds_per_state() for _ in range(9)]))
    ratio, our_s, peer_s = _race(_timed(ours, len(states)), peer.seconds_per_state)
    exact = np.array(
        [scipy_step(system, states[i], controls[i], duration, 3e-14) for i in range(0, 4096, 64)]
    )
    error, peer_error = (np.abs(ends[::64] - exact).max() for ends in (ours(), peer.ends()))
    detail = (
        f"{1e9 * our_s:.0f} ns a state, error {error:.0e}; "
        f"heyoka {1e9 * peer_s:.0f} ns in batches of {peer.size}, error {peer_error:.0e}"
    )
    yield Measured(name, ratio if error <= 1e-12 else math.inf, "x", 1, True, detail)


def vector_step() -> Iterator[Measured]:
    task, (states, controls) = load_task("halo"), _arcs_of_c1(32)
    duration = task.orbit.period / task.config.steps_per_revolution

    def peer() -> None:
        for state, control in zip(states, controls, strict=True):
            scipy_step(task.system, state, control, duration, 1e-12)

    ratio, peer_s, our_s = _race(_timed(peer, len(states)), _vector_steps(4096))
    detail = f"{1e9 * our_s:.0f} ns an environment; DOP853 {1e6 * peer_s:.0f} µs"
    yield Measured("Vector step at 4,096, speed-up over SciPy", ratio, "x", 500, False, detail)


def single_step() -> Iterator[Measured]:
    ours = _single_steps(StationKeepingEnv("halo"), _actions(1)[0], 1000)
    peer = _single_steps(gymnasium.make("Pendulum-v1").unwrapped, np.ones(1, np.float32), 1000)
    ratio, our_s, peer_s = _race(ours, peer)
    detail = f"{1e6 * our_s:.1f} µs; Pendulum-v1 {1e6 * peer_s:.1f} µs"
    yield Measured("Single step, over Pendulum's time", ratio, "x", 1, True, detail)


def threads() -> Iterator[Measured]:
    name, count = "Two threads at 16,384, speed-up over one", 16_384
    if available_cores() < 2:
        yield Measured(name, None, "", 1.6, False, "this machine has one core")
        return
    envs, actions = [StationKeepingVectorEnv(count, "halo", n) for n in (1, 2)], _actions(count)
    same = np.array_equal(envs[0].reset(seed=0)[0], envs[1].reset(seed=0)[0])
    for _ in range(300):
        one, two = (env.step(actions)[:4] for env in envs)
        same &= all(map(np.array_equal, one, two))
    alone, shared = (_timed(functools.partial(env.step, actions), 1, 20) for env in envs)
    ratio, one_s, two_s = _race(alone, shared)
    verdict = "identical" if same else "DIFFER"
    detail = f"{1e3 * one_s:.2f} and {1e3 * two_s:.2f} ms a step; results {verdict}"
    yield Measured(name, ratio if same else 0.0, "x", 1.6, False, detail)


def training() -> Iterator[Measured]:
    from cislunar_env.agents.model import TrainingEnv, build_model  # torch is slow to import
    from cislunar_env.agents.trainer import lean_torch

    class Clocked(TrainingEnv):
        spent_s = 0.0

        def step(self, actions: Array) -> Any:
            began = time.perf_counter()
            result = super().step(actions)
            self.spent_s += time.perf_counter() - began
            return result

    recipe, steps = load_recipe("ppo"), 200_000
    with lean_torch():
        model = build_model(env := Clocked(load_task("halo"), recipe), recipe, 0)
        model.learn(1)
        env.spent_s = 0.0
        total_s = _timed(lambda: model.learn(steps))()
    detail = f"recipe ppo, {model.num_timesteps / total_s:,.0f} steps a second"
    yield Measured(
        "Environment's share of PPO training", 100 * env.spent_s / total_s, "%", 15, True, detail
    )


def _episode(revolutions: int) -> Timed:
    task = load_task("halo", revolutions=revolutions, corridor_km=1000.0)
    policy = load_policy("floquet-lqr", task)
    return _timed(lambda: next(ended for ended in Flight(task, policy, range(16)) if len(ended)))


def scaling() -> Iterator[Measured]:
    ratio, many_s, few_s = _race(_vector_steps(20_480, steps=2), _vector_steps(2048, steps=20))
    detail = f"{1e9 * few_s:.0f} ns each at 2,048; {1e9 * many_s:.0f} ns at 20,480"
    yield Measured("Ten times the environments, time", 10 * ratio, "x", 11, True, detail)
    ratio, long_s, short_s = _race(_episode(100), _episode(10), rounds=15)
    detail = f"floquet-lqr: {1e3 * short_s:.0f} ms for 640 steps; {1e3 * long_s:.0f} ms for 6,400"
    yield Measured("Ten times the episode length, time", ratio, "x", 11, True, detail)


def memory() -> Iterator[Measured]:
    """Kernels allocate nothing, so Python's own tracing sees every byte."""
    count, single = 16_384, _single_steps(StationKeepingEnv("halo"), _actions(1)[0], 50_000)
    _vector_steps(1)()
    tracemalloc.start()
    try:
        _vector_steps(count)()
        peak = tracemalloc.get_traced_memory()[1]
        held = []
        for _ in range(21):
            single()
            gc.collect()
            held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    yield Measured("Memory an environment", peak / count / 1024, "KB", 2, True, "peak, at 16,384")
    growth = max(held[-1] - held[0], 0) / 1024
    yield Measured(
        "Growth over a million steps", growth, "KB", 4, True, "this tally itself takes about 1 KB"
    )


_FIRST_STEP = """
import time
began = time.perf_counter()
import cislunar_env, gymnasium
env = gymnasium.make("cislunar/Halo-v0")
env.reset(seed=0)
env.step(env.action_space.sample())
print(time.perf_counter() - began)
"""


def start_up() -> Iterator[Measured]:
    with tempfile.TemporaryDirectory() as cache:
        command, variables = (
            [sys.executable, "-c", _FIRST_STEP],
            os.environ | {"CISLUNAR_CACHE_DIR": cache},
        )
        cold_s, *warm_s = (float(subprocess.check_output(command, env=variables)) for _ in range(4))
    yield Measured(
        "Import to first step, warm cache", float(np.median(warm_s)), "s", 3, True, "a new process"
    )
    yield Measured(
        "Import to first step, cold cache", cold_s, "s", 30, True, "compiles the kernels"
    )


def _deciding(task: Any, name: str, per_solve: bool) -> Timed:
    """Seconds a decision, or a solve, for one spacecraft over a stretch of its episode."""
    flight = Flight(task, load_policy(name, task), [0])
    steps = iter(flight)

    def run() -> float:
        spent_s, count = 0.0, 0
        while count < (3 if per_solve else 100):
            before_s = flight.deciding_s
            before = flight.state["solves"][0] if per_solve and flight.state else 0
            next(steps)
            if done := max(flight.state["solves"][0] - before, 0) if per_solve else 1:
                spent_s, count = spent_s + flight.deciding_s - before_s, count + done
        return spent_s / count

    return run


def decisions() -> Iterator[Measured]:
    for name in builtin_configs("task"):
        task = load_task(name)
        ratio, solve_s, agent_s = _race(
            _deciding(task, "mpc", True), _deciding(task, "pretrained", False), 15
        )
        detail = f"one spacecraft: {1e6 * agent_s:.0f} µs; a solve {1e3 * solve_s:.1f} ms"
        yield Measured(
            f"Agent's decision on {name}, speed-up over mpc", ratio, "x", 50, False, detail
        )


MEASURES: dict[str, Callable[[], Iterator[Measured]]] = {
    measure.__name__.replace("_", "-"): measure
    for measure in (
        propagation,
        vector_step,
        single_step,
        threads,
        training,
        scaling,
        memory,
        start_up,
        decisions,
    )
}
