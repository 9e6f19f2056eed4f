"""The states that never run away, and burns that land on them."""

import functools
import math

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._compiled import kernel
from cislunar_env.envs import Model, Task

_NUDGE = 1e-6  # for differencing transition matrices
_FORGOTTEN = 20.0  # e-foldings after which the far future no longer counts
_MAX_LAPS = 200
_SHOTS = 30.0, 1e3, 3e4  # the growth over which a burn is flown, each time that it is trimmed
_ROUGH = 0.2  # of the smallest burn: the most that the second order may misjudge
_WORTH_A_BURN = 1.8  # smallest burns, to which a remainder would grow behind the shut gate
_GATE_MARGIN = 1.02


def _second_order_kicks(model: Model) -> Array:
    """The second-order part of each step, as a change of the unstable mode at the step's start."""
    rows = np.arange(len(model))[:, None, None]
    nudges = np.multiply.outer([_NUDGE, -_NUDGE], np.eye(6))
    ahead, behind = model.linearise(rows, nudges).state_matrices.swapaxes(0, 1)
    at_end = np.einsum("ki,kij->kj", model.to_modes[:, 0], np.linalg.inv(model.state_matrices))
    return np.einsum("ki,kmin->kmn", at_end, ahead - behind) / (4 * _NUDGE)


@functools.lru_cache(maxsize=8)
def manifold_curvature(model: Model) -> Array:
    """H[k] such that the states which never run away have eta_1 + z' H[k] z = 0."""
    kicks, matrices = _second_order_kicks(model), model.state_matrices
    other_modes = np.eye(6) - model.from_modes[:, :, :1] @ model.to_modes[:, :1]
    log_growth = np.log(np.abs(model.growth)).sum()
    laps = min(np.ceil(_FORGOTTEN / log_growth), _MAX_LAPS) if model.is_ring else 1
    curvature, later = np.empty_like(kicks), np.zeros((6, 6))
    for k in list(reversed(range(len(model)))) * int(laps):
        carried = matrices[k].T @ later @ matrices[k] / model.growth[k]
        later = curvature[k] = other_modes[k].T @ (kicks[k] + carried) @ other_modes[k]
    return curvature


@kernel
def _growth_while_shut(
    plant: tuple[Array, Array, Array, int, float, int],
    rows: Array,
    deviations: Array,
    growth: Array,
    work: Array,
) -> None:
    """Of the unstable mode, until the other modes next open the gate."""
    matrices, factors, next_rows, norm_size, gate, most = plant
    for e in range(len(rows)):
        k, z, growth[e] = rows[e], deviations[e], 1.0
        for step in range(most):
            later, square = work[step % 2], 0.0
            for i in range(6):
                later[i] = 0.0
                for j in range(6):
                    later[i] += matrices[k, i, j] * z[j]
                square += later[i] ** 2 * (i < norm_size)
            if square >= gate**2 and step == 0:
                break
            k, z, growth[e] = next_rows[k], later, growth[e] * factors[k]
            if square >= gate**2:
                break


class ExactBurns:
    """With perfect knowledge, a burn that misses the manifold is paid for again once the miss has
    grown. So each is flown in the full model and trimmed, to the rounding of an observation."""

    def __init__(self, task: Task) -> None:
        self._task, model = task, task.model
        self._curvature, self._logs = manifold_curvature(model), np.log(np.abs(model.growth))
        self._to_burn = model.cancel_prices_m_s / model.delta_v_prices_m_s
        most = 4 * model.steps_per_revolution
        self._shots = [min(max(round(math.log(g) / self._logs.mean()), 2), most) for g in _SHOTS]
        others = np.eye(6) - model.from_modes[:, :, :1] @ model.to_modes[:, :1]
        tables = model.state_matrices @ others, np.abs(model.growth), model.next_rows.copy()
        gate = task.scaled.norm_size, _GATE_MARGIN * task.scaled.gate
        self._plant = *tables, *gate, self._shots[-1]

    def trimmed(self, rows: Array, deviations: Array, controls: Array) -> Array:
        """The controls, changed along the push direction so that nothing runs away."""
        model, controls = self._task.model, controls.copy()
        for steps in self._shots:
            ahead, after = (
                model.ahead(rows[:, None], np.arange(steps + 1)),
                model.fly(rows, deviations, controls),
            )
            z, last = model.fly(ahead[:, 1], after, steps=steps - 1), ahead[:, -1]
            mode = (
                (model.to_modes[last, 0] + np.einsum("kij,kj->ki", self._curvature[last], z)) * z
            ).sum(axis=1)
            burn = mode / model.growth[ahead[:, :-1]].prod(axis=1) * self._to_burn[rows]
            near = self._task.distance(z) < 30 * self._task.scaled.corridor
            controls += np.where(near, burn, 0.0)[:, None] * model.push_directions[rows]
        return controls

    def made(self, rows: Array, deviations: Array, controls: Array, gate_open: Array) -> Array:
        """From controls that cancel the mode roughly, to exact ones that the thruster can give.

        A remainder below the smallest burn waits, unless the gate is about to shut on it for long.
        A burn below the smallest is topped up sideways, which leaves the mode alone.
        """
        scaled, pushes = self._task.scaled, self._task.model.push_directions[rows]
        weakest, along = scaled.weakest_control, (controls * pushes).sum(axis=1)
        sideways = controls - along[:, None] * pushes
        width, growth = np.linalg.norm(sideways, axis=1), np.empty(len(rows))
        due = (width > weakest / 2) | (np.abs(along) > 0.9 * weakest)
        _growth_while_shut(self._plant, rows, deviations.copy(), growth, np.empty((2, 6)))
        doubtful = np.flatnonzero(
            growth * (np.abs(along) + _ROUGH * weakest) > _WORTH_A_BURN * weakest
        )
        if len(doubtful := doubtful[(gate_open & ~due)[doubtful]]):
            cancel = along[doubtful, None] * pushes[doubtful]
            owed = np.linalg.norm(
                self.trimmed(rows[doubtful], deviations[doubtful], cancel), axis=1
            )
            due[doubtful] = owed * growth[doubtful] > _WORTH_A_BURN * weakest
        controls = controls * due[:, None]
        if len(at := np.flatnonzero(due & (np.hypot(along, width) < scaled.strongest_control))):
            spare = np.cross(pushes[at], np.eye(3)[np.abs(pushes[at]).argmin(axis=1)])
            aside = sideways[at] + 1e-9 * weakest * spare
            aside /= np.linalg.norm(aside, axis=1, keepdims=True)
            least = np.sqrt(
                weakest**2 - np.clip(np.abs(along[at]) - _ROUGH * weakest, 0, weakest) ** 2
            )
            burns = (
                along[at, None] * pushes[at] + np.maximum(width[at], 1.001 * least)[:, None] * aside
            )
            controls[at] = self.trimmed(rows[at], deviations[at], burns)
        return controls
