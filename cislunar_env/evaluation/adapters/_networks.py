"""Calling a user's network with what it takes: tensors, or an ONNX session's named inputs."""

import sys
from typing import Any

import numpy as np

from cislunar_env._arrays import Array, untensored


def is_torch_module(candidate: Any) -> bool:
    """If torch is not loaded, there is no module, and it need not be loaded to see so."""
    return "torch" in sys.modules and isinstance(candidate, sys.modules["torch"].nn.Module)


def is_network(candidate: Any) -> bool:
    """Whether it is a `torch.nn.Module` or an ONNX Runtime session."""
    is_session = hasattr(candidate, "run") and hasattr(candidate, "get_inputs")
    return is_session or is_torch_module(candidate)


def _module_actions(module: Any, observations: Array) -> Any:
    """In evaluation mode. Of several outputs it takes the first, and of a distribution the mean."""
    torch = sys.modules["torch"]
    like = next(module.parameters(), torch.zeros(()))
    modes = {layer: layer.training for layer in module.modules() if layer.training}
    for layer in modes:
        layer.training = False
    try:
        with torch.no_grad():
            outputs = module(torch.tensor(observations, dtype=like.dtype, device=like.device))
    finally:
        for layer in modes:
            layer.training = True
    outputs = outputs[0] if isinstance(outputs, tuple) else outputs
    return outputs.mean if isinstance(outputs, torch.distributions.Distribution) else outputs


def _session_actions(session: Any, observations: Array) -> Any:
    (first,) = session.get_inputs()
    observations = observations.astype(np.float64 if "double" in first.type else np.float32)
    if len(first.shape) > 1 and first.shape[0] != 1:
        return session.run(None, {first.name: observations})[0]
    singles = observations[:, None] if len(first.shape) > 1 else observations  # a fixed shape
    return [session.run(None, {first.name: single})[0].ravel() for single in singles]


def network_actions(network: Any, observations: Array) -> Array:
    """A network's actions for a batch of observations."""
    run = _module_actions if is_torch_module(network) else _session_actions
    return np.asarray(untensored(run(network, observations)))
