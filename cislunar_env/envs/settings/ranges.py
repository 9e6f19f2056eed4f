"""Sizes of errors and faults that are given as ranges, from which each episode draws."""

import math
import numbers
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pydantic

from cislunar_env._errors import InputError, unknown
from cislunar_env._settings import Settings, fold_keys
from cislunar_env.envs.records import SIZES

Range = tuple[float, float]

if TYPE_CHECKING:
    Ranges = Settings
else:
    _ends = dict.fromkeys(SIZES, (Range | None, None))
    Ranges = pydantic.create_model("Ranges", __base__=Settings, **_ends)


def is_logarithmic(key: str, low: float) -> bool:
    """Whether a draw is log-uniform. That of `thrust_scale` is uniform, as is one from zero."""
    return low > 0 and key != "thrust_scale"


def middle(key: str, low: float, high: float) -> float:
    """The median of the draws."""
    median = math.sqrt(low * high) if is_logarithmic(key, low) else (low + high) / 2
    return float(f"{median:.12g}")


def spread_about(centre: float, key: str, ranges: Mapping[str, Range]) -> float:
    """The root mean square of a size's draws about this value. It is zero if it has no range."""
    if key not in ranges:
        return 0.0
    low, high = ranges[key]
    mean, mean_square = (low + high) / 2, (low**2 + low * high + high**2) / 3
    if is_logarithmic(key, low) and low < high:
        mean = (high - low) / math.log(high / low)
        mean_square = mean * (low + high) / 2
    return math.sqrt(max(mean_square - 2 * centre * mean + centre**2, 0.0))


def _checked(key: str, ends: Any) -> Range:
    if key not in SIZES:
        raise unknown("size that can be a range", key, SIZES)
    ends = ends.tolist() if isinstance(ends, np.ndarray) else ends
    is_pair = isinstance(ends, list | tuple) and len(ends) == 2
    if not is_pair or not all(
        isinstance(e, numbers.Real) and not isinstance(e, bool) for e in ends
    ):
        raise InputError(f"a range for {key} is two numbers, [low, high], got {ends!r}")
    low, high = map(float, ends)
    if not (0 <= low < math.inf and 0 < high < math.inf) and not low > high >= 0:
        raise InputError(
            f"the range for {key} must be finite, not negative and not all zero: {ends}"
        )
    if low > high:
        raise InputError(f"the range for {key} is reversed: {low:g} is above {high:g}")
    return low, high


def ranges_in(values: Mapping[str, Any]) -> dict[str, Range]:
    """The table `ranges` of a task's flat values."""
    table = values.get("ranges") or {}
    if not isinstance(table, Mapping | Settings):
        raise InputError("ranges is a table, such as navigation_position_km = [0.5, 2]")
    return {k: _checked(k, v) for k, v in fold_keys(dict(table)).items() if v is not None}


def with_ranges_gathered(values: dict[str, Any]) -> dict[str, Any]:
    """Flat values in which each size that is given as a list has moved to the table `ranges`."""
    listed = {
        key: _checked(key, value)
        for key, value in values.items()
        if key in SIZES and (isinstance(value, list | tuple) or np.ndim(value))
    }
    if not listed:
        return values
    if twice := listed.keys() & (table := ranges_in(values)).keys():
        raise InputError(f"{min(twice)} is set twice: alone, and in the table ranges")
    return {k: v for k, v in values.items() if k not in listed} | {"ranges": table | listed}
