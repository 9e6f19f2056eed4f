"""Multiple shooting in which the nodes' times are free too.

The real Moon makes a spacecraft run early or late on its orbit, by up to days. With fixed times,
the nodes must slide along the curved orbit to follow, and Newton's method stalls. Here each node
keeps its phase and changes its time instead. With F the jumps between the arcs, and x the nodes'
offsets from the periodic orbit and its timing, it minimises

    |F(x)|^2 + weight |x|^2

for a weight that falls to nothing, by the Levenberg-Marquardt method. Each update is corrected for
the curvature of F (Transtrum and Sethna, arXiv 1201.5885, call this geodesic acceleration).
"""

from dataclasses import replace
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.dynamics import EARTH_MOON
from cislunar_env.dynamics.ephemeris import derivatives, fly, frame_at
from cislunar_env.dynamics.frames import applied
from cislunar_env.orbits.reference import Reference

_FIRST_WEIGHT, _WEIGHT_FALL = 1e-2, 3.0
_UPDATES_A_WEIGHT, _MOST_UPDATES = 8, 120
_SETTLED = 0.9  # an update that leaves this share of the cost calls for a lower weight
_DAMPING_RISE, _DAMPING_FALL, _MOST_TRIES = 5.0, 4.0, 8
_CORRECTIONS = 3
_CLOSED = 2e-9  # relative: from here, shooting at fixed times finishes
_TIME_NUDGE = 1e-6


class _Problem:
    """The unknowns are each node's six offsets in the pulsating frame, and the shift of its time.

    Offsets and jumps count in the node's distance from the Moon, and in its speed.
    """

    def __init__(self, guess: Reference, time_stiffness: float) -> None:
        from scipy import sparse  # slow to import

        self._guess, count = guess, len(guess.times)
        self._states = np.linalg.solve(self._to_icrf(guess.times), guess.nodes[..., None])[..., 0]
        distance, speed = np.linalg.norm(self._states.reshape(-1, 2, 3), axis=2).T
        speed = np.maximum(speed, np.sqrt(EARTH_MOON.mass_ratio / distance))
        self._units = np.repeat(np.column_stack([distance, speed]), 3, axis=1)

        self.free = np.ones((count, 7), bool)
        self.free[np.abs(guess.phases).argmin(), 6] = False  # the epoch stays
        stretch = time_stiffness / np.diff(
            guess.times
        )  # a change of an arc's length is what counts
        stretches = sparse.diags_array(
            [-stretch, stretch], offsets=[0, 1], shape=(count - 1, count)
        )
        of_time = np.arange(7) == 6
        metric = sparse.kron(sparse.eye_array(count), np.diag(1.0 * ~of_time))
        metric += sparse.kron(stretches.T @ stretches, np.diag(1.0 * of_time))
        self.metric = metric.tocsr()[self.free.ravel()][:, self.free.ravel()]

    def _to_icrf(self, times: Array) -> Array:
        frame = frame_at(self._guess.model, times)
        return frame.to_inertial @ frame.pulsating

    def _nodes(self, x: Array) -> tuple[Array, Array]:
        offsets = np.zeros(self.free.shape)
        offsets[self.free] = x
        return self._states + offsets[:, :6] * self._units, self._guess.times + offsets[:, 6]

    def reference(self, x: Array) -> Reference:
        states, times = self._nodes(x)
        return replace(self._guess, times=times, nodes=applied(self._to_icrf(times), states))

    def _jumps(self, states: Array, starts: Array, ends: Array, out: Array, back: Array) -> Array:
        model, pressure = self._guess.model, self._guess.pressure
        reached = fly(model, applied(out, states[:-1]), starts, ends - starts, pressure=pressure)
        arrived = np.linalg.solve(back, reached.state[..., None])[..., 0]
        return (arrived - states[1:]) / self._units[1:]

    def jumps(self, x: Array) -> Array:
        """NaN if the times are out of order, or outside the ephemeris."""
        states, times = self._nodes(x)
        if not (np.isfinite(x).all() and (np.diff(times) > 0).all()):
            return np.full(states[1:].size, np.nan)
        try:
            frames = self._to_icrf(times)
            return self._jumps(states, times[:-1], times[1:], frames[:-1], frames[1:]).ravel()
        except InputError:
            return np.full(states[1:].size, np.nan)

    def jacobian(self, x: Array, jumps: Array) -> Any:
        from scipy import sparse

        (states, times), units = self._nodes(x), self._units
        later = times + _TIME_NUDGE
        frames, later_frames = self._to_icrf(times), self._to_icrf(later)
        arcs = self._guess.model, applied(frames[:-1], states[:-1]), times[:-1], np.diff(times)
        transitions = derivatives(*arcs, pressure=self._guess.pressure)[..., :6]
        by_state = np.linalg.solve(frames[1:], transitions @ frames[:-1])
        by_state *= units[:-1, None, :] / units[1:, :, None]
        late_start = self._jumps(states, later[:-1], times[1:], later_frames[:-1], frames[1:])
        late_end = self._jumps(states, times[:-1], later[1:], frames[:-1], later_frames[1:])

        blocks = np.zeros((len(by_state), 2, 6, 7))  # by each arc's first node, and by its last
        blocks[:, 0, :, :6], blocks[:, 1, :, :6] = by_state, -np.eye(6)
        blocks[:, 0, :, 6] = (late_start - jumps.reshape(-1, 6)) / _TIME_NUDGE
        blocks[:, 1, :, 6] = (late_end - jumps.reshape(-1, 6)) / _TIME_NUDGE
        columns = (np.arange(len(blocks))[:, None] + [0, 1]).ravel()
        layout = blocks.reshape(-1, 6, 7), columns, 2 * np.arange(len(blocks) + 1)
        return sparse.bsr_array(layout).tocsc()[:, self.free.ravel()]

    def cost(self, x: Array, jumps: Array, weight: float) -> float:
        return float(jumps @ jumps + weight * x @ (self.metric @ x))


def _improved(
    problem: _Problem, x: Array, jumps: Array, jacobian: Any, weight: float, damping: float
) -> tuple[Array, Array] | None:
    """One update with its corrections, and the jumps after it. None if the cost does not fall."""
    from scipy.sparse.linalg import splu

    normal = (jacobian.T @ jacobian + (weight + damping) * problem.metric).tocsc()
    try:
        solve = splu(normal, permc_spec="NATURAL").solve
    except RuntimeError:  # it is singular
        return None
    update = -solve(jacobian.T @ jumps + weight * (problem.metric @ x))
    expected, trial = jumps + jacobian @ update, x + update
    found = problem.jumps(trial)
    for _ in range(_CORRECTIONS):
        trial = trial - solve(jacobian.T @ (found - expected))
        found = problem.jumps(trial)
        if problem.cost(trial, found, weight) < problem.cost(x, jumps, weight):
            return trial, found
    return None


def nearly_continuous(guess: Reference, time_stiffness: float) -> Reference:
    """The path near a guess with the smallest jumps that can be found.

    Args:
        guess: The periodic orbit, laid along the Moon's real motion.
        time_stiffness: The weight of a relative change of an arc's length, beside the nodes'.
    """
    problem = _Problem(guess, time_stiffness)
    x = np.zeros(problem.free.sum())
    jumps, weight, damping, updates = problem.jumps(x), _FIRST_WEIGHT, 0.0, 0
    for _ in range(_MOST_UPDATES):
        if not np.abs(jumps).max() > _CLOSED:
            break
        jacobian, before = problem.jacobian(x, jumps), problem.cost(x, jumps, weight)
        for tries in range(_MOST_TRIES):
            if better := _improved(problem, x, jumps, jacobian, weight, damping):
                x, jumps = better
                damping /= 1 if tries else _DAMPING_FALL
                break
            damping = max(_DAMPING_RISE * damping, weight)
        else:  # a local minimum, which a lower weight helps only while it counts
            if before < 2 * jumps @ jumps:
                break
            damping = 0.0
        updates += 1
        settled = problem.cost(x, jumps, weight) > _SETTLED * before and damping <= weight
        if settled or updates == _UPDATES_A_WEIGHT:
            weight, updates = weight / _WEIGHT_FALL, 0
    return problem.reference(x)
