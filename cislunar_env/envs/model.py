"""The nominal plant that every controller may know: a reference, and the motion near it."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.dynamics import System, transition
from cislunar_env.dynamics.kepler import acceleration_scale
from cislunar_env.dynamics.propagation import Arcs, integrate, new_block
from cislunar_env.envs._observation import nearest_rows
from cislunar_env.envs.records import SUN


def _read_only(array: Array) -> Array:
    copy = np.array(array, order="C")
    copy.flags.writeable = False
    return copy


def _column(name: str, meaning: str) -> "functools.cached_property[Array]":
    def read(model: "Model") -> Array:
        return _read_only(model._rows[name])

    read.__doc__ = meaning
    return functools.cached_property(read)


def rotations(angles: Array) -> Array:
    """The 2 x 2 matrices that turn a vector of the x-y plane by these angles."""
    cos, sin = np.cos(angles), np.sin(angles)
    return np.array([[cos, -sin], [sin, cos]]).transpose(2, 0, 1)


@dataclass(frozen=True)
class Linearisation:
    """The derivatives of a later deviation by the present one, and by the present control."""

    state_matrices: Array
    control_matrices: Array


class _Span(NamedTuple):
    matrices: Array
    ends: Array


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A task's reference as rows, one for each step, and the linear motion about it:

        z[k+1] = state_matrices[k] z[k] + control_matrices[k] u[k] + sunlight_matrices[k] s[k]

    z is the deviation from `states[k]`, u the control held over the step, and s sunlight's
    acceleration in the x-y plane. All are nondimensional, and every array is read-only.

    The rows form a ring, for a periodic orbit, or else a chain whose last row follows itself. Move
    among them with `row`, `next_rows` and `ahead`, and a controller will suit both.
    """

    system: System
    sun_rate: float
    steps_per_revolution: int
    unstable_count: int
    _rows: Array
    _linear: Linearisation

    states = _column("state", "The reference state at each row's start.")
    times = _column("time", "The time at each row's start; in the ER3BP, the true anomaly.")
    durations = _column("duration", "The length of each row's step, in the units of `times`.")
    durations_s = _column("duration_s", "The same in seconds.")
    next_rows = _column("next", "The row that follows each.")
    delta_v_prices_m_s = _column("delta_v_m_s", "The delta-v that a control of length 1 costs.")
    sun_turns = _column("sun_turn", "The angle by which sunlight turns about z over each step.")
    from_modes = _column("from_modes", "Columns: the modes, with the unstable ones first.")
    to_modes = _column("to_modes", "The inverse: `to_modes[k] @ z` is how much of each z holds.")
    growth = _column("growth", "The first mode's factor over each step; negative where it flips.")
    push_directions = _column("push", "The thrust direction that lowers the first mode fastest.")
    cancel_prices_m_s = _column("cancel_m_s", "The delta-v that cancels a unit of the first mode.")

    def __len__(self) -> int:
        return len(self._rows)

    def __getstate__(self) -> dict[str, Any]:
        """Without the cached columns, which would come back writable."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @functools.cached_property
    def state_matrices(self) -> Array:
        return _read_only(self._linear.state_matrices)

    @functools.cached_property
    def control_matrices(self) -> Array:
        return _read_only(self._linear.control_matrices)

    @functools.cached_property
    def sunlight_matrices(self) -> Array:
        """By sunlight at the step's start, with the Sun held at its mid-step direction."""
        scale = acceleration_scale(self.times, self.system.eccentricity)[:, None, None]
        return _read_only(self.control_matrices[:, :, :2] @ rotations(self.sun_turns / 2) / scale)

    @property
    def unstable_directions(self) -> Array:
        """The deviation that grows fastest, at each row: the first mode."""
        return self.from_modes[:, :, 0]

    @property
    def is_ring(self) -> bool:
        return bool(self.next_rows[-1] == 0)

    def row(self, observations: ArrayLike) -> Array:
        """The nearest row to one observation, or to each of a batch."""
        seen = np.array(observations, np.float32, order="C")
        if not seen.ndim or seen.shape[-1] < SUN:
            raise InputError(f"row() takes the task's observations, got shape {seen.shape}")
        rows = np.empty(seen.shape[:-1], np.int64)
        nearest_rows(self.steps_per_revolution, seen.reshape(-1, seen.shape[-1]), rows.reshape(-1))
        return rows

    def ahead(self, rows: ArrayLike, steps: ArrayLike) -> Array:
        """The rows so many steps after these. The two arguments broadcast."""
        later = np.add(rows, steps)
        return later % len(self) if self.is_ring else np.minimum(later, len(self) - 1)

    def fly(
        self,
        rows: Array,
        deviations: ArrayLike,
        controls: ArrayLike = 0.0,
        sunlight: ArrayLike = 0.0,
        steps: ArrayLike = 1,
    ) -> Array:
        """A batch of deviations after `steps` in the full, nonlinear motion, with controls held."""
        arcs = Arcs.empty(len(rows))
        arcs.start[:] = self.states.take(rows, axis=0) + deviations
        arcs.duration[:, 0], arcs.time[:, 0] = self.durations[rows] * steps, self.times[rows]
        arcs.control[:], arcs.sunlight[:] = controls, sunlight
        integrate(self._block.copy(), bool(np.count_nonzero(sunlight)), arcs, len(rows))
        return arcs.end - self.states.take(self.ahead(rows, steps), axis=0)

    def linearise(self, rows: Array, deviations: ArrayLike, steps: ArrayLike = 1) -> Linearisation:
        """The linear motion about a batch of deviations that coast for `steps`.

        The control is held over the first of those steps only.
        """
        times, durations = self.times[rows], self.durations[rows]
        burn = transition(self.system, self.states[rows] + deviations, durations, time=times)
        rest = durations * np.subtract(steps, 1)
        coast = transition(self.system, burn.state, rest, time=times + durations)
        return Linearisation(coast.matrix @ burn.matrix, coast.matrix @ burn.control_matrix)

    def coasting(self, rows: Array, steps: Array) -> Linearisation:
        """What `linearise` gives on the reference itself, much faster, from the rows' matrices."""
        later = self.ahead(rows, 1)
        carried, left = np.tile(np.eye(6), (len(rows), 1, 1)), steps - 1
        for spanning in self._spans(int(left.max()).bit_length()):
            used = np.flatnonzero(left & 1)
            carried[used] = spanning.matrices[later[used]] @ carried[used]
            later[used], left = spanning.ends[later[used]], left >> 1
        return Linearisation(
            carried @ self.state_matrices[rows], carried @ self.control_matrices[rows]
        )

    def _spans(self, count: int) -> list["_Span"]:
        """The transitions over 1, 2, 4, ... steps from every row."""
        spans = vars(self).setdefault("_doubled", [_Span(self.state_matrices, self.next_rows)])
        while len(spans) < count:
            matrices, ends = spans[-1]
            spans.append(_Span(matrices[ends] @ matrices, ends[ends]))
        return spans[:count]

    @functools.cached_property
    def _block(self) -> Array:
        return new_block(self.system, self.sun_rate)
