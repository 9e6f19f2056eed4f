"""The options of `reset`, checked, and the rows that they start episodes on."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cislunar_env._arrays import Array, finite_vectors
from cislunar_env._errors import InputError, unknown
from cislunar_env.envs._table import periodic_model
from cislunar_env.envs.model import Model
from cislunar_env.envs.task import Task

Options = Mapping[str, Any] | Sequence[Mapping[str, Any] | None] | None
_KEYS = ("phase", "deviation")


class Starts(NamedTuple):
    """One entry for each episode. NaN leaves the choice to its seed."""

    phases: Array
    deviations: Array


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


def read_options(options: Options, count: int) -> Starts:
    """From one dict for all episodes, or a dict for each."""
    starts = Starts(np.full(count, np.nan), np.full((count, 6), np.nan))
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
            elif value is not None:
                starts.deviations[i * share : (i + 1) * share] = _deviations(value, share)
    return starts


def shifted_model(task: Task, offset: float) -> Model:
    return periodic_model(
        task.modes, len(task.model), task.config.sun_rate, task.model.impulsive, offset
    )


def start_rows(
    task: Task, table: Array, in_use: Array, phases: Array
) -> tuple[Array, Array, Array]:
    """The rows at `phases`, or -1. A phase between two steps gets a ring of rows of its own.

    Returns the new table, without the rings that no row `in_use` is on; those rows' places in it;
    and the rows to start on.
    """
    own, size = task.model._rows, len(task.model)
    positions = np.nan_to_num(phases * task.config.steps_per_revolution, nan=-1)
    between = np.abs(positions - np.rint(positions)) >= 1e-9
    if not task.model.is_ring:
        if between.any():
            steps = task.config.steps_per_revolution
            raise InputError(f"in the ephemeris, the phase option must be a multiple of 1/{steps}")
        return own, in_use, np.rint(positions).astype(np.int64)
    rows = np.where(positions < 0, -1, np.rint(positions).astype(np.int64) % size)
    kept, places = np.unique(np.append(0, in_use // size), return_inverse=True)
    offsets, rings = np.unique(positions[between] % 1, return_inverse=True)
    rows[between] = (len(kept) + rings) * size + positions[between].astype(np.int64)
    if len(kept) + len(offsets) == 1:
        return own, in_use, rows
    parts = [table[ring * size : (ring + 1) * size] for ring in kept]
    parts += [shifted_model(task, offset)._rows for offset in offsets.tolist()]
    table = np.concatenate(parts, dtype=own.dtype)
    table["next"] = table["next"] % size + np.arange(len(table)) // size * size
    return table, places[1:] * size + in_use % size, rows
