"""A short tuning for a task that has no shipped one. It is kept in the user's cache."""

import contextlib
import functools
import hashlib
import itertools
import logging
from pathlib import Path
from typing import Any

from cislunar_env._errors import InputError
from cislunar_env._files import write_atomically
from cislunar_env._kernel_cache import cache_folder
from cislunar_env._settings import read_toml, to_toml
from cislunar_env.baselines.record import Tunable
from cislunar_env.baselines.tuning import tune
from cislunar_env.envs import Task, TaskConfig
from cislunar_env.evaluation.store import package_checksum

_GENERATIONS, _EPISODES = 6, 24
_log = logging.getLogger("cislunar_env.baselines.by_name")


def _kept_path(config: TaskConfig, name: str) -> Path:
    """A search is the same each time, so the package and the task decide its result."""
    identity = repr((package_checksum(), config.plain()))
    digest = hashlib.sha256(identity.encode()).hexdigest()[:24]
    return cache_folder() / "tunings" / f"{name}-{digest}.toml"


def _searched(config: TaskConfig, name: str, tunable: Tunable) -> Any:
    _log.warning(
        "%s ships no tuning for this task, so it is tuned briefly now, and kept for the next "
        "time. `cislunar tune` searches longer.",
        name,
    )
    done = itertools.count(1)

    def on_generation() -> None:
        _log.warning("tuning %s: generation %d of %d", name, next(done), _GENERATIONS)

    return tune(Task(config), tunable, _GENERATIONS, _EPISODES, on_generation=on_generation)


@functools.lru_cache(maxsize=8)
def brief_tuning(config: TaskConfig, name: str, tunable: Tunable) -> Any:
    """The kept tuning of the baseline so named, or else a new one."""
    path = _kept_path(config, name)
    with contextlib.suppress(InputError):  # it is missing or damaged
        tuning = tunable.tuning(**read_toml(path))
        _log.warning("%s ships no tuning for this task, and uses the brief one in %s", name, path)
        return tuning
    tuning = _searched(config, name, tunable)
    with contextlib.suppress(InputError, OSError):  # no folder may be writable
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, to_toml(tuning.plain()))
    return tuning
