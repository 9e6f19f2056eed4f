"""What JAX, a stored dataset and drawn sizes cost, beside the plain batch."""

import importlib.util
import itertools
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cislunar_env._manifest import ROLES
from cislunar_env.agents import load_policy
from cislunar_env.envs import StationKeepingVectorEnv, load_task
from cislunar_env.evaluation import evaluate
from cislunar_env.evaluation.workers import Workers
from cislunar_env.speed._environments import vector_steps
from cislunar_env.speed._timing import Measured, Timed, at_most, race, timed
from cislunar_env.studies.dataset import Dataset

_TASK = ROLES.operational
_JAX_TARGETS = {4096: 1.5, 256: 2.5}  # by the number of episodes
_JAX_STEPS = 200_000  # of all episodes together, in one round
_RANGES = {"navigation_position_km": [0.25, 4.0], "thrust_scale": [0.8, 1.2]}
_DATASET_EPISODES = 256


def drawn_sizes() -> Iterator[Measured]:
    drawn, fixed = vector_steps(load_task(_TASK, **_RANGES), 4096), vector_steps(_TASK, 4096)
    ratios, drawn_s, fixed_s = race(drawn, fixed)
    detail = f"{1e9 * drawn_s:.0f} and {1e9 * fixed_s:.0f} ns an environment"
    yield at_most(1.2, f"Vector step of {_TASK} with ranges, over without", ratios, detail)


def _processor_time(work: Callable[[], object]) -> Timed:
    """JAX may use several threads, and all of them count."""
    return timed(work, _JAX_STEPS, clock=time.process_time)


def _coasting_in_jax(count: int) -> Timed:
    import jax

    import cislunar_env.jax

    env, params = cislunar_env.jax.make(_TASK)
    keys, actions = jax.random.split(jax.random.key(0), count), np.zeros((count, 3), np.float32)

    def step(states: Any, _: None) -> tuple[Any, Any]:
        observations, states, rewards, *_ = jax.vmap(env.step)(keys, states, actions)
        return states, observations.sum() + rewards.sum()

    coast = jax.jit(lambda states: jax.lax.scan(step, states, length=_JAX_STEPS // count))
    _, starts = jax.vmap(env.reset, (0, None))(keys, params)
    return _processor_time(lambda: jax.block_until_ready(coast(starts)))


def _coasting_in_numpy(count: int) -> Timed:
    envs, actions = StationKeepingVectorEnv(count, _TASK), np.zeros((count, 3), np.float32)

    def coast() -> None:
        envs.reset(seed=0)
        for _ in range(_JAX_STEPS // count):
            envs.step(actions)

    return _processor_time(coast)


def jax_step() -> Iterator[Measured]:
    for count, target in _JAX_TARGETS.items():
        name = f"Step in JAX at {count:,}, over NumPy's processor time"
        if importlib.util.find_spec("gymnax") is None:
            yield Measured(name, None, "", target, True, "the extra jax is not installed")
            continue
        ratios, jax_s, numpy_s = race(_coasting_in_jax(count), _coasting_in_numpy(count), 9)
        detail = f"{_TASK}: {1e9 * jax_s:.0f} and {1e9 * numpy_s:.0f} ns an environment"
        yield at_most(target, name, ratios, detail)


def dataset() -> Iterator[Measured]:
    """The time includes the reference scores, and writing the file."""
    name, target = "A Minari dataset from mpc, over the time of evaluate", 1.5
    if importlib.util.find_spec("minari") is None:
        yield Measured(name, None, "", target, True, "the extra minari is not installed")
        return
    task, seeds, versions = load_task(_TASK), range(_DATASET_EPISODES), itertools.count()
    policy, data = load_policy("mpc", task), Dataset("mpc", task, seeds)
    with tempfile.TemporaryDirectory() as folder:

        def write() -> None:
            data.write(f"speed/mpc-v{next(versions)}", Path(folder), Workers(), lambda count: None)

        ratios, write_s, fly_s = race(timed(write), timed(lambda: evaluate(policy, task, seeds)), 2)
    detail = f"{write_s:.0f} and {fly_s:.0f} s for {len(seeds)} episodes of {_TASK}"
    yield at_most(target, name, ratios, detail)
