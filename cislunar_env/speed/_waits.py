"""The waits that a user meets, each as the whole life of a new process."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

from cislunar_env._manifest import ROLES, TASKS
from cislunar_env.speed._timing import Measured, at_most

_COMMAND = "-m", "cislunar_env"
_ROUNDS = 3


def _first_step(task: str) -> tuple[str, str]:
    lines = [
        "import gymnasium, cislunar_env",
        f"env = gymnasium.make('cislunar/{TASKS[task].id}')",
        "env.reset(seed=0)",
        "env.step(env.action_space.sample())",
    ]
    return "-c", "\n".join(lines)


def _waited_s(cache: str, *arguments: str) -> float:
    """Python with these arguments, on one thread, in an empty folder."""
    variables = {"CISLUNAR_CACHE_DIR": cache, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        command, began = [sys.executable, *arguments], time.perf_counter()
        subprocess.run(
            command, env=os.environ | variables, cwd=folder, check=True, capture_output=True
        )
        return time.perf_counter() - began


def _cold_and_warm_s(*arguments: str, rounds: int = _ROUNDS) -> tuple[list[float], list[float]]:
    cold_s, warm_s = [], []
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as cache:
            cold_s.append(_waited_s(cache, *arguments))
            warm_s.append(_waited_s(cache, *arguments))
    return cold_s, warm_s


def start_up() -> Iterator[Measured]:
    cold_s, warm_s = _cold_and_warm_s(*_first_step(ROLES.default))
    yield at_most(1.2, "Import to first step, warm cache", warm_s, "a new process", "s")
    yield at_most(7.5, "Import to first step, cold cache", cold_s, "compiles the kernels", "s")
    _, warm_s = _cold_and_warm_s(*_first_step(ROLES.family))
    yield at_most(2.1, f"The same for {ROLES.family}, warm cache", warm_s, "a new process", "s")
    _, warm_s = _cold_and_warm_s(*_COMMAND, "--help")
    yield at_most(0.54, "cislunar --help", warm_s, "a new process", "s")


def commands() -> Iterator[Measured]:
    task = ROLES.operational
    comparing = f"compare pretrained mpc lqg --task {task} --episodes 32 --workers 1"
    cold_s, _ = _cold_and_warm_s(*_COMMAND, *comparing.split(), rounds=1)
    yield at_most(24, "A first comparison, cold cache", cold_s, comparing, "s")
    training = f"train ppo-{task} --steps 5000000 --set checkpoints=4"
    _, warm_s = _cold_and_warm_s(*_COMMAND, *training.split(), rounds=1)
    yield at_most(36, "A short training, warm cache", warm_s, training, "s")
