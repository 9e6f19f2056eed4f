"""A training recipe's settings. docs/training.md explains each one."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

import pydantic

from cislunar_env._errors import InputError, unknown
from cislunar_env._settings import (
    Count,
    Fraction,
    NonNegative,
    Positive,
    Settings,
    builtin_configs,
    find_config,
    fold_keys,
    read_toml,
)
from cislunar_env.agents._auto import automatic_values
from cislunar_env.baselines.by_name import BASELINES
from cislunar_env.control.gain_law import LawForm
from cislunar_env.envs import Task, load_task
from cislunar_env.envs.config import ERROR_SETTINGS, TRAINING_AIDS
from cislunar_env.envs.core import MAX_ENVIRONMENTS

# A recipe may change how training episodes start, last and score, and never the physics.
_TRAINING_SETTINGS = (
    *TRAINING_AIDS,
    "soft_corridor_start",
    "failure_penalty_m_s",
    "revolutions",
    "drift_min_km",
    "drift_max_km",
    "stray_km",
)
_VARIED_SETTINGS = (
    *_TRAINING_SETTINGS,
    *ERROR_SETTINGS,
    "insertion_position_km",
    "insertion_velocity_m_s",
)
_MAX_STORED_STEPS = 20_000_000
# A recovery's training episodes are this much longer than its return. What they spend after the
# deadline stands for the score's terminal cost.
_PAST_THE_DEADLINE = 1.25


def _baseline(name: str) -> str:
    """Built-in baselines only, so that no stored file can name code to run."""
    if name not in BASELINES:
        raise unknown("baseline", name, BASELINES)
    return name


Baseline = Annotated[str, pydantic.AfterValidator(_baseline)]
Steps = Annotated[int, pydantic.Field(ge=0)]


class Design(Settings):
    """What surrounds an agent's network, in training and in use."""

    residual_on: Baseline | None = None
    residual_scale: Positive = 1.0
    baseline_version: Literal[1, 2] | None = None  # set on opening a file of that format version
    steering: bool = False
    steering_slack: NonNegative = 0.0
    kalman_filter: bool = False
    mirror: bool = False
    history: Annotated[int, pydantic.Field(ge=0, le=100)] = 0  # the fixes that it remembers
    floquet_modes: bool = True
    safety_filter: bool = False
    thrust_scale_error: Fraction = 0.0  # that the Kalman filter allows for, unannounced

    computed_burn: bool = True  # the gradient algorithm
    any_orbit: bool = False
    tracking_km: Positive | None = None

    @property
    def law_form(self) -> LawForm:
        return LawForm(self.computed_burn, self.any_orbit, self.tracking_km)


class Imitation(Settings):
    """A warm start: fit the actor to a teacher's flights, then let the critic catch up."""

    teacher: Baseline = "mpc"
    episodes: Count = 512
    revolutions: Positive | None = None
    wide_starts: Fraction = 0.5
    updates: Count = 10_000
    critic_steps: Steps = 200_000


class Recipe(Settings):
    name: str = "custom"
    task: str = "halo"
    algorithm: Literal["ppo", "sac", "td3", "gradient"] = "ppo"
    total_steps: Count = 1_000_000
    num_envs: Annotated[int, pydantic.Field(ge=1, le=MAX_ENVIRONMENTS)] = 256
    checkpoints: Annotated[int, pydantic.Field(ge=1, le=10_000)] = 20
    validation_episodes: Annotated[int, pydantic.Field(ge=1, le=MAX_ENVIRONMENTS)] = 256

    hidden: tuple[Annotated[int, pydantic.Field(ge=1, le=4096)], ...] = (64, 64)
    learning_rate: Positive = 1e-3
    final_learning_rate: NonNegative = 0.0
    batch_size: Annotated[int, pydantic.Field(ge=2)] = 1024
    horizon_revolutions: Positive = 3.3
    reward_scale: Positive = 5.0
    noise: Positive = 0.22
    final_noise: Positive | None = None

    rollout_steps: Annotated[int, pydantic.Field(ge=2)] = 32  # PPO
    epochs: Count = 5
    gae_lambda: Fraction = 0.9
    clip_range: Positive = 0.2

    buffer_size: Count = 500_000  # SAC and TD3
    learning_starts: Steps = 10_000
    gradient_steps: Count = 1
    target_update: Fraction = 0.01

    start_from: str | None = None  # the gradient algorithm
    design: Design = Design()
    imitation: Imitation | None = None
    env: dict[str, float] = pydantic.Field(default_factory=dict)
    variations: tuple[dict[str, float], ...] = ()  # the gradient algorithm
    calibration_episodes: Annotated[int, pydantic.Field(ge=0, le=MAX_ENVIRONMENTS)] = 0

    @pydantic.field_validator("algorithm", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return value.lower() if isinstance(value, str) else value

    @pydantic.field_validator("env")
    @classmethod
    def _training_settings(cls, env: dict[str, float]) -> dict[str, float]:
        for key in (env := fold_keys(env)):
            if key not in _TRAINING_SETTINGS:
                raise unknown("training setting", key, _TRAINING_SETTINGS)
        return env

    @pydantic.field_validator("variations")
    @classmethod
    def _varied_settings(cls, variations: Any) -> Any:
        for key in (key for each in variations for key in fold_keys(each)):
            if key not in _VARIED_SETTINGS:
                raise unknown("setting to vary", key, _VARIED_SETTINGS)
        return tuple(map(fold_keys, variations))

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        design = self.design
        for_gradients = self.variations, self.calibration_episodes, self.start_from
        if self.algorithm != "gradient" and (any(for_gradients) or design.law_form != LawForm()):
            raise InputError(
                "variations, calibration_episodes, start_from and the design's computed_burn, "
                "any_orbit and tracking_km belong to the gradient algorithm"
            )
        helpers = (self.imitation, design.residual_on, design.steering, design.mirror)
        if (design.history or not design.floquet_modes) and (
            design.steering or self.algorithm == "gradient"
        ):
            raise InputError(
                "design.history and design.floquet_modes are not for steering, or for the "
                "gradient algorithm"
            )
        if self.algorithm == "gradient" and (any(helpers) or design.safety_filter):
            raise InputError(
                "the gradient algorithm takes no imitation, residual_on, steering, mirror or "
                "safety_filter"
            )
        if sum(map(bool, (self.imitation, self.design.residual_on, self.design.steering))) > 1:
            raise InputError("choose only one of imitation, design.residual_on and design.steering")
        if max(self.num_envs * self.rollout_steps, self.buffer_size) > _MAX_STORED_STEPS:
            raise InputError(
                f"a rollout or buffer exceeds the limit of {_MAX_STORED_STEPS:,} steps"
            )
        return self

    @property
    def method(self) -> str:
        """How results describe an agent trained this way."""
        origin = "from scratch"
        if self.imitation:
            origin = f"after imitating {self.imitation.teacher}"
        elif self.design.residual_on:
            origin = f"residual on {self.design.residual_on}"
        elif self.design.steering:
            origin = "steering a mode-cancelling burn"
        method = f"{self.algorithm.upper()} {origin}"
        if self.algorithm == "gradient":
            base = (
                "around a computed burn" if self.design.computed_burn else "with no computed burn"
            )
            method = f"gains learned by gradient, {base}"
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
        if self.algorithm == "gradient" or any(helpers):
            return "model"
        return "estimate" if filtered else "observation"

    def training_tasks(self, task: Task) -> list[Task]:
        """The task as training flies it, once for each variation."""
        tasks, config = [], task.config
        for variation in self.variations or [{}]:
            settings = self.env | variation
            if config.is_recovery:
                deadline = config.return_steps / config.steps_per_revolution
                settings |= {"return_revolutions": deadline}
                settings |= {"revolutions": _PAST_THE_DEADLINE * deadline}
            tasks.append(load_task(task, **settings))
        return tasks

    @property
    def update_steps(self) -> int:
        """The steps of one rollout of Stable-Baselines3."""
        return self.num_envs * (self.rollout_steps if self.algorithm == "ppo" else 1)

    @property
    def stage_steps(self) -> int:
        """Steps between checkpoints: a whole number of rollouts."""
        rollout = self.update_steps
        return rollout * max(1, round(self.total_steps / self.checkpoints / rollout))

    @property
    def stages(self) -> int:
        return max(1, round(self.total_steps / self.stage_steps))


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
    has_model = rest.design.kalman_filter or rest.design.steering or rest.algorithm == "gradient"
    return _with_numbers(values, automatic_values(load_task(rest.task), may_remember=not has_model))


def load_recipe(source: str | Path, **overrides: Any) -> Recipe:
    """A built-in recipe by name, or a TOML file. A table in `overrides` changes only its keys."""
    path = find_config("recipe", source)
    values = {"name": path.stem, **_read_recipe(path)}
    return Recipe(**_without_auto(_merged(values, overrides)))
