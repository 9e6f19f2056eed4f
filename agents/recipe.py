"""A training recipe's settings."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

import pydantic

from cislunar_env._errors import InputError, unknown
from cislunar_env._manifest import ROLES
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
from cislunar_env.agents.gradient.gain_law import LawForm
from cislunar_env.baselines.by_name import BASELINES
from cislunar_env.envs import Task, load_task
from cislunar_env.envs.core import MAX_ENVIRONMENTS
from cislunar_env.envs.settings.config import ERROR_SETTINGS, TRAINING_AIDS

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
    """What surrounds an agent's network, both in training and in use.

    Attributes:
        residual_on: A built-in baseline, to whose action the network's output is added.
        residual_scale: The weight of the network's part of that sum.
        baseline_version: A value of 1 or 2 keeps that baseline as files of that format version knew
            it. Opening such a file sets it.
        steering: Whether the network steers a burn that the model computes.
        steering_slack: How much of that burn is deferred by default, in smallest burns. It pays
            under navigation error.
        kalman_filter: Whether the network sees the Kalman estimate in place of the last fix.
        mirror: Whether to reflect the observation and the action when the unstable mode is
            negative.
        history: How many past navigation fixes the network also sees.
        floquet_modes: Whether the network sees the parts of the observation that come from the
            Floquet modes.
        safety_filter: Whether the agent trains and flies behind the safety filter.
        thrust_scale_error: The standard deviation of the thruster's strength that the Kalman filter
            allows for, even if the task announces none.
        computed_burn: For the algorithm "gradient", whether the model computes the size of the burn
            that cancels the unstable mode.
        any_orbit: For "gradient", whether the network is told about its orbit, so that it can learn
            many orbits.
        tracking_km: For "gradient", each step is charged `soft_corridor_m_s` for every so many km
            from the reference. This replaces the soft corridor.
    """

    residual_on: Baseline | None = None
    residual_scale: Positive = 1.0
    baseline_version: Literal[1, 2] | None = None
    steering: bool = False
    steering_slack: NonNegative = 0.0
    kalman_filter: bool = False
    mirror: bool = False
    history: Annotated[int, pydantic.Field(ge=0, le=100)] = 0
    floquet_modes: bool = True
    safety_filter: bool = False
    thrust_scale_error: Fraction = 0.0

    computed_burn: bool = True
    any_orbit: bool = False
    tracking_km: Positive | None = None

    @property
    def law_form(self) -> LawForm:
        return LawForm(self.computed_burn, self.any_orbit, self.tracking_km)


class Imitation(Settings):
    """A warm start, in which the actor is fitted to a teacher's episodes.

    Attributes:
        teacher: The built-in baseline to imitate.
        episodes: How many episodes it flies.
        revolutions: Their length. By default it is the task's.
        wide_starts: The share of them that start with every mode excited.
        updates: The number of gradient steps in the fit.
        critic_steps: For so many environment steps after the fit, only the critic learns.
    """

    teacher: Baseline = "mpc"
    episodes: Count = 512
    revolutions: Positive | None = None
    wide_starts: Fraction = 0.5
    updates: Count = 10_000
    critic_steps: Steps = 200_000


class Recipe(Settings):
    """How an agent is trained.

    Attributes:
        name: What the run is called. By default it is the name of the recipe's file.
        task: A built-in task, or the path of a task file relative to the recipe.
        algorithm: "ppo", "sac", "td3" or "gradient".
        total_steps: The environment steps to train for. They are rounded to whole rollouts.
        num_envs: How many episodes run side by side. For "gradient", they make one update.
        checkpoints: How many rounds the run has. Each ends with validation and a checkpoint.
        validation_episodes: How many episodes each validation flies.
        hidden: The widths of the network's hidden layers.
        learning_rate: The learning rate at the start.
        final_learning_rate: The learning rate at the end. It falls linearly to this.
        batch_size: The steps in a minibatch.
        horizon_revolutions: The discount is 1 - 1 / n, where n is so many revolutions in steps.
        reward_scale: A factor on the reward.
        noise: The first standard deviation of exploration for PPO and TD3. SAC aims for the entropy
            of this standard deviation.
        final_noise: If it is set, the noise falls to this by the same factor at each round.
            Otherwise PPO learns its own noise, and the others keep theirs.
        rollout_steps: For PPO, the steps that each environment takes between updates.
        epochs: For PPO, the passes over each rollout.
        gae_lambda: For PPO, the lambda of generalised advantage estimation.
        clip_range: For PPO, the limit on the change of the probability ratio.
        buffer_size: For SAC and TD3, the steps that the replay buffer holds.
        learning_starts: For SAC and TD3, the steps before the first update.
        gradient_steps: For SAC and TD3, the updates after each step of the batch.
        target_update: For SAC and TD3, the rate at which the target networks follow.
        start_from: For "gradient", a trained agent whose weights, `hidden` and `design` the run
            takes. The run keeps a copy, as `start.safetensors`.
        design: The table of what surrounds the network.
        imitation: The table of a warm start by imitation.
        env: Task settings for the training episodes alone. They may be the training aids,
            `failure_penalty_m_s`, `revolutions`, `drift_min_km`, `drift_max_km` and `stray_km`.
        variations: For "gradient", a list of tables like `env`, which may also set any error or
            fault. Updates take turns among them, and the policy is not told which is in use.
        calibration_episodes: For "gradient", the episodes of each heat in a final search over the
            law's four factors. Zero leaves that search out.
    """

    name: str = "custom"
    task: str = ROLES.default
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

    rollout_steps: Annotated[int, pydantic.Field(ge=2)] = 32
    epochs: Count = 5
    gae_lambda: Fraction = 0.9
    clip_range: Positive = 0.2

    buffer_size: Count = 500_000
    learning_starts: Steps = 10_000
    gradient_steps: Count = 1
    target_update: Fraction = 0.01

    start_from: str | None = None
    design: Design = Design()
    imitation: Imitation | None = None
    env: dict[str, float] = pydantic.Field(default_factory=dict)
    variations: tuple[dict[str, float], ...] = ()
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
                "variations, calibration_episodes, start_from and the design keys "
                "computed_burn, any_orbit and tracking_km belong to the gradient algorithm: "
                'remove them, or set algorithm = "gradient"'
            )
        helpers = (self.imitation, design.residual_on, design.steering, design.mirror)
        if (design.history or not design.floquet_modes) and (
            design.steering or self.algorithm == "gradient"
        ):
            raise InputError(
                "design.history and design.floquet_modes are not for steering or for the "
                "gradient algorithm, which both need the plain observation: remove them"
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
                f"a rollout or buffer exceeds the limit of {_MAX_STORED_STEPS:,} steps: lower "
                "num_envs, rollout_steps or buffer_size"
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
    def round_steps(self) -> int:
        """Steps between checkpoints: a whole number of rollouts."""
        rollout = self.update_steps
        return rollout * max(1, round(self.total_steps / self.checkpoints / rollout))

    @property
    def rounds(self) -> int:
        return max(1, round(self.total_steps / self.round_steps))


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
