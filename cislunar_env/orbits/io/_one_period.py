"""Tables of states against time, in which each path gives one orbit."""

import itertools
from collections.abc import Sequence

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError

ROWS_TO_TELL = 10
_MISMATCH = 0.5  # between the way from row to row and the velocity, as a share of that way
_CLOSED = 1e-3  # of the path's size


def is_one_path(times: Array, states: Array) -> bool:
    """Whether most rows follow from the row before at their own velocity, whatever the forces."""
    steps = np.diff(times)
    if not len(steps) or (steps < 0).any():
        return False
    ways = np.diff(states[:, :3], axis=0)
    flown = np.array([a + b for a, b in itertools.pairwise(states[:, 3:])]) / 2 * steps[:, None]
    follows = np.linalg.norm(ways - flown, axis=1) < _MISMATCH * np.linalg.norm(ways, axis=1)
    return bool(follows.mean() >= 0.5)


def paths(times: Array, orbit_labels: Sequence[str]) -> list[slice]:
    """The rows of each path. A new one begins where the clock goes back, or the label changes."""
    relabelled = [bool(new) and new != old for old, new in itertools.pairwise(orbit_labels)]
    goes_back = np.diff(times) < 0
    if not all(relabelled):  # otherwise they number the rows
        goes_back |= relabelled
    edges = [0, *np.flatnonzero(goes_back) + 1, len(times)]
    return [slice(first, end) for first, end in itertools.pairwise(edges)]


def period_of(times: Array, states: Array, where: str) -> float | None:
    """The table's span if it ends where it began. Otherwise its first state must tell."""
    if not is_one_path(times, states):
        raise InputError(
            f"{where}: this is a trajectory export, and its states do not follow one another in "
            "time. Give one period, nondimensional and in order of time"
        )
    closed = np.linalg.norm(states[-1] - states[0]) < _CLOSED * np.linalg.norm(
        np.ptp(states, axis=0)
    )
    return float(times[-1] - times[0]) if closed else None
