"""A run folder: what to train, and how far it has got."""

import contextlib
import importlib.metadata
import json
import platform
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import filelock

from cislunar_env._errors import InputError
from cislunar_env._files import read_text, write_atomically
from cislunar_env._outputs import new_folder
from cislunar_env._settings import check_version, to_toml
from cislunar_env.agents._tensors import load_tensors
from cislunar_env.agents.recipe import Recipe
from cislunar_env.envs import Task, TaskConfig, load_task
from cislunar_env.envs.loading import in_split
from cislunar_env.legacy.files import current_recipe

FORMAT_VERSION = 3
RUN_FILE = "run.json"
POLICY_FILE = "policy.safetensors"
START_FILE = "start.safetensors"
CHECKPOINT_FILE = "checkpoint.safetensors"
_ROUNDS_KEY = "stages_done"  # under which every checkpoint counts its rounds
_PLAN_FILE, _PLAN_VERSION = "seeds.json", 1
_PACKAGES = (
    "cislunar-env",
    "gymnasium",
    "numba",
    "numpy",
    "scipy",
    "sb3-contrib",
    "stable-baselines3",
    "torch",
)


@dataclass
class Progress:
    """How far a run has got, and what its best policy did on the validation seeds."""

    rounds_done: int = 0
    best_steps: int = 0
    best_score_m_s: float | None = None
    best_success_rate: float = 0.0
    best_delta_v_m_s: float | None = None

    @classmethod
    def of(cls, checkpoint_header: dict[str, Any]) -> "Progress":
        stored = dict(checkpoint_header["progress"])
        return cls(stored.pop(_ROUNDS_KEY), **stored)

    def stored(self) -> dict[str, Any]:
        """As a checkpoint's header holds it."""
        values = asdict(self)
        return {_ROUNDS_KEY: values.pop("rounds_done"), **values}


@dataclass(frozen=True)
class Run:
    folder: Path
    task: TaskConfig
    recipe: Recipe
    seed: int

    def create(self, start: bytes | None = None) -> None:
        """Fill an empty folder. The two TOML files are copies for people; run.json is read back.

        That file comes last, so a folder that holds it is whole.
        """
        self.folder.mkdir(parents=True, exist_ok=True)
        if start:
            write_atomically(self.folder / START_FILE, start)
        task, recipe = self.task.plain(), self.recipe.plain()
        write_atomically(self.folder / "task.toml", to_toml(task))
        write_atomically(self.folder / "recipe.toml", to_toml(recipe | {"task": "task.toml"}))
        versions = {name: importlib.metadata.version(name) for name in _PACKAGES}
        versions["python"] = platform.python_version()
        facts = {"seed": self.seed, "task": task, "recipe": recipe, "versions": versions}
        facts["flown"] = Task(self.task).flown
        text = json.dumps({"format_version": FORMAT_VERSION, **facts}, indent=2)
        write_atomically(self.folder / RUN_FILE, text + "\n")

    def begun_in(self, folder: Path) -> "Run":
        """This run in that folder, which is filled unless it holds the run already."""
        run = replace(self, folder=folder)
        if not (folder / RUN_FILE).exists():
            run.create()
        return run

    @classmethod
    def open(cls, folder: Path) -> "Run":
        path = folder / RUN_FILE
        text = read_text(path)
        try:
            facts = json.loads(text)
            version = check_version(facts["format_version"], FORMAT_VERSION, path)
            if version < FORMAT_VERSION:
                facts["recipe"] = current_recipe(facts["recipe"], version)
            recipe = Recipe(**facts["recipe"])
            return cls(folder, TaskConfig(**facts["task"]), recipe, int(facts["seed"]))
        except (json.JSONDecodeError, KeyError, TypeError) as error:
            raise InputError(
                f"{path} is truncated or damaged: {error}. Restore it, or train anew from the "
                "recipe.toml beside it"
            ) from None

    @property
    def checkpoint(self) -> Path:
        return self.folder / CHECKPOINT_FILE

    def progress(self) -> Progress:
        if not self.checkpoint.exists():
            return Progress()
        return Progress.of(load_tensors(self.checkpoint, "checkpoint", header_only=True)[1])

    @property
    def finished(self) -> bool:
        return self.progress().rounds_done >= self.recipe.rounds

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other trainers out. The system drops the lock if this process dies."""
        lock = filelock.FileLock(self.folder / ".lock")
        try:
            lock.acquire(timeout=2)
        except filelock.Timeout:
            raise InputError(f"{self.folder} is being trained by another process") from None
        try:
            for leftover in self.folder.glob(".*.partial"):
                leftover.unlink()
            yield
        finally:
            lock.release()


def runs_in(folder: Path) -> list[Path]:
    """`folder` if it is a run, or else the runs directly inside it."""
    if (folder / RUN_FILE).exists():
        return [folder]
    return sorted(
        (path.parent for path in folder.glob(f"*/{RUN_FILE}")), key=lambda p: (len(p.name), p)
    )


def run_folders(folder: Path) -> list[Path]:
    """The same, where there must be one."""
    if not (found := runs_in(folder)):
        raise InputError(f"{folder} is not a run folder: it holds no {RUN_FILE}")
    return found


def _create_all(folder: Path, runs: Sequence[Run], start: bytes | None) -> None:
    """A plan lists the seeds until each has its folder, in case this process is killed."""
    if len(runs) > 1:
        plan = {"format_version": _PLAN_VERSION, "seeds": [run.seed for run in runs]}
        write_atomically(folder / _PLAN_FILE, json.dumps(plan))
    for run in runs:
        if not (run.folder / RUN_FILE).exists():
            run.create(start)
    (folder / _PLAN_FILE).unlink(missing_ok=True)


def resumed_runs(folder: Path) -> list[Run]:
    """The runs in a folder, with any that an interrupted `create_runs` had yet to make."""
    if (path := folder / _PLAN_FILE).exists():
        if not runs_in(folder):
            raise InputError(
                f"{folder} was stopped before it held a run: delete it, and start anew"
            )
        try:
            plan = json.loads(read_text(path))
            check_version(plan["format_version"], _PLAN_VERSION, path)
            seeds = [int(seed) for seed in plan["seeds"]]
        except (json.JSONDecodeError, KeyError, TypeError) as error:
            raise InputError(
                f"{path} is damaged: {error}. Delete {folder}, and start anew"
            ) from None
        first = Run.open(runs_in(folder)[0])
        start = first.folder / START_FILE
        runs = [Run(folder / f"seed{seed}", first.task, first.recipe, seed) for seed in seeds]
        _create_all(folder, runs, start.read_bytes() if start.exists() else None)
    return [Run.open(path) for path in run_folders(folder)]


def create_runs(
    recipe: Recipe,
    seeds: Sequence[int],
    out: Path | None,
    prefix: str = "",
    start: bytes | None = None,
) -> tuple[Path, list[Run]]:
    """One run in a new folder, or several in its subfolders.

    `start` is the weight file that the recipe's `start_from` names. Each run keeps a copy.
    """
    task = in_split(load_task(recipe.task), "train")
    recipe.training_tasks(task)  # a bad setting is refused before any writing
    recipe = recipe.replace(task=task.config.name)
    name = f"{prefix}{task.config.name}-{recipe.name}"
    if len(seeds) == 1:
        folder = new_folder(out, name, f"-seed{seeds[0]}")
        runs = [Run(folder, task.config, recipe, seeds[0])]
    else:
        folder = new_folder(out, name)
        runs = [Run(folder / f"seed{seed}", task.config, recipe, seed) for seed in seeds]
    try:
        _create_all(folder, runs, start)
    except BaseException:  # half a run could be neither resumed nor started again
        (folder / _PLAN_FILE).unlink(missing_ok=True)
        for run in runs:
            shutil.rmtree(run.folder, ignore_errors=True)
        raise
    return folder, runs
