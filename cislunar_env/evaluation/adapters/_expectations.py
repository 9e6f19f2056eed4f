"""What a policy or a model shows of the environment that it was made for."""

import contextlib
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from cislunar_env._errors import InputError
from cislunar_env.envs import Task
from cislunar_env.envs.loading import task_of
from cislunar_env.envs.settings.meanings import MEANINGS, action_meanings, changed_meanings

_ADVICE = (
    "Rebuild the environment that it was trained in, with VecNormalize.load for any statistics, "
    "and give it to the model: PPO.load(path, env=envs), or Wrapped(model, envs)"
)
_ENOUGH_OBSERVATIONS = 1000  # statistics of so many may have been frozen on purpose


def is_stable_baselines3(model: Any) -> bool:
    return any(kind.__module__.startswith("stable_baselines3.") for kind in type(model).__mro__)


def task_behind(env: Any) -> Task:
    """The task of an environment, or of the first in a batch that holds separate ones."""
    return task_of(getattr(getattr(env, "unwrapped", env), "envs", [env])[0])


def warn_of_other_task(known: Task, met: Task) -> None:
    """If the same observation or action means something else in the task that a policy meets."""
    meanings = MEANINGS | action_meanings(met.config)
    if known is not met and (causes := changed_meanings(known.config, met.config, meanings)):
        warnings.warn(
            f"a policy that was made for {known.config.name!r} may fly badly here. The task "
            f"differs in {'; and in '.join(causes)}",
            stacklevel=4,
        )


def check_same_task(policy: Any, task: Task) -> None:
    """Warn if a policy's own task, or that of a model's environment, is unlike the one to fly."""
    known = getattr(policy, "task", None)
    if is_stable_baselines3(policy) and getattr(policy, "env", None) is not None:
        with contextlib.suppress(Exception):  # it may be closed, or none of this package's
            known = task_behind(policy.env)
    if isinstance(known, Task):
        warn_of_other_task(known, task)


def check_statistics(model: Any, name: str, seen: float, batch_size: int) -> None:
    """Warn of a normaliser that has `seen` too few observations to be the one of the training."""
    trained_steps = getattr(model, "num_timesteps", 0) if is_stable_baselines3(model) else 0
    if seen < max(batch_size + 1, min(trained_steps / 2, _ENOUGH_OBSERVATIONS)):
        warnings.warn(
            f"{name} has seen only {seen:.0f} observations, so it may lack the statistics that "
            "the model was trained with: load those that you saved",
            stacklevel=3,
        )


def _check_spaces(model: Any, observations: Any, actions: Any) -> None:
    wanted, given = model.observation_space.shape, observations.shape
    if wanted != given:
        frames, rest = divmod(int(np.prod(wanted or 0)), int(np.prod(given or 1)))
        cause = "another task's, or a wrapper's"
        if frames > 1 and not rest:
            cause = f"{frames} frames, as from VecFrameStack"
        raise InputError(
            f"the model expects observations of shape {wanted}, which may be {cause}, and would "
            f"get {given}. {_ADVICE}"
        )
    if model.action_space != actions:
        raise InputError(
            f"the model's actions are {model.action_space}, and would be taken for {actions}: it "
            f"was trained behind an action wrapper. {_ADVICE}"
        )
    if model.observation_space != observations:
        warnings.warn(
            "the model's observations have other bounds than those that it will get, so it may "
            f"have been trained behind a wrapper. {_ADVICE}",
            stacklevel=2,
        )


def _look_untouched(observations: Any, task: Task) -> bool:
    """The task's own have a phase of length 1, and a thruster that is on or off."""
    newest = np.asarray(observations)[..., -task.observation_size :]
    parts = {name: newest[..., where] for name, where in task.observation_parts.items()}
    on_circle = np.allclose(np.linalg.norm(parts["phase"], axis=-1), 1, atol=1e-4)
    return on_circle and bool(np.isin(parts["thrusting"], (0, 1)).all())


def check_expectations(
    model: Any, task: Task, spaces: tuple[Any, Any], wrappers: Sequence[str] = ()
) -> None:
    """Refuse a model that would get other observations or actions than it learned with.

    Args:
        model: Any policy. Only a Stable-Baselines3 model or policy shows what it expects.
        task: The task to fly.
        spaces: Those of the observations and actions, outside the wrappers.
        wrappers: The names of the wrappers that it will fly behind.
    """
    if not is_stable_baselines3(model):
        return
    last_seen = getattr(model, "_last_obs", None)
    # An on-policy model sets this attribute only behind VecNormalize.
    normalised = hasattr(model, "rollout_buffer") and model._last_original_obs is not None
    unchanged = set(wrappers) <= {"VecFrameStack"}
    fits = model.observation_space.shape == spaces[0].shape
    if fits and unchanged and last_seen is not None and not _look_untouched(last_seen, task):
        raise InputError(
            "the last observation that the model saw is not one of the task's own: it was trained "
            f"behind VecNormalize, or another wrapper that changes observations. {_ADVICE}"
        )
    _check_spaces(model, *spaces)
    judged = unchanged and last_seen is not None
    if normalised and not judged and "VecNormalize" not in wrappers:
        warnings.warn(
            "the model was trained behind VecNormalize, and will fly without it. That is right "
            f"only if it had norm_obs=False. {_ADVICE}",
            stacklevel=2,
        )
    is_off_policy = hasattr(model, "replay_buffer") and model._last_original_obs is not None
    if is_off_policy and last_seen is None and "VecNormalize" not in wrappers:
        warnings.warn(
            "the model will fly without VecNormalize. It may have been trained behind one: "
            "attaching an environment has erased the observation that would tell. To have it "
            f"checked, write {type(model).__name__}.load(path, env=envs, force_reset=False)",
            stacklevel=2,
        )
