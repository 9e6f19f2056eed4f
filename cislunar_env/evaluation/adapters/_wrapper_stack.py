"""The wrappers of a user's environment, read off it as layers that can be rebuilt, frozen."""

import copy
import functools
import importlib
from dataclasses import dataclass, field
from typing import Any

import gymnasium
from gymnasium import vector, wrappers
from stable_baselines3.common import vec_env
from stable_baselines3.common.monitor import Monitor

from cislunar_env._errors import InputError
from cislunar_env.evaluation.adapters._relay import Layer

# These change no observation and no action.
_TRANSPARENT = (
    Monitor,
    gymnasium.RewardWrapper,
    wrappers.Autoreset,
    wrappers.HumanRendering,
    wrappers.NormalizeReward,
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RecordEpisodeStatistics,
    wrappers.RecordVideo,
    wrappers.RenderCollection,
    wrappers.TimeLimit,
    vector.VectorRewardWrapper,
    wrappers.vector.DictInfoToList,
    wrappers.vector.NormalizeReward,
    wrappers.vector.RecordEpisodeStatistics,
    vec_env.VecCheckNan,
    vec_env.VecMonitor,
    vec_env.VecVideoRecorder,
)
_NORMALISERS = (
    wrappers.NormalizeObservation,
    wrappers.vector.NormalizeObservation,
    vec_env.VecNormalize,
)
_SPACES = "observation_space", "action_space"


@dataclass
class WrapperStack:
    """Innermost first: the wrappers of each environment, then Stable-Baselines3's of the batch."""

    each: list[Layer] = field(default_factory=list)
    batch: list[Layer] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    # For each normaliser: its name, the observations that it has seen, and those of one reset.
    statistics: list[tuple[str, float, int]] = field(default_factory=list)
    arrays: str = "numpy"  # the library whose arrays the outermost wrapper gives and takes


def _deep_copy(wrapper: Any, replaced: dict[int, Any]) -> Any:
    """With other objects in place of those that have these ids."""
    if not isinstance(wrapper, vec_env.VecEnvWrapper):
        return copy.deepcopy(wrapper, replaced)
    # Its __getattr__ never returns on an empty instance, and its class's members cannot be copied.
    members = wrapper.class_attributes
    duplicate = object.__new__(type(wrapper))
    replaced = replaced | {id(members): dict.fromkeys(members), id(wrapper): duplicate}
    duplicate.__dict__.update(copy.deepcopy(vars(wrapper), replaced))
    return duplicate


def _rebuilt(template: Any, placeholder: object, spaces: dict[str, Any], inner: Any) -> Any:
    wrapper = _deep_copy(template, {id(placeholder): inner})
    for name, space in spaces.items():
        setattr(wrapper, name, space)
    if isinstance(wrapper, vec_env.VecEnvWrapper):
        wrapper.num_envs = inner.num_envs
    if isinstance(wrapper, wrappers.NormalizeObservation):
        wrapper.update_running_mean = False
    return wrapper


def _copying(wrapper: Any, inner: Any) -> Layer:
    """A layer made of a copy that is cut off from what the wrapper holds."""
    placeholder = gymnasium.Env[Any, Any]()
    template = _deep_copy(wrapper, {id(inner): placeholder, id(inner.unwrapped): placeholder})
    # Some wrappers write their spaces on the environment inside them, and keep none of their own.
    spaces = {name: getattr(wrapper, name) for name in _SPACES if hasattr(wrapper, name)}
    return functools.partial(_rebuilt, template, placeholder, spaces)


def _statistics(wrapper: Any) -> tuple[str, float, int]:
    moments = wrapper.obs_rms
    seen = (next(iter(moments.values())) if isinstance(moments, dict) else moments).count
    if seen < 1:
        raise InputError(
            f"{type(wrapper).__name__} has seen no observation, so it lacks the statistics that "
            "the model was trained with: load those that you saved"
        )
    return type(wrapper).__name__, seen, getattr(wrapper, "num_envs", 1)


def converting(source: str, target: str, inner: Any) -> Any:
    """Gymnasium's wrapper from the arrays of one library to another's. Both are named."""
    libraries = importlib.import_module(source), importlib.import_module(target)
    return wrappers.ArrayConversion(inner, *libraries)


def _libraries(wrapper: Any) -> list[str]:
    """The names of the two that a wrapper such as `NumpyToTorch` converts between, or none."""
    found = (vars(wrapper).get(key) for key in ("_env_xp", "_target_xp"))
    return [each.__name__.removeprefix("array_api_compat.") for each in found if each]


def _normalised(settings: dict[str, Any], moments: Any, inner: Any) -> Any:
    wrapper = vec_env.VecNormalize(inner, training=False, norm_reward=False, **settings)
    wrapper.obs_rms = moments
    return wrapper


def _batch_layer(wrapper: Any) -> Layer:
    """Two of Stable-Baselines3's wrappers hold arrays for their own number of environments."""
    if isinstance(wrapper, vec_env.VecNormalize):
        settings = {key: vars(wrapper)[key] for key in ("clip_obs", "epsilon", "norm_obs_keys")}
        return functools.partial(_normalised, settings, copy.deepcopy(wrapper.obs_rms))
    if "for_single" in vars(wrapper):  # it is one of this package's, which wrap a batch too
        return wrapper.for_single
    if isinstance(wrapper, vec_env.VecFrameStack):
        return functools.partial(vec_env.VecFrameStack, n_stack=wrapper.stacked_obs.n_stack)
    return _copying(wrapper, wrapper.venv)


def _for_one(transform: Any, value: Any) -> Any:
    return transform(value[None])[0]


def _vector_layer(wrapper: Any) -> Layer:
    """A Gymnasium vector wrapper, as the wrapper of a single environment."""
    if hasattr(wrapper, "for_single"):  # it is one of this package's
        return wrapper.for_single
    if hasattr(wrapper, "wrapper"):  # it applies one such to each environment
        return _copying(wrapper.wrapper, wrapper.wrapper.env)
    frozen = copy.deepcopy(wrapper, {id(wrapper.env): None})
    if isinstance(wrapper, wrappers.vector.NormalizeObservation):
        frozen.update_running_mean = False
    if isinstance(wrapper, vector.VectorObservationWrapper):
        change, space = (
            functools.partial(_for_one, frozen.observations),
            wrapper.single_observation_space,
        )
        return functools.partial(
            wrappers.TransformObservation, func=change, observation_space=space
        )
    if isinstance(wrapper, vector.VectorActionWrapper):
        change, space = functools.partial(_for_one, frozen.actions), wrapper.single_action_space
        return functools.partial(wrappers.TransformAction, func=change, action_space=space)
    raise InputError(
        f"{type(wrapper).__name__} is neither a VectorObservationWrapper nor a "
        "VectorActionWrapper: give `Wrapped` a single environment with wrappers that do the same"
    )


def _require_plain_workers(env: Any) -> None:
    """Wrappers in other processes cannot be copied. Only their names can be asked for."""
    try:
        spec = env.get_attr("spec")[0]
    except Exception:  # its workers have stopped, in any of several ways
        spec = None
    harmless = {kind.__name__ for kind in _TRANSPARENT}
    names = [each.name for each in spec.additional_wrappers] if spec else ["what it does"]
    if unknown := [name for name in names if name not in harmless]:
        raise InputError(
            f"{', '.join(unknown)} cannot be read from inside a {type(env).__name__}: use "
            "Wrapped(model, env), with an env that has the same wrappers and runs in this process"
        )


def _changes_nothing(wrapper: Any) -> bool:
    only_rewards = isinstance(wrapper, vec_env.VecNormalize) and not wrapper.norm_obs
    ours = getattr(type(wrapper), "changes_nothing", False)
    return ours or only_rewards or isinstance(wrapper, _TRANSPARENT)


def read_wrappers(env: Any) -> WrapperStack:
    """Those that change what a model sees, or what its actions mean."""
    if isinstance(env, vec_env.DummyVecEnv | vector.SyncVectorEnv):
        return read_wrappers(env.envs[0])
    if isinstance(env, vec_env.SubprocVecEnv | vector.AsyncVectorEnv):
        _require_plain_workers(env)
        return WrapperStack()
    if not isinstance(env, gymnasium.Wrapper | vector.VectorWrapper | vec_env.VecEnvWrapper):
        return WrapperStack()
    of_batch = isinstance(env, vec_env.VecEnvWrapper)
    stack = read_wrappers(vars(env)["venv" if of_batch else "env"])
    if _changes_nothing(env):
        return stack
    if isinstance(env, _NORMALISERS):
        stack.statistics.append(_statistics(env))
    if libraries := _libraries(env):
        stack.each.append(functools.partial(converting, *libraries))
        stack.arrays = libraries[1]
    elif of_batch:
        stack.batch.append(_batch_layer(env))
    elif isinstance(env, vector.VectorWrapper):
        stack.each.append(_vector_layer(env))
    else:
        stack.each.append(_copying(env, vars(env)["env"]))
    stack.names.append(
        vars(env)["for_single"].func.__name__ if "for_single" in vars(env) else type(env).__name__
    )
    return stack
