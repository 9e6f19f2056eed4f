"""A small multilayer network in NumPy: its forward pass, and its backward pass for tanh."""

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.agents._network_kernels import Layers as Layers
from cislunar_env.agents._network_kernels import add_and_squash, add_and_squash_exactly, unsquash


def in_precision(layers: Layers, precision: type) -> Layers:
    """A copy, with each weight in the order of memory in which a forward pass is quickest."""
    return [(weight.astype(precision, "F"), bias.astype(precision)) for weight, bias in layers]


def forward(layers: Layers, inputs: Array, relu: bool = False) -> list[Array]:
    """Every layer's inputs, and last the outputs. Hidden layers use tanh, unless `relu`."""
    activations = [inputs]
    for weight, bias in layers[:-1]:
        x = activations[-1] @ weight.T
        if relu:
            x = np.maximum(x + bias, 0)
        elif x.dtype == np.float32:
            add_and_squash(x, bias)
        else:
            add_and_squash_exactly(x, bias)
        activations.append(x)
    weight, bias = layers[-1]
    outputs = activations[-1] @ weight.T
    outputs += bias
    return [*activations, outputs]


def backward(
    layers: Layers, activations: list[Array], by_outputs: Array, sums: Layers | None
) -> Array:
    """Carry a cost's gradient back from the outputs to the first layer's, which it returns.

    It adds the gradients by the weights and biases to `sums`, if those are given.
    """
    gradient = by_outputs
    ones = np.ones(len(gradient), gradient.dtype)
    for depth in reversed(range(len(layers))):
        if sums:
            by_weight, by_bias = sums[depth]
            by_weight += gradient.T @ activations[depth]
            by_bias += ones @ gradient
        if depth:
            gradient = np.dot(gradient, layers[depth][0])
            unsquash(gradient, activations[depth])
    return gradient
