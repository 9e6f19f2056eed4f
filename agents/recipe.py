"""A training recipe's settings."""

import warnings
from collections.abc import Generator, Mapping
from pathlib import Path
from typing import Annotated, Any, Self

import pydantic

from cislunar_env._errors import InputError, unknown
from cislunar_env._manifest import ROLES
from cislunar_env._settings import (
    Count,
    NonNegative,
    Positive,
    Settings,
    builtin_configs,
    find_config,
    fold_keys,
    read_toml,
)
from cislunar_env.agents._auto import automatic_values
from cislunar_env.agents.algorithm import Algorithm
from cislunar_env.agents.algorithms import ALGORITHMS
from cislunar_env.agents.design import Design, Imitation
from cislunar_env.agents.training_settings import TRAINING_SETTINGS, among
from cislunar_env.envs import Task, load_task
from cislunar_env.envs.core import MAX_ENVIRONMENTS
from cislunar_env.envs.loading import variant

_USUAL_ALGORITHM = "ppo"
# A recovery's training episodes are this much longer than its return. What they spend after the
# deadline stands for the score's terminal cost.
_PAST_THE_DEADLINE = 1.25


def _algorithm(name: Any) -> Algorithm:
    if (key := str(name).lower()) not in ALGORITHMS:
        raise unknown("algorithm", name, ALGORITHMS)
    return ALGORITHMS[key]


def _owners(key: str) -> list[Algorithm]:
    return [record for record in ALGORITHMS.values() if key in record.settings.model_fields]


class Recipe(Settings):
    """How an agent is trained. These keys serve every algorithm, and each has more of its own.

    Attributes:
        name: What the run is called. By default it is the name of the recipe's file.
        task: A built-in task, or the path of a task file relative to the recipe.
        algorithm: One of the algorithms below.
        total_steps: The environment steps to train for. They are rounded to whole rollouts.
        num_envs: How many episodes run side by side. For "gradient", they make one update.
        checkpoints: How many rounds the run has. Each ends with validation and a checkpoint.
        validation_episodes: How many episodes each validation flies.
        hidden: The widths of the network's hidden layers.
        learning_rate: The learning rate at the start.
        final_learning_rate: The learning rate at the end. It falls linearly to this.
        start_from: For "gradient", a trained agent whose weights, `hidden` and `design` the run
            takes. The run keeps a copy, as `start.safetensors`.
        design: The table of what surrounds the network.
        imitation: The table of a warm start by imitation.
        env: Task settings for the training episodes alone. They may be the training aids,
            `failure_penalty_m_s`, `revolutions`, `drift_min_km`, `drift_max_km` and `stray_km`.
    """

    name: str = "custom"
    task: str = ROLES.default
    algorithm: str = _USUAL_ALGORITHM
    total_steps: Count = 1_000_000
    num_envs: Annotated[int, pydantic.Field(ge=1, le=MAX_ENVIRONMENTS)] = 256
    checkpoints: Annotated[int, pydantic.Field(ge=1, le=10_000)] = 20
    validation_episodes: Annotated[int, pydantic.Field(ge=1, le=MAX_ENVIRONMENTS)] = 256

    hidden: tuple[Annotated[int, pydantic.Field(ge=1, le=4096)], ...] = (64, 64)
    learning_rate: Positive = 1e-3
    final_learning_rate: NonNegative = 0.0
    # The algorithm's own settings. In files, and as keywords, their keys stand beside these.
    own: Any = None

    start_from: str | None = None
    design: Design = Design()
    imitation: Imitation | None = None
    env: dict[str, float] = pydantic.Field(default_factory=dict)

    @classmethod
    def _as_fields(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        """Stored recipes hold the keys of other algorithms too. Those are dropped."""
        values = fold_keys(values)
        record = _algorithm(values.get("algorithm", _USUAL_ALGORITHM))
        shared_keys = [key for key in cls.model_fields if key != "own"]
        own_keys = list(record.settings.model_fields)
        for key in values:
            if key not in shared_keys and not _owners(key):
                raise unknown("setting", key, [*shared_keys, *own_keys])
        shared = {key: value for key, value in values.items() if key in shared_keys}
        own = record.settings(**{key: value for key, value in values.items() if key in own_keys})
        return shared | {"algorithm": record.name, "own": own}

    def __iter__(self) -> Generator[tuple[str, Any], None, None]:
        for key, value in super().__iter__():
            yield from value if key == "own" else [(key, value)]

    def plain(self) -> dict[str, Any]:
        shared = self.model_dump(mode="json", exclude_none=True, exclude={"own"})
        return shared | self.own.plain()

    @pydantic.field_validator("env")
    @classmethod
    def _training_settings(cls, env: dict[str, float]) -> dict[str, float]:
        return among(TRAINING_SETTINGS, "training setting", env)

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        self.record.check(self)
        return self

    @property
    def record(self) -> Algorithm:
        """That of its algorithm."""
        return ALGORITHMS[self.algorithm]

    @property
    def method(self) -> str:
        """How results describe an agent trained this way."""
        method = self.record.method(self)
        extras = {
            "mirror": "mirrored",
            "history": "with a history",
            "kalman_filter": "Kalman filter",
            "safety_filter": "safety filter",
        }
        notes = [text for key, text in extras.items() if getattr(self.design, key)]
        return ", ".join([method, *notes, *["no Floquet modes"] * (not self.design.floquet_modes)])

    def track(self, filtered: bool) -> str:
        """What an agent trained this way is given, if it flies `filtered` or not."""
        design = self.design
        helpers = self.imitation, design.residual_on, design.steering, design.safety_filter
        if self.record.uses_model or any(helpers):
            return "model"
        return "estimate" if filtered else "observation"

    def training_tasks(self, task: Task) -> list[Task]:
        """The task as training flies it, once for each variation."""
        tasks, config = [], task.config
        for variation in self.record.variations(self):
            settings = self.env | variation
            if config.is_recovery:
                deadline = config.return_steps / config.steps_per_revolution
                settings |= {"return_revolutions": deadline}
                settings |= {"revolutions": _PAST_THE_DEADLINE * deadline}
            tasks.append(variant(task, **settings))
        return tasks

    @property
    def update_steps(self) -> int:
        """The steps of one rollout."""
        return self.record.update_steps(self)

    @property
    def round_steps(self) -> int:
        """Steps between checkpoints: a whole number of rollouts."""
        rollout = self.update_steps
        return rollout * max(1, round(self.total_steps / self.checkpoints / rollout))

    @property
    def round_ends(self) -> list[int]:
        """The step count at each checkpoint."""
        return self.record.round_ends(self)

    @property
    def rounds(self) -> int:
        return len(self.round_ends)


def _merged(values: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """A table in `changes` changes only its keys."""
    merged = dict(values)
    for key, value in fold_keys(changes).items():
        if isinstance(value, dict) and isinstance(values.get(key), dict):
            value = fold_keys(values[key]) | fold_keys(value)
        merged[key] = value
    return merged


def _read_recipe(path: Path) -> dict[str, Any]:
    """A file's keys, over those of the built-in recipe that it is `based_on`."""
    values = read_toml(path)
    if isinstance(task := values.get("task"), str) and (path.parent / task).is_file():
        values["task"] = str(path.parent / task)
    if "based_on" not in values:
        return values
    base, builtin = str(values.pop("based_on")), builtin_configs("recipe")
    if base not in builtin:
        raise unknown("built-in recipe for based_on", base, builtin)
    return _merged(_read_recipe(builtin[base]), values)


def _is_auto(key: str, value: Any) -> bool:
    return key not in ("name", "task") and isinstance(value, str) and value.lower() == "auto"


def _with_numbers(
    values: dict[str, Any], numbers: dict[str, Any] | None, prefix: str = ""
) -> dict[str, Any]:
    """A copy in which each "auto" is its entry of `numbers`, or is left out if there are none."""
    result = {}
    for key, value in fold_keys(values).items():
        if key in ("design", "env") and isinstance(value, dict):
            result[key] = _with_numbers(value, numbers, f"{key}.")
        elif not _is_auto(key, value):
            result[key] = value
        elif numbers is not None:
            if prefix + key not in numbers:
                raise InputError(f'{prefix}{key} cannot be "auto": only {", ".join(numbers)} can')
            result[key] = numbers[prefix + key]
    return result


def _without_auto(values: dict[str, Any]) -> dict[str, Any]:
    """Each "auto" becomes the number that suits the task, so a run stores only numbers."""
    given = _with_numbers(values, None)
    if given == values:
        return values
    rest = Recipe(**given)
    has_memory = rest.design.kalman_filter or rest.design.steering or rest.record.has_memory
    given_steps = rest.total_steps if "total_steps" in given else None
    numbers = automatic_values(load_task(rest.task), not has_memory, given_steps)
    return _with_numbers(values, numbers)


def _tell_of_idle_keys(recipe: Recipe, given: dict[str, Any]) -> None:
    """A key of another algorithm has no effect. Stored recipes hold them all, at their defaults."""
    for key, value in given.items():
        if not (owners := _owners(key)) or recipe.record in owners:
            continue
        default = owners[0].settings().plain().get(key)
        if value == default or _is_auto(key, value):
            continue
        names = ", ".join(owner.name for owner in owners)
        cause = f"{key} has no effect with the algorithm {recipe.algorithm}: it belongs to {names}"
        if owners[0].keys_are_exclusive:
            raise InputError(f"{cause}. Remove it, or change the algorithm")
        warnings.warn(cause, stacklevel=3)


def load_recipe(source: str | Path, **overrides: Any) -> Recipe:
    """A built-in recipe by name, or a TOML file. A table in `overrides` changes only its keys."""
    path = find_config("recipe", source)
    values = _merged({"name": path.stem, **_read_recipe(path)}, overrides)
    recipe = Recipe(**_without_auto(values))
    _tell_of_idle_keys(recipe, _merged(read_toml(path), overrides))
    return recipe
