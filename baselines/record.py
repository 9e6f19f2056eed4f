"""What the package knows of a baseline. Each has one record, which `by_name.py` lists."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from cislunar_env._arrays import Array
from cislunar_env._settings import Settings
from cislunar_env.control import BatchPolicy
from cislunar_env.envs import Task


@dataclass(frozen=True)
class Ranges:
    """Settings as numbers within bounds, which evolution searches. It suits a quick policy.

    Attributes:
        at: The tuning for a choice of the numbers.
        bounds: The least and the most of each.
        start: The first choice.
    """

    at: Callable[[Array], Any]
    bounds: Sequence[tuple[float, float]]
    start: Sequence[float]


@dataclass(frozen=True)
class Ladders:
    """A few values for each setting, which race one another. It suits a slow policy.

    Attributes:
        values: For each setting that may change, its values in rising order.
        start: The first value of every setting.
    """

    values: Mapping[str, Sequence[Any]]
    start: dict[str, Any]


@dataclass(frozen=True)
class Tunable:
    """How a baseline is tuned.

    Attributes:
        tuning: The class of its tuning files.
        build: The policy for a task and a tuning.
        space: What to search on a task, from a tuning or else from a usual setting.
    """

    tuning: type[Settings]
    build: Callable[[Task, Any], BatchPolicy]
    space: Callable[[Task, Any], Ranges | Ladders]


@dataclass(frozen=True)
class Baseline:
    """A classical policy that every command knows by name. Its law owns any C code.

    Attributes:
        name: What users call it.
        build: The policy for a task. Without this, it flies its shipped tuning, or else a brief one
            that is made on the spot.
        tunable: How `cislunar tune` searches its settings, if it has any.
        reduces_to: The name of a simpler baseline, on a task where that is the same policy.
        shipped: Its shipped tuning for a task, if that is not simply the file of its name.
        is_compared: Whether a task's default comparison, and so its leaderboard, includes it.
        on_curves: Whether it then also stands beside each learning curve.
    """

    name: str
    build: Callable[[Task], BatchPolicy] | None = None
    tunable: Tunable | None = None
    reduces_to: Callable[[Task], str | None] = lambda task: None
    shipped: Callable[[Task], dict[str, Any] | None] | None = None
    is_compared: Callable[[Task], bool] = lambda task: True
    on_curves: bool = True


def four_digits(value: float) -> float:
    """A searched number, as a tuning file gives it."""
    return float(f"{value:.4g}")
