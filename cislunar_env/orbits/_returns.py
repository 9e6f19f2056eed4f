"""When an initial guess of a state comes back to itself."""

import math
from collections.abc import Iterator

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.dynamics import System, propagate
from cislunar_env.dynamics.equations import primaries

_SAMPLES_PER_RADIAN = 12  # of the fastest local motion
_MOST_SAMPLES = 1500
_MEETS = 0.1  # a gap below this share of the path's size, and of its speed


def _radians_per_time(system: System, states: Array) -> float:
    pull = sum(mass / distance**3 for mass, _, distance in primaries(system, states[:, :3]))
    return 1 + math.sqrt(np.max(pull))


def return_times(system: System, state: Array, longest: float) -> Iterator[float]:
    """Likely periods, the shortest first: where arcs forward and backward in time meet.

    Errors then grow for half a period only.
    """
    ends, time, size, closing = np.array([state, state]), 0.0, 0.0, False
    for _ in range(_MOST_SAMPLES):
        step = 1 / (_SAMPLES_PER_RADIAN * _radians_per_time(system, ends))
        ends, time = propagate(system, ends, [step, -step]), time + step
        if 2 * (time - step) > longest or not np.isfinite(ends).all():
            return
        gap, parting = ends[0, :3] - ends[1, :3], ends[0, 3:] + ends[1, 3:]
        size, was_closing, closing = max(size, math.hypot(*gap)), closing, gap @ parting < 0
        if was_closing and not closing:
            back = min(gap @ parting / (parting @ parting), step)
            ahead, behind = propagate(system, ends, [-back, back])
            apart, unlike = np.linalg.norm((ahead - behind).reshape(2, 3), axis=1)
            if apart < _MEETS * size and unlike < 3 * _MEETS * np.linalg.norm(ahead[3:]):
                yield 2 * (time - back)
