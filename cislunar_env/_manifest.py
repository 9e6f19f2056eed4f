"""The benchmark's tasks, as configs/benchmark.toml lists them."""

import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from cislunar_env import configs


class Entry(NamedTuple):
    """What the package knows of a benchmark task, beyond its settings.

    Attributes:
        id: Its Gymnasium id, in the namespace cislunar.
        question: What it asks, for the manual.
        description: The opening of its page there.
        seed_group: Tasks of one group share their published seeds, which come from all of their
            weights and tunings. By default a task has its own.
        agents: The shipped agents that its leaderboard gets beside its own.
        robustness: Its rows in the leaderboard's table on robustness. `studies/trials.py` has the
            changes that they name.
        single_faults: Whether its policies meet each fault alone, with no warning.
        trial_agents: The shipped agents that fly those rows, and the rows of robustness, beside
            the usual policies.
        safety_filter: Whether it has a row in the table on the safety filter.
        in_suite: Whether `cislunar suite` trains on it by default.
        reference: If a file of its name in data/ holds its reference: the orbit, the epoch and the
            revolutions of that. There must be room for episodes three times as long.
    """

    id: str
    question: str
    description: str
    seed_group: str | None = None
    agents: Sequence[str] = ()
    robustness: Sequence[str] = ()
    single_faults: bool = False
    trial_agents: Sequence[str] = ()
    safety_filter: bool = False
    in_suite: bool = False
    reference: tuple[str, str, int] | None = None


class Roles(NamedTuple):
    """The task that the package takes when it needs one of a kind."""

    default: str
    circular: str  # the paper's conditions, as is the next
    elliptic: str
    operational: str  # with errors of navigation and thrust, and with solar pressure
    ephemeris: str
    impulsive: str
    faults: str
    recovery: str
    family: str
    uncertain: str  # each episode draws the sizes of its errors


_MANIFEST = tomllib.loads(Path(configs.__file__).with_name("benchmark.toml").read_text("utf-8"))
TASKS = {name: Entry(**values) for name, values in _MANIFEST["tasks"].items()}
ROLES = Roles(**_MANIFEST["roles"])
