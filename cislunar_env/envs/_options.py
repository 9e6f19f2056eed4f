"""The options of `reset`, checked, and the nodes that they start episodes on."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cislunar_env._arrays import Array, finite_vectors
from cislunar_env._errors import InputError, unknown
from cislunar_env.envs.navigation.covariance import has_correlated_fixes, with_fix_spreads
from cislunar_env.envs.reference._periodic_model import periodic_model
from cislunar_env.envs.reference.grid import joined_nodes
from cislunar_env.envs.reference.model import Model
from cislunar_env.envs.settings.config import TaskConfig
from cislunar_env.envs.task import Task

Options = Mapping[str, Any] | Sequence[Mapping[str, Any] | None] | None
_KEYS = ("phase", "deviation", "sizes")
_ROUNDING = 1e-9  # relative
_ON_A_NODE = 1e-9  # in steps


class Starts(NamedTuple):
    """One entry for each episode. NaN leaves the choice to its seed."""

    phases: Array
    deviations: Array
    sizes: Array  # a column for each of the task's ranges, as a factor on its median


def _phases(phase: Any, count: int) -> Any:
    many = isinstance(phase, list | tuple | np.ndarray) and np.shape(phase) == (count,)
    for value in phase if many else [phase]:
        if not (isinstance(value, numbers.Real) and 0 <= float(value) <= 1):
            raise InputError(f"the phase option is a fraction of the period, 0 to 1, got {value!r}")
    return phase


def _deviations(deviation: Any, count: int) -> Array:
    array = finite_vectors("the deviation option", deviation, 6)
    if array.shape not in ((6,), (count, 6)):
        raise InputError(f"the deviation option must be six numbers, got shape {array.shape}")
    if np.abs(array).max() > 1:
        raise InputError("the deviation option seems to be in km: it must be nondimensional")
    return array


def _sizes(sizes: Any, count: int, config: TaskConfig) -> Array:
    """From a number for each range that is fixed, or one for each episode too."""
    ranges = config.size_ranges
    if isinstance(sizes, np.ndarray | np.void) and sizes.dtype.names:
        sizes = {key: sizes[key] for key in sizes.dtype.names}
    if not isinstance(sizes, Mapping):
        raise InputError('the sizes option is a dict, such as {"thrust_scale": 0.9}')
    factors = np.full((count, len(ranges)), np.nan)
    for key, value in sizes.items():
        if key not in ranges:
            raise InputError(f"the sizes option names {key!r}, for which the task has no range")
        (low, high), median = ranges[key], getattr(config, key)
        values = finite_vectors(f"the size {key}", np.reshape(value, (-1, 1)), 1)[:, 0]
        if len(values) not in (1, count):
            raise InputError(f"the size {key} must be one number or {count}, got {len(values)}")
        if values.min() < low * (1 - _ROUNDING) or values.max() > high * (1 + _ROUNDING):
            raise InputError(f"the size {key} must lie in the task's range, {low:g} to {high:g}")
        factors[:, list(ranges).index(key)] = values / median
    return factors


def read_options(options: Options, count: int, config: TaskConfig) -> Starts:
    """From one dict for all episodes, or a dict for each."""
    starts = Starts(
        np.full(count, np.nan),
        np.full((count, 6), np.nan),
        np.full((count, len(config.size_ranges)), np.nan),
    )
    each = [options] if options is None or isinstance(options, Mapping) else options
    if len(each) not in (1, count):
        raise InputError(f"expected one dict of options or {count}, got {len(each)}")
    share = count // len(each)
    for i, given in enumerate(each):
        for key, value in (given or {}).items():
            if key not in _KEYS:
                raise unknown("reset option", key, _KEYS)
            if value is not None and key == "phase":
                starts.phases[i * share : (i + 1) * share] = _phases(value, share)
            elif value is not None and key == "sizes":
                starts.sizes[i * share : (i + 1) * share] = _sizes(value, share, config)
            elif value is not None:
                starts.deviations[i * share : (i + 1) * share] = _deviations(value, share)
    return starts


def shifted_model(task: Task, offset: float) -> Model:
    """The task's periodic orbit, with every node `offset` steps later."""
    places = np.arange(len(task.model)) + offset
    model = periodic_model(task.modes, places, task.config.srp.sun_rate, task.model.impulsive)
    if has_correlated_fixes(task.config):
        return with_fix_spreads(model, task.config.navigation)
    return model


class Placement(NamedTuple):
    """Where episodes lie on a core's grid after a reset."""

    grid: Array
    continuing: Array  # the nodes of the episodes that were not reset
    starting: Array  # those of the others, or -1 where the seed chooses


def place_starts(task: Task, grid: Array, continuing: Array, phases: Array) -> Placement:
    """Find the nodes at `phases`. A phase between two nodes gets a shifted copy of the orbit.

    The new grid holds the task's own orbit, the copies that `continuing` episodes are on, and the
    new copies.
    """
    own, size = task.model._nodes, len(task.model)
    steps = task.config.steps_per_revolution
    places = np.nan_to_num(phases * steps, nan=-1)
    nearest = np.rint(places).astype(np.int64)
    between = np.abs(places - nearest) >= _ON_A_NODE
    if between.any() and task.config.thruster.burn_true_anomalies_deg:
        raise InputError(
            f"with burns at true anomalies, the phase option must be a multiple of 1/{steps}"
        )
    if not task.model.is_periodic:
        if between.any():
            raise InputError(f"in the ephemeris, the phase option must be a multiple of 1/{steps}")
        return Placement(own, continuing, nearest)

    starting = np.where(places < 0, -1, nearest % size)
    kept, kept_orbits = np.unique(np.append(0, continuing // size), return_inverse=True)
    offsets, new_orbits = np.unique(places[between] % 1, return_inverse=True)
    if len(kept) + len(offsets) == 1:
        return Placement(own, continuing, starting)
    starting[between] = (len(kept) + new_orbits) * size + places[between].astype(np.int64)
    orbits = [grid[orbit * size : (orbit + 1) * size].copy() for orbit in kept]
    for orbit in orbits:
        orbit["next"] %= size
    orbits += [shifted_model(task, offset)._nodes for offset in offsets.tolist()]
    return Placement(joined_nodes(orbits), kept_orbits[1:] * size + continuing % size, starting)
