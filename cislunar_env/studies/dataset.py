"""Episodes of any policy, written as a Minari dataset for offline learning."""

import contextlib
import dataclasses
import functools
import os
import shutil
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError, missing_extra, unknown
from cislunar_env._manifest import TASKS
from cislunar_env._version import __version__
from cislunar_env.agents import load_policy
from cislunar_env.control import Policy
from cislunar_env.envs import Task
from cislunar_env.envs.settings.sources import load_config
from cislunar_env.evaluation import evaluate
from cislunar_env.evaluation.rollout import Rollout
from cislunar_env.evaluation.seeds import VALIDATION
from cislunar_env.evaluation.workers import Workers

FORMAT_VERSION = 1
KINDS = EXPERT, NOISY, MIXED = "expert", "noisy", "mixed"
USUAL_NOISE = 0.1
_BATCH, _BATCHES_AT_ONCE = 64, 8
_REFERENCE_SEEDS = range(VALIDATION, VALIDATION + 16)
_ROOT_VARIABLE = "MINARI_DATASETS_PATH"


class Episode(NamedTuple):
    seed: int
    observations: Array  # one more than the steps
    actions: Array
    rewards: Array
    is_success: bool


def _noise(seeds: Sequence[int], sizes: Sequence[float], steps: int) -> Iterator[Array]:
    """For each step. An episode's own noise depends on its seed alone."""
    draws = [np.random.default_rng(seed).standard_normal((steps, 3), np.float32) for seed in seeds]
    return iter(np.stack(draws, axis=1) * np.array(sizes, np.float32)[:, None])


def flown_episodes(
    policy: Policy, task: Task, seeds: Sequence[int], noise_sizes: Sequence[float]
) -> list[Episode]:
    """As one batch. Each action gets noise of its episode's size, and the policy is told."""
    noise = _noise(seeds, noise_sizes, task.config.steps)

    def disturb(actions: Array) -> Array:
        return (actions + next(noise)).clip(-1, 1).astype(np.float32).astype(float)

    rollout = Rollout(task, policy, seeds, disturb=disturb)
    observations, actions, rewards = [rollout.observations], [], []
    lengths, failed = np.zeros(len(seeds), int), np.zeros(len(seeds), bool)
    with rollout.repeatable():
        for ended in rollout:
            observations.append(rollout.reached.copy())
            actions.append(rollout.actions)
            rewards.append(rollout.rewards)
            if len(first := ended[lengths[ended] == 0]):
                lengths[first], failed[first] = len(actions), rollout.core.episodes["failed"][first]
                if lengths.all():
                    break
    seen, done, earned = np.array(observations), np.array(actions, np.float32), np.array(rewards)
    return [
        Episode(
            seed, seen[: n + 1, i].copy(), done[:n, i].copy(), earned[:n, i].copy(), not failed[i]
        )
        for i, (seed, n) in enumerate(zip(seeds, lengths, strict=True))
    ]


def _flown_by_name(name: str, task: Task, seeds: range, sizes: Sequence[float]) -> list[Episode]:
    return flown_episodes(load_policy(name, task), task, seeds, sizes)


def _reference_scores(task: Task) -> dict[str, dict[str, float]]:
    """The mean return of random actions and of the MPC, with the MPC's score too."""
    uniform = [np.sqrt(1 / 3)] * len(_REFERENCE_SEEDS)  # the spread of a uniform action
    random = _flown_by_name("coast", task, _REFERENCE_SEEDS, uniform)
    mpc = evaluate(load_policy("mpc", task), task, _REFERENCE_SEEDS)
    returns = -mpc.delta_v_m_s - task.failure_penalty_m_s * ~mpc.is_success
    return {
        "random": {"return": float(np.mean([episode.rewards.sum() for episode in random]))},
        "mpc": {
            "return": float(returns.mean()),
            "score_m_s": mpc.ranking_score_m_s,
            "success_rate": float(mpc.is_success.mean()),
        },
    }


def _env_spec(task: Task) -> Any:
    """It holds every setting, unless the task is a registered one."""
    name = task.config.name
    if name in TASKS and task.config == load_config(name, {}):
        return gymnasium.spec(f"cislunar/{TASKS[name].id}")
    general = gymnasium.spec("cislunar/StationKeeping-v0")
    return dataclasses.replace(general, kwargs={"config": task.config.plain()})


def _minari() -> Any:
    try:
        import h5py  # noqa: F401
        import minari
    except ImportError:
        raise InputError(missing_extra("minari", "cislunar dataset")) from None
    return minari


@contextlib.contextmanager
def _stored_in(root: Path | None) -> Iterator[None]:
    """Minari takes its folder from the environment."""
    earlier = os.environ.get(_ROOT_VARIABLE)
    if root is not None:
        os.environ[_ROOT_VARIABLE] = str(root.absolute())
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write the dataset: {error}") from None
    finally:
        os.environ.pop(_ROOT_VARIABLE, None)
        os.environ.update({_ROOT_VARIABLE: earlier} if earlier else {})


def _new_path(dataset_id: str) -> Path:
    from minari.dataset.minari_dataset import parse_dataset_id
    from minari.storage import get_dataset_path

    try:
        parse_dataset_id(dataset_id)
    except (ValueError, TypeError):
        raise InputError(
            f"{dataset_id!r} is not a Minari id: write it like cislunar/halo-ops/mpc-expert-v0"
        ) from None
    if (path := get_dataset_path(dataset_id)).exists():
        raise InputError(f"{path} already exists and is never overwritten: choose another --id")
    return Path(path)


@dataclass(frozen=True)
class Dataset:
    """What to collect.

    Attributes:
        policy: Its name, as `load_policy` takes it.
        task: The task to fly.
        seeds: Those of the episodes.
        kind: "expert" has no noise, and "noisy" has it in every episode. In "mixed", every second
            episode has it.
        noise: Its standard deviation, on each axis of the action.
    """

    policy: str
    task: Task
    seeds: range
    kind: str = EXPERT
    noise: float = USUAL_NOISE

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise unknown("kind of data", self.kind, KINDS)

    @property
    def usual_id(self) -> str:
        def word(text: str) -> str:
            return (
                "".join(c if c.isascii() and c.isalnum() else "-" for c in text).strip("-") or "own"
            )

        policy = word(Path(self.policy).stem)
        return f"cislunar/{word(self.task.config.name)}/{policy}-{self.kind}-v0"

    def _noise_of(self, seed: int) -> float:
        is_odd = (seed - self.seeds[0]) % 2
        return self.noise * {EXPERT: 0, NOISY: 1, MIXED: is_odd}[self.kind]

    def _episodes(self, workers: Workers, on_batch: Callable[[int], None]) -> Iterator[Episode]:
        """A few batches at a time, so that a large dataset is never all in memory."""
        batches = [
            self.seeds[first : first + _BATCH] for first in range(0, len(self.seeds), _BATCH)
        ]
        fly = functools.partial(_flown_by_name, self.policy, self.task)
        jobs = [functools.partial(fly, own, [*map(self._noise_of, own)]) for own in batches]
        for first in range(0, len(jobs), _BATCHES_AT_ONCE):
            for episodes in workers.map(jobs[first : first + _BATCHES_AT_ONCE]):
                yield from episodes
                on_batch(len(episodes))

    def write(
        self, dataset_id: str, root: Path | None, workers: Workers, on_batch: Callable[[int], None]
    ) -> dict[str, Any]:
        """Write it under Minari's folder, or under `root`. Returns what it records of itself."""
        minari, outcomes = _minari(), []
        from minari.data_collector import EpisodeBuffer

        def buffers() -> Iterator[Any]:
            for seed, observations, actions, rewards, won in self._episodes(workers, on_batch):
                outcomes.append((len(rewards), rewards.sum(), won))
                is_last = np.arange(len(rewards)) == len(rewards) - 1
                steps = observations, actions, rewards, is_last & (not won), is_last & won
                yield EpisodeBuffer(None, seed, None, *steps, infos={})

        with _stored_in(root):
            path = _new_path(dataset_id)
            method = str(getattr(load_policy(self.policy, self.task), "method", "user's policy"))
            references = _reference_scores(self.task)
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "`(author|code_permalink|eval_env)")
                    dataset = minari.create_dataset_from_buffers(
                        dataset_id,
                        buffers(),
                        env=_env_spec(self.task),
                        eval_env=_env_spec(self.task),
                        algorithm_name=f"{self.policy}: {method}",
                        ref_min_score=references["random"]["return"],
                        ref_max_score=references["mpc"]["return"],
                        num_episodes_average_score=len(_REFERENCE_SEEDS),
                        description=f"{self.kind} data on the task {self.task.config.name}",
                        data_format="hdf5",
                    )
                facts = self._facts(references, *np.transpose(outcomes))
                dataset.storage.update_metadata({"cislunar": facts})
            except BaseException:
                shutil.rmtree(path, ignore_errors=True)
                raise
        return {"id": dataset_id, "path": str(path), **facts}

    def _facts(self, references: Any, steps: Array, returns: Array, wins: Array) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "cislunar_env": __version__,
            "policy": self.policy,
            "kind": self.kind,
            "noise": self.noise * (self.kind != EXPERT),
            "first_seed": self.seeds[0],
            "episodes": len(self.seeds),
            "steps": int(steps.sum()),
            "mean_return": float(returns.mean()),
            "success_rate": float(wins.mean()),
            "references": references,
            "task": self.task.config.plain(),
        }
