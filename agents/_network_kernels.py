"""The layers of a small tanh network, forward and backward, as kernels."""

from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._compiled import Call, fma_kernel, inlined, kernel
from cislunar_env.control.matrix_product import multiply

Layers = list[tuple[Array, Array]]  # each layer's weight, of shape (outputs, inputs), and bias


def _lambert(depth: int, kind: type) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """tanh(x) / x = 1 / (1 + s / (3 + s / (5 + ...))) with s = x^2, as two polynomials in s."""
    s = np.polynomial.Polynomial([0.0, 1.0])
    above = s**0
    below = s**0 * (2 * depth + 1)
    for k in reversed(range(depth)):
        above, below = below, (2 * k + 1) * below + s * above
    top, bottom = ((p.coef[::-1] / below.coef[0]).astype(kind) for p in (above, below))
    return tuple(top), tuple(bottom)


# Seven terms each. Up to their limits, the two functions below are within 4e-7 and 2e-14.
_SINGLE, _DOUBLE = _lambert(12, np.float32), _lambert(12, np.float64)
_SINGLE_LIMIT, _DOUBLE_LIMIT, _ONE = np.float32(7.7), 20.0, np.float32(1)


@inlined
def _polynomial(a: Any, s: Any) -> Any:
    return (((((a[0] * s + a[1]) * s + a[2]) * s + a[3]) * s + a[4]) * s + a[5]) * s + a[6]


@inlined
def _add_bias(x: Array, bias: Array) -> None:
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            x[i, j] += bias[j]


@kernel
def add_and_squash(x: Array, bias: Array) -> None:
    """x = tanh(x + bias) in single precision, some three times as fast as NumPy's."""
    _add_bias(x, bias)
    flat = x.flat
    for n in range(x.size):
        value = flat[n]
        value = _SINGLE_LIMIT if value > _SINGLE_LIMIT else value
        value = -_SINGLE_LIMIT if value < -_SINGLE_LIMIT else value
        s = value * value
        flat[n] = value * _polynomial(_SINGLE[0], s) / _polynomial(_SINGLE[1], s)


@fma_kernel
def add_and_squash_exactly(x: Array, bias: Array) -> None:
    """The same in double precision, from half of x, by tanh 2x = 2 t / (1 + t^2)."""
    _add_bias(x, bias)
    flat = x.flat
    for n in range(x.size):
        value = flat[n]
        value = _DOUBLE_LIMIT if value > _DOUBLE_LIMIT else value
        value = -_DOUBLE_LIMIT if value < -_DOUBLE_LIMIT else value
        value *= 0.5
        above = value * _polynomial(_DOUBLE[0], value * value)
        below = _polynomial(_DOUBLE[1], value * value)
        flat[n] = 2 * above * below / (above * above + below * below)


@kernel
def _add_and_round(x: Array, bias: Array, out: Array) -> None:
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            out[i, j] = x[i, j] + bias[j]


def forward_calls(layers: Layers, activations: list[Array], outputs: Array) -> list[Call]:
    """From the inputs in `activations[0]`, through each hidden layer's there, to the `outputs`.

    The layers and the activations have the same precision. The outputs may have another.
    """
    single = activations[0].dtype == np.float32
    squash = add_and_squash if single else add_and_squash_exactly
    last = np.empty(outputs.shape, activations[0].dtype)
    calls = []
    for (weight, bias), x, y in zip(layers, activations, [*activations[1:], last], strict=True):
        calls.append(Call(multiply, (x, np.ascontiguousarray(weight.T), y)))
        calls.append(
            Call(_add_and_round, (y, bias, outputs)) if y is last else Call(squash, (y, bias))
        )
    return calls


@kernel
def _accumulate(
    gradient: Array, learning: Array, part: Array, by_weight: Array, by_bias: Array
) -> None:
    """Add one layer's gradients by its weight, which is `part`, and its bias, if `learning`."""
    if not learning[0]:
        return
    total, more = by_weight.flat, part.flat
    for n in range(part.size):
        total[n] += more[n]
    for i in range(gradient.shape[0]):
        for j in range(gradient.shape[1]):
            by_bias[j] += gradient[i, j]


def backward_calls(
    layers: Layers, activations: list[Array], by_outputs: Array, sums: Layers, learning: Array
) -> tuple[Array, list[Call]]:
    """A cost's gradient by the inputs, and the calls that give it from that by the outputs.

    While `learning` holds true, they also add its gradients by the layers to `sums`.
    """
    gradient, calls = by_outputs, []
    for depth in reversed(range(len(layers))):
        weight, x = layers[depth][0], activations[depth]
        earlier, part = np.empty_like(x), np.empty_like(weight)
        calls.append(Call(multiply, (gradient.T, x, part)))
        calls.append(Call(_accumulate, (gradient, learning, part, *sums[depth])))
        calls.append(Call(multiply, (gradient, weight, earlier)))
        if depth:
            calls.append(Call(unsquash, (earlier, x)))
        gradient = earlier
    return gradient, calls


@kernel
def unsquash(gradient: Array, squashed: Array) -> None:
    """Carry a gradient back through the tanh that gave `squashed`."""
    flat, values = gradient.flat, squashed.flat
    for n in range(gradient.size):
        flat[n] *= _ONE - values[n] * values[n]
