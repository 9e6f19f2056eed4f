"""The sizes of an episode's errors, drawn from the task's ranges by its seed."""

import math

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._compiled import kernel
from cislunar_env.envs import _random as random
from cislunar_env.envs.records import SIZES
from cislunar_env.envs.settings.config import TaskConfig
from cislunar_env.envs.settings.ranges import is_logarithmic


def factor_ranges(config: TaskConfig) -> Array:
    """A row for each range: its place in `SIZES`, its ends as factors, and `is_logarithmic`."""
    rows = [
        (SIZES.index(key), *np.divide(ends, getattr(config, key)), is_logarithmic(key, ends[0]))
        for key, ends in config.size_ranges.items()
    ]
    return np.array(rows, float).reshape(-1, 4)


@kernel
def draw_sizes(
    ranges: Array, fixed: Array, episodes: Array, chosen: Array, advance_seed: Array
) -> None:
    """For the `chosen` episodes, before they start. A factor in `fixed` counts, if not NaN."""
    for k in range(len(chosen)):
        episode = episodes[chosen[k]]
        seed = random.successor(episode.seed) if advance_seed[k] else episode.seed
        for row in range(len(ranges)):
            size, low, high = int(ranges[row, 0]), ranges[row, 1], ranges[row, 2]
            share = random.uniform(seed, random.SIZE, size)
            drawn = low * (high / low) ** share if ranges[row, 3] else low + share * (high - low)
            given = fixed[chosen[k], row]
            episode.sizes[size] = drawn if math.isnan(given) else given
