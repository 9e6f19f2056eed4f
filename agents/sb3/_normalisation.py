"""Running statistics of observations and rewards, in training, checkpoints and weight files."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from cislunar_env._arrays import Array
from cislunar_env.agents._network import Layers

_LEAST_VARIANCE = 1e-6  # so that single precision can hold the scale of a constant
_MOMENTS = [(owner, name) for owner in ("obs_rms", "ret_rms") for name in ("mean", "var", "count")]


def normalised(env: VecEnv, discount: float) -> VecNormalize:
    return VecNormalize(env, clip_obs=np.inf, gamma=discount, epsilon=_LEAST_VARIANCE)


def with_statistics(layers: Layers, normaliser: VecNormalize | None) -> Layers:
    """Layers for the plain inputs. An LSTM's first layer has its own last output after those."""
    if normaliser is None:
        return layers
    moments: Any = normaliser.obs_rms
    (weight, bias), size = layers[0], len(moments.mean)
    folded = weight.astype(float)
    folded[:, :size] /= np.sqrt(moments.var + normaliser.epsilon)
    shifted = bias - folded[:, :size] @ moments.mean
    return [(folded.astype(np.float32), shifted.astype(np.float32)), *layers[1:]]


def save_statistics(normaliser: VecNormalize | None) -> dict[str, Array]:
    if normaliser is None:
        return {}
    arrays = {f"{o}/{n}": np.atleast_1d(getattr(getattr(normaliser, o), n)) for o, n in _MOMENTS}
    return arrays | {"discounted_returns": normaliser.returns}


def restore_statistics(normaliser: VecNormalize | None, arrays: dict[str, Array]) -> None:
    if normaliser is None:
        return
    for owner, name in _MOMENTS:
        moments = getattr(normaliser, owner)
        stored = arrays[f"{owner}/{name}"].reshape(np.shape(getattr(moments, name)))
        setattr(moments, name, stored.copy()[()])
    normaliser.returns = arrays["discounted_returns"].copy()
