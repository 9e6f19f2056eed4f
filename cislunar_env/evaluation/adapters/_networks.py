"""Calling a user's network with what it takes: tensors, or an ONNX session's named inputs."""

import operator
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from cislunar_env._arrays import Array, untensored
from cislunar_env._errors import InputError


def is_torch_module(candidate: Any) -> bool:
    """If torch is not loaded, there is no module, and it need not be loaded to see so."""
    return "torch" in sys.modules and isinstance(candidate, sys.modules["torch"].nn.Module)


def is_network(candidate: Any) -> bool:
    """Whether it is a `torch.nn.Module` or an ONNX Runtime session."""
    is_session = hasattr(candidate, "run") and hasattr(candidate, "get_inputs")
    return is_session or is_torch_module(candidate)


def each_part(change: Callable[[Any], Any], observations: Any) -> Any:
    """A change to an array of observations, or to each array in a dict or a tuple of them."""
    if isinstance(observations, Mapping):
        return {key: each_part(change, part) for key, part in observations.items()}
    if isinstance(observations, tuple):
        return tuple(each_part(change, part) for part in observations)
    return change(observations)


def module_outputs(module: Any, observations: Any, *more: Any) -> Any:
    """What a torch module returns in evaluation mode, for observations that it gets as tensors."""
    torch = sys.modules["torch"]
    like = next(module.parameters(), torch.zeros(()))

    def as_tensor(part: Array) -> Any:
        kind = like.dtype if part.dtype.kind == "f" else None
        return torch.tensor(part, dtype=kind, device=like.device)

    in_training = [layer for layer in module.modules() if getattr(layer, "training", False)]
    for layer in in_training:
        layer.training = False
    try:
        with torch.no_grad():
            return module(each_part(as_tensor, observations), *more)
    finally:
        for layer in in_training:
            layer.training = True


def module_actions(outputs: Any) -> Array:
    """Of several outputs it takes the first, and of a distribution the mean."""
    first = outputs[0] if isinstance(outputs, tuple) else outputs
    is_distribution = isinstance(first, sys.modules["torch"].distributions.Distribution)
    return np.asarray(untensored(first.mean if is_distribution else first))


def session_actions(session: Any, observations: Any) -> Array:
    """An ONNX session's first output. The parts of a dict go to the inputs of their names."""
    inputs = session.get_inputs()
    parts = observations if isinstance(observations, Mapping) else {inputs[0].name: observations}
    if missing := [each.name for each in inputs if each.name not in parts]:
        raise InputError(
            f"the ONNX session needs {', '.join(missing)} besides the observation: write a "
            "function `def policy(observation, memory=None)` that runs it, and returns "
            "(action, memory)"
        )
    kinds = {each.name: np.float64 if "double" in each.type else np.float32 for each in inputs}
    feed = {name: parts[name].astype(kind) for name, kind in kinds.items()}
    name, shape = inputs[0].name, inputs[0].shape
    has_batch_axis = len(shape) == feed[name].ndim
    if has_batch_axis and shape[0] != 1:
        return np.asarray(session.run(None, feed)[0])
    rows = [slice(i, i + 1) if has_batch_axis else i for i in range(len(feed[name]))]
    singles = [each_part(operator.itemgetter(row), feed) for row in rows]  # for a fixed shape
    return np.array([session.run(None, single)[0].ravel() for single in singles])
