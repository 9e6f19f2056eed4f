"""From a policy's name to the policy."""

import importlib
import re
import sys
import warnings
import zipfile
from pathlib import Path
from typing import Any

from cislunar_env._errors import InputError, unknown
from cislunar_env._manifest import ROLES
from cislunar_env.agents.agent import Agent, Weights, require_fit
from cislunar_env.agents.run import POLICY_FILE, Run, run_folders, runs_in
from cislunar_env.baselines.by_name import BASELINES, read_tuning, tuned_policy
from cislunar_env.control import task_for_policy
from cislunar_env.envs import Task, TaskConfig
from cislunar_env.envs.loading import builtin_relative
from cislunar_env.evaluation import Policy, as_policy
from cislunar_env.evaluation.generators import seeded_generators

SHIPPED = Path(__file__).parent / "shipped"
SHIPPED_AGENTS = tuple(sorted(path.stem for path in SHIPPED.glob("*.safetensors")))
LEARNED_MODEL = "learned-model"
BUILTIN_POLICIES = (*BASELINES, "ppo", "ppo-kalman", "pretrained", LEARNED_MODEL)
IMPORT_PATH = re.compile(r"([A-Za-z_][\w.]*):([A-Za-z_][\w.]*)")


def _stand_in(name: str, task: Task) -> str | None:
    """The built-in task whose agent flies a task that has none of its own."""
    config = task.config
    if config.is_recovery:
        return ROLES.recovery
    if name == "pretrained" or config.is_family:
        return ROLES.family
    if name == "ppo":
        return ROLES.operational if config.observes_sun else ROLES.circular
    return None


def _shipped_weights(name: str, task: Task) -> Path:
    """The file of the agent that a name such as `ppo` or `pretrained` means on this task."""
    trained_on = builtin_relative(task) or _stand_in(name, task)
    if trained_on and name == "ppo-kalman" and f"{name}-{trained_on}" not in SHIPPED_AGENTS:
        name = "ppo"  # that task has nothing to estimate
    if f"{name}-{trained_on}" not in SHIPPED_AGENTS:
        raise InputError(
            f"no {name} agent ships for task {task.config.name!r}, or for its orbit and step: "
            "train one with `cislunar train --task`"
        )
    return SHIPPED / f"{name}-{trained_on}.safetensors"


def shipped_misfit(name: str, task: Task) -> str | None:
    """Why the shipped agent of this name cannot fly a task, if it cannot."""
    try:
        require_fit(task, Weights.load(_shipped_weights(name, task)))
    except InputError as error:
        return str(error)
    return None


def _weights_of_run(folder: Path) -> Path:
    first, *others = run_folders(folder)
    if others:
        raise InputError(f"{folder} holds several runs: name one, such as {first}")
    Run.open(first)
    if not (first / POLICY_FILE).exists():
        raise InputError(f"{first} has no policy yet: run `cislunar train --resume {first}`")
    return first / POLICY_FILE


def weight_file(name: str | Path, task: Task) -> Path | None:
    """That of a shipped agent or a run, or the file itself, if the name is one of those."""
    path = Path(name)
    if name in BUILTIN_POLICIES:
        return None if name in BASELINES else _shipped_weights(str(name), task)
    if name and path.is_dir():
        return _weights_of_run(path)
    if path.suffix.lower() == ".toml":
        return None
    _refuse_pickled(path)
    if path.is_file() or path.suffix == ".safetensors":
        return path
    return SHIPPED / f"{name}.safetensors" if name in SHIPPED_AGENTS else None


def _refuse_pickled(path: Path) -> None:
    """Loading another library's model runs code from it, so only the user's own module may."""
    if not path.exists() and Path(f"{path}.zip").is_file():
        path = Path(f"{path}.zip")
    if not path.is_file() or path.suffix == ".safetensors":
        return
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
    except (zipfile.BadZipFile, OSError):
        members = []
    if "policy.pth" in members:
        algorithm = "PPO" if "policy.optimizer.pth" in members else "TD3"
        algorithm = "SAC" if "ent_coef_optimizer.pth" in members else algorithm
        raise InputError(
            f"{path} is a Stable-Baselines3 file, and loading one can run code. If you trust it, "
            f"name it as module:callable: put `from stable_baselines3 import {algorithm}; model = "
            f"{algorithm}.load({str(path)!r})` in mine.py, with your algorithm, and use mine:model"
        )
    if members or path.suffix.lower() in (".pt", ".pth", ".pkl", ".ckpt", ".onnx", ".py"):
        raise InputError(
            f"{path} is not a cislunar weight file: load it in a module of your own, and name the "
            "policy as module:callable"
        )


def imported(module_name: str, attribute: str) -> Any:
    """A user's own object, from the current folder or from Python's path."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))  # a console script, unlike python -m, leaves it out
    found: Any = importlib.import_module(module_name)
    for part in attribute.split("."):
        found = getattr(found, part)
    return found


def _imported_policy(module_name: str, attribute: str, task: Task) -> Policy:
    try:
        found = imported(module_name, attribute)
        with seeded_generators(0):  # a class may draw its first weights
            return as_policy(found, task)
    except (InputError, ImportError, AttributeError, SyntaxError) as error:
        raise InputError(f"cannot load policy {module_name}:{attribute}: {error}") from None


def trained_task(name: str) -> TaskConfig | None:
    """The task that a run, a weight file or a shipped agent was trained on, if `name` is one."""
    if not name or name in BUILTIN_POLICIES:
        return None
    if (path := Path(name)).is_dir():
        return Run.open(run_folders(path)[0]).task
    if name in SHIPPED_AGENTS:
        path = SHIPPED / f"{name}.safetensors"
    return TaskConfig(**Weights.load(path).task) if path.suffix == ".safetensors" else None


def load_policy(name: str | Path, env: Any) -> Policy:
    """Load a baseline or a trained agent, as a policy with Stable-Baselines3's `predict`.

    Args:
        name: A baseline is "coast", "lqr", "floquet-lqr", "tuned-lqr", "lqg", "x-axis-crossing" or
            "mpc". A shipped agent is "ppo", "ppo-kalman", "pretrained" or "learned-model", and a
            task's name after it picks that task's agent, as in "ppo-halo-ops". You can also give a
            run folder, a weight file, a file from `cislunar tune`, or `module:callable`. Only the
            last of these runs any code of its own.
        env: A task, its name or any of its environments.

    Example:
        >>> env = gymnasium.make("cislunar/Halo-v0")
        >>> observation, info = env.reset(seed=0)
        >>> action, state = load_policy("pretrained", env).predict(observation)
        >>> action.shape
        (3,)
    """
    task, path = task_for_policy(env), Path(name)
    if name in BUILTIN_POLICIES and runs_in(path):
        warnings.warn(f"{name} is the built-in policy: for your run, write ./{name}", stacklevel=2)
    if name in BASELINES:
        return BASELINES[str(name)](task)
    if file := weight_file(name, task):
        return Agent(task, Weights.load(file))
    if path.suffix.lower() == ".toml":
        return tuned_policy(task, read_tuning(path))
    if match := IMPORT_PATH.fullmatch(str(name)):
        return _imported_policy(match[1], match[2], task)
    raise unknown(
        "policy", str(name), BUILTIN_POLICIES, "A run folder or module:callable works too."
    )
