"""When an initial guess of a state comes back to itself."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.dynamics import System, propagate
from cislunar_env.dynamics.equations import primaries

_SAMPLES_PER_RADIAN = 12  # of the fastest local motion
_MOST_SAMPLES = 4000
_MEETS = 0.1  # a gap below this share of the path's size, and of its speed
_REFINEMENTS = 3


class Return(NamedTuple):
    period: float
    miss: float  # by how much the state fails to repeat after that time


def _radians_per_time(system: System, states: Array) -> float:
    pull = sum(mass / distance**3 for mass, _, distance in primaries(system, states[:, :3]))
    return 1 + math.sqrt(np.max(pull))


def _gap_and_parting(ends: Array) -> tuple[Array, Array]:
    """How far apart the forward and the backward arc end, and the rate of that."""
    return ends[0, :3] - ends[1, :3], ends[0, 3:] + ends[1, 3:]


def _miss(system: System, ends: Array) -> float:
    """The difference of the two arcs' states, where they come closest."""
    for _ in range(_REFINEMENTS):
        gap, parting = _gap_and_parting(ends)
        back = gap @ parting / (parting @ parting)
        ends = propagate(system, ends, [-back, back])
    return float(np.linalg.norm(ends[0] - ends[1]))


def returns(system: System, state: Array, longest: float) -> Iterator[Return]:
    """Likely periods, the shortest first: where arcs forward and backward in time meet.

    Errors then grow for half a period only.
    """
    ends, time, size, closing = np.array([state, state]), 0.0, 0.0, False
    for _ in range(_MOST_SAMPLES):
        step = 1 / (_SAMPLES_PER_RADIAN * _radians_per_time(system, ends))
        ends, time = propagate(system, ends, [step, -step]), time + step
        if 2 * (time - step) > longest or not np.isfinite(ends).all():
            return
        gap, parting = _gap_and_parting(ends)
        size, was_closing, closing = max(size, math.hypot(*gap)), closing, bool(gap @ parting < 0)
        if was_closing and not closing:
            back = min(gap @ parting / (parting @ parting), step)
            ahead, behind = propagate(system, ends, [-back, back])
            apart, unlike = np.linalg.norm((ahead - behind).reshape(2, 3), axis=1)
            if apart < _MEETS * size and unlike < 3 * _MEETS * np.linalg.norm(ahead[3:]):
                yield Return(2 * (time - back), _miss(system, np.array([ahead, behind])))
