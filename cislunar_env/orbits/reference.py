"""A path that never repeats: nodes joined by arcs of the ephemeris model."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.dynamics import Ephemeris
from cislunar_env.dynamics.ephemeris import STATE_UNITS_KM, UNIT_S, EphemerisArcs, derivatives, fly

CONTINUOUS = 1e-9  # the largest jump at a node: 0.4 m, or 1 µm/s
_CONVERGED = 2e-11
_MOST_TRIALS, _STALL_TRIALS = 80, 12
_LONGEST_UPDATE = 0.003
# A long path must slide along itself, which opens jumps of second order that the next update
# closes. So any update is taken that leaves the jumps below this.
_HARMLESS = 2e-3


@dataclass(frozen=True, eq=False)
class Reference:
    """Moon-centred ICRF states in the units of `EARTH_MOON`. Phases count revolutions."""

    model: Ephemeris
    pressure: float  # of SRP at 1 au
    phases: Array
    times: Array
    nodes: Array

    @classmethod
    def from_table(cls, model: Ephemeris, pressure: float, table: ArrayLike) -> Self:
        """Rows of phase, epoch in TDB seconds, and state in km and km/s."""
        rows = np.asarray(table, float)
        return cls(model, pressure, rows[:, 0], rows[:, 1] / UNIT_S, rows[:, 2:] / STATE_UNITS_KM)

    def table(self) -> Array:
        return np.column_stack([self.phases, self.times * UNIT_S, self.nodes * STATE_UNITS_KM])

    def until(self, phase: float) -> Self:
        """Without the nodes that this phase does not need."""
        kept = slice(np.searchsorted(self.phases, phase) + 1)
        return replace(
            self, phases=self.phases[kept], times=self.times[kept], nodes=self.nodes[kept]
        )

    def time_at(self, phases: ArrayLike) -> Array:
        return np.interp(np.asarray(phases, float), self.phases, self.times)

    def states(self, times: Array) -> Array:
        node = (np.searchsorted(self.times, times, "right") - 1).clip(0)
        since = times - self.times[node]
        return fly(
            self.model, self.nodes[node], self.times[node], since, pressure=self.pressure
        ).state

    def arcs(self) -> EphemerisArcs:
        return fly(
            self.model,
            self.nodes[:-1],
            self.times[:-1],
            np.diff(self.times),
            pressure=self.pressure,
        )

    def jumps(self) -> Array:
        return self.arcs().state - self.nodes[1:]


def _update(path: Reference, jumps: Array, damping: float) -> Array:
    """The least change of the nodes that would close the jumps: -J' (J J' + damping)^-1 jumps."""
    from scipy import sparse  # slow to import
    from scipy.sparse.linalg import spsolve

    count, durations = len(jumps), np.diff(path.times)
    blocks = derivatives(
        path.model, path.nodes[:-1], path.times[:-1], durations, pressure=path.pressure
    )
    shape, places = (6 * count, 6 * count + 6), np.arange(count + 1)
    jacobian = sparse.bsr_array((blocks[..., :6].copy(), places[:-1], places), shape).tocsr()
    jacobian = jacobian - sparse.eye_array(*shape, k=6)
    normal = (jacobian @ jacobian.T + damping * sparse.eye_array(6 * count)).tocsc()
    return -(jacobian.T @ spsolve(normal, jumps.ravel())).reshape(-1, 6)


def made_continuous(guess: Reference, damping: float = 1e-2) -> Reference:
    """Multiple shooting at fixed times, by the Levenberg-Marquardt method with short updates.

    Undamped, it can converge millions of km away. A guess that is continuous stays as it is.
    """
    path, jumps = guess, guess.jumps()
    if np.abs(jumps).max() < CONTINUOUS:
        return path
    errors = [float(np.linalg.norm(jumps))]
    while len(errors) < _MOST_TRIALS and np.abs(jumps).max() > _CONVERGED:
        if len(errors) > _STALL_TRIALS and errors[-1] > max(
            0.8 * errors[-1 - _STALL_TRIALS], _HARMLESS
        ):
            break
        change = _update(path, jumps, damping)
        change *= min(1, _LONGEST_UPDATE / np.abs(change).max())
        trial, nearly = replace(path, nodes=path.nodes + change), np.abs(jumps).max() < CONTINUOUS
        allowed = errors[-1] if nearly else max(errors[-1], _HARMLESS)
        if np.isfinite(change).all() and np.linalg.norm(later := trial.jumps()) < allowed:
            path, jumps, damping = trial, later, damping / 10
        elif nearly:
            break
        else:
            damping = max(10 * damping, 1e-6)
        errors.append(float(np.linalg.norm(jumps)))
    if not np.abs(jumps).max() < CONTINUOUS:
        miss_km = np.nan_to_num(np.abs(jumps).max(), nan=1.0) * STATE_UNITS_KM[0]
        raise InputError(
            f"multiple shooting did not converge: its arcs still miss by {miss_km:.3g} km"
        )
    return path
