"""Array type aliases, and the check of numbers that come from users."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cislunar_env._errors import InputError

Array = NDArray[Any]


def finite_vectors(name: str, value: ArrayLike, size: int) -> Array:
    """`value` as float64 whose last axis has `size` finite numbers."""
    try:
        array = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be {size} numbers, got {value!r}") from None
    if array.shape[-1:] != (size,):
        raise InputError(f"{name} must be {size} numbers, got shape {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity")
    return array
