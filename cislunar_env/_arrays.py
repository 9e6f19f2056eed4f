"""Array type aliases, and the check of numbers that come from users."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cislunar_env._errors import InputError

Array = NDArray[Any]


def untensored(value: Any) -> Any:
    """A torch tensor, or each in a list, as a NumPy array. Anything else is left as it is."""
    if isinstance(value, list | tuple):
        return [untensored(entry) for entry in value]
    return value.detach().cpu().double().numpy() if hasattr(value, "detach") else value


def finite_vectors(name: str, value: ArrayLike, size: int) -> Array:
    """`value` as float64 whose last axis has `size` finite numbers."""
    try:
        array = np.asarray(untensored(value), dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be {size} numbers, got {value!r}") from None
    if array.shape[-1:] != (size,):
        raise InputError(f"{name} must be {size} numbers, got shape {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity")
    return array


def actions_and_state(answer: Any) -> tuple[Any, Any]:
    """What a policy's `predict` returned, which must be a pair."""
    is_pair = isinstance(answer, tuple | list) and len(answer) == 2
    if not is_pair:
        raise InputError(
            f"predict must return (actions, state), and gave a {type(answer).__name__}"
        )
    return untensored(answer[0]), answer[1]
