"""A small network's tanh in single precision, some three times as fast as NumPy's."""

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._compiled import kernel


def _lambert(depth: int) -> tuple[tuple[np.float32, ...], tuple[np.float32, ...]]:
    """tanh(x) / x = 1 / (1 + s / (3 + s / (5 + ...))) with s = x^2, as two polynomials in s."""
    s = np.polynomial.Polynomial([0.0, 1.0])
    above = s**0
    below = s**0 * (2 * depth + 1)
    for k in reversed(range(depth)):
        above, below = below, (2 * k + 1) * below + s * above
    top, bottom = ((p.coef[::-1] / below.coef[0]).astype(np.float32) for p in (above, below))
    return tuple(top), tuple(bottom)


_ABOVE, _BELOW = _lambert(12)  # seven terms each, within 4e-7 up to the limit
_LIMIT, _ONE = np.float32(7.7), np.float32(1)


@kernel
def add_and_squash(x: Array, bias: Array) -> None:
    """x = tanh(x + bias)."""
    a, b = _ABOVE, _BELOW
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            x[i, j] += bias[j]
    flat = x.flat
    for n in range(x.size):
        value = flat[n]
        value = _LIMIT if value > _LIMIT else value
        value = -_LIMIT if value < -_LIMIT else value
        s = value * value
        above = (((((a[0] * s + a[1]) * s + a[2]) * s + a[3]) * s + a[4]) * s + a[5]) * s + a[6]
        below = (((((b[0] * s + b[1]) * s + b[2]) * s + b[3]) * s + b[4]) * s + b[5]) * s + b[6]
        flat[n] = value * above / below


@kernel
def unsquash(gradient: Array, squashed: Array) -> None:
    """Carry a gradient back through the tanh that gave `squashed`."""
    flat, values = gradient.flat, squashed.flat
    for n in range(gradient.size):
        flat[n] *= _ONE - values[n] * values[n]
