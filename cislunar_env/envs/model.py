"""The nominal plant that every controller may know: a reference, and the motion near it."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.dynamics import System
from cislunar_env.dynamics.arcs import Arcs
from cislunar_env.envs._arcs import fly_rows
from cislunar_env.envs._motion import Motion
from cislunar_env.envs._observation import nearest_dates, nearest_rows
from cislunar_env.envs.records import FIX_AGE, SUN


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

    z is the deviation from `states[k]`. u is the thrust held over the step, or the impulse at its
    start. s is sunlight's acceleration in the x-y plane, less `reference_sunlight[k]`. All are
    nondimensional, along the rotating frame's axes, and every array is read-only.

    The rows form a ring, for a periodic orbit, or else a chain whose last row follows itself. Move
    among them with `row`, `next_rows` and `ahead`, and a controller will suit both.
    """

    system: System
    steps_per_revolution: int
    unstable_count: int
    _motion: Motion
    _rows: Array
    _linear: Linearisation
    _sunlight: Array
    _frames: Array | None = None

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
    sun_angles = _column("sun_angle", "The Sun's angle about z, or NaN if each episode draws it.")
    impulse_prices_m_s = _column("impulse_m_s", "The delta-v of a unit change of velocity.")
    perilunes_s = _column("perilune_s", "The time from each row's start to the nearest perilune.")
    perilune_steps = _column("perilune_steps", "The steps from each row to the one that holds it.")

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
        return _read_only(self._sunlight)

    @functools.cached_property
    def reference_sunlight(self) -> Array:
        """The acceleration by sunlight that the reference already flies with."""
        towards = np.nan_to_num([np.cos(self.sun_angles), np.sin(self.sun_angles)]).T
        return _read_only(-self._rows["pressure"][:, None] * towards)

    @property
    def impulsive(self) -> bool:
        return bool(self._rows["impulsive"][0])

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
        if not seen.ndim or seen.shape[-1] < (SUN if self._frames is None else FIX_AGE):
            raise InputError(f"row() takes the task's observations, got shape {seen.shape}")
        rows = np.empty(seen.shape[:-1], np.int64)
        batch = seen.reshape(-1, seen.shape[-1]), rows.reshape(-1)
        nearest_rows(self.steps_per_revolution, *batch)
        if self._frames is not None:
            nearest_dates(*self._by_sun, *batch)
        return rows

    @functools.cached_property
    def _by_sun(self) -> tuple[Array, Array]:
        """For each phase, its rows in the order of their Sun, wrapped round at both ends."""
        steps = self.steps_per_revolution
        owners = np.arange(steps)[:, None] + np.arange(0, len(self), steps)
        owners = np.where(owners < len(self), owners, owners - steps)
        owners = np.take_along_axis(owners, self.sun_angles[owners].argsort(axis=1), axis=1)
        owners = np.hstack([owners[:, -1:], owners, owners[:, :1]])
        angles = self.sun_angles[owners]
        angles[:, [0, -1]] += [-2 * np.pi, 2 * np.pi]
        return angles, owners

    def ahead(self, rows: ArrayLike, steps: ArrayLike) -> Array:
        """The rows so many steps after these. The two arguments broadcast."""
        later = np.add(rows, steps)
        if self.is_ring:
            return later % len(self)
        return np.minimum(np.maximum(later, 0), len(self) - 1)

    def _span(self, rows: Array, steps: ArrayLike) -> tuple[Array, Array]:
        """The rows so many steps on, and the time to them."""
        ends = self.ahead(rows, steps)
        if self._frames is None:
            return ends, self.durations[rows] * steps
        return ends, self.times[ends] - self.times[rows]

    def fly(
        self,
        rows: Array,
        deviations: ArrayLike,
        controls: ArrayLike = 0.0,
        sunlight: ArrayLike = 0.0,
        steps: ArrayLike = 1,
    ) -> Array:
        """A batch of deviations after `steps` in the full, nonlinear motion, with controls held."""
        rows, arcs = np.array(rows, np.int64), Arcs.empty(len(rows))
        arcs.start[:], arcs.control[:], arcs.sunlight[:] = deviations, controls, sunlight
        integrator, block, sky = self._engine(bool(np.count_nonzero(sunlight)))
        spans = rows, *self._span(rows, steps)
        fly_rows(self._rows, self._frames, (integrator, block.copy(), sky, *arcs), *spans)
        return arcs.end

    def _engine(self, sunlit: bool) -> tuple[Any, ...]:
        if sunlit not in (made := vars(self).setdefault("_engines", {})):
            made[sunlit] = self._motion.engine(sunlit).workspace(1)[:3]
        return made[sunlit]

    def partway(self, rows: Array, shares: ArrayLike) -> tuple[Array, Array]:
        """The reference at shares of these rows' steps, and the transition matrices to there."""
        arcs = self._motion.coast(
            self.times[rows], self.states[rows], self.durations[rows] * shares
        )
        return arcs.state, arcs.matrix

    def linearise(self, rows: Array, deviations: ArrayLike, steps: ArrayLike = 1) -> Linearisation:
        """The linear motion about a batch of deviations that coast for `steps`.

        The control is held over the first of those steps only.
        """
        times, durations = self.times[rows], self.durations[rows]
        burn = self._motion.coast(times, self.states[rows] + deviations, durations)
        _, rest = self._span(self.ahead(rows, 1), np.subtract(steps, 1))
        coast = self._motion.coast(times + durations, burn.state, rest)
        leverage = burn.matrix[..., 3:] if self.impulsive else burn.thrust_matrix
        return Linearisation(coast.matrix @ burn.matrix, coast.matrix @ leverage)

    def _slopes(self, rows: Array, deviations: Array, controls: Array) -> Linearisation:
        """Of one step, about these deviations under these controls."""
        states = self.states[rows] + deviations
        states[:, 3:] += controls * self.impulsive
        arcs = self._motion.coast(
            self.times[rows], states, self.durations[rows], controls * (not self.impulsive)
        )
        return Linearisation(
            arcs.matrix, arcs.matrix[..., 3:] if self.impulsive else arcs.thrust_matrix
        )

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
