"""The states that never run away, and burns that land on them."""

import functools
import math

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._compiled import kernel
from cislunar_env.envs import Model, Task
from cislunar_env.envs.model import orbit_by_orbit

_NUDGE = 1e-6  # for differencing transition matrices
_FORGOTTEN = 20.0  # e-foldings after which the far future no longer counts
_MAX_LAPS = 200

_SHOT_GROWTHS = 30.0, 1e3, 3e4  # the growth over which a burn is flown, each time it is trimmed
_LONGEST_SHOT_REVOLUTIONS = 4
_FARTHEST_SHOT = 30  # corridors: a shot that ends further out says nothing of the manifold
_GATE_MARGIN = 1.02
# In smallest burns.
_MISJUDGED = 0.2  # the most that the second order may be wrong by
_NEARLY_A_BURN = 0.9
_WORTH_A_BURN = 1.8  # to which a remainder would grow behind the shut gate
_TOP_UP_MARGIN = 1.001


def _without_first_mode(model: Model) -> Array:
    """The projections that remove the first mode from a deviation."""
    return np.eye(6) - model.from_modes[:, :, :1] @ model.to_modes[:, :1]


def _second_order_kicks(model: Model) -> Array:
    """The second-order part of each step, as a change of the unstable mode at the step's start."""
    nodes = np.arange(len(model))[:, None, None]
    nudges = np.multiply.outer([_NUDGE, -_NUDGE], np.eye(6))
    ahead, behind = model.linearise(nodes, nudges).state_matrices.swapaxes(0, 1)
    at_end = np.einsum("ki,kij->kj", model.to_modes[:, 0], np.linalg.inv(model.state_matrices))
    return np.einsum("ki,kmin->kmn", at_end, ahead - behind) / (4 * _NUDGE)


def _curvature(model: Model) -> Array:
    kicks = _second_order_kicks(model)
    others = _without_first_mode(model)
    log_growth = np.log(np.abs(model.growth)).sum()
    laps = int(min(np.ceil(_FORGOTTEN / log_growth), _MAX_LAPS)) if model.is_periodic else 1
    curvature, later = np.empty_like(kicks), np.zeros((6, 6))
    for _ in range(laps):
        for k in reversed(range(len(model))):
            a = model.state_matrices[k]
            from_later = a.T @ later @ a / model.growth[k]
            later = curvature[k] = others[k].T @ (kicks[k] + from_later) @ others[k]
    return curvature


@functools.lru_cache(maxsize=8)
def manifold_curvature(model: Model) -> Array:
    """H[k] such that the states which never run away have eta_1 + z' H[k] z = 0.

    With K[k] the second-order part of step k, and N[k] the projection off the unstable mode,

        H[k] = N[k]' (K[k] + A[k]' H[k+1] A[k] / growth[k]) N[k]
    """
    return orbit_by_orbit(_curvature, model)


@kernel
def _growth_while_shut(
    plant: tuple[Array, Array, Array, int, float, int],
    nodes: Array,
    deviations: Array,
    growth: Array,
    work: Array,
) -> None:
    """The unstable mode's `growth` until the other modes next open the gate; 1 if it stays open."""
    matrices, factors, next_nodes, norm_size, gate, most_steps = plant
    for e in range(len(nodes)):
        k, z = nodes[e], deviations[e]
        growth[e] = 1.0
        for step in range(most_steps):
            later = work[step % 2]
            square = 0.0
            for i in range(6):
                later[i] = 0.0
                for j in range(6):
                    later[i] += matrices[k, i, j] * z[j]
                if i < norm_size:
                    square += later[i] ** 2
            is_open = square >= gate**2
            if is_open and step == 0:
                break
            growth[e] *= factors[k]
            k, z = next_nodes[k], later
            if is_open:
                break


class ExactBurns:
    """Burns that land on the manifold to the rounding of an observation.

    With perfect knowledge, a burn that misses is paid for again once the miss has grown. So each is
    flown in the nonlinear model, and trimmed.
    """

    def __init__(self, task: Task) -> None:
        model, scaled = task.model, task.scaled
        self._task = task
        self._curvature = manifold_curvature(model)
        self._burn_per_mode = model.cancel_prices_m_s / model.delta_v_prices_m_s
        log_growth = np.log(np.abs(model.growth)).mean()
        longest = _LONGEST_SHOT_REVOLUTIONS * model.steps_per_revolution
        self._shot_steps = [
            min(max(round(math.log(growth) / log_growth), 2), longest) for growth in _SHOT_GROWTHS
        ]
        self._plant = (
            model.state_matrices @ _without_first_mode(model),
            np.abs(model.growth),
            model.next_nodes.copy(),
            scaled.norm_size,
            _GATE_MARGIN * scaled.gate,
            self._shot_steps[-1],
        )

    def trimmed(self, nodes: Array, deviations: Array, controls: Array) -> Array:
        """The controls, changed along the push direction so that nothing runs away."""
        task, model = self._task, self._task.model
        controls = controls.copy()
        for steps in self._shot_steps:
            passed = model.ahead(nodes[:, None], np.arange(steps + 1))
            after_burn = model.fly(nodes, deviations, controls)
            z = model.fly(passed[:, 1], after_burn, steps=steps - 1)
            last = passed[:, -1]
            normal = model.to_modes[last, 0] + np.einsum("kij,kj->ki", self._curvature[last], z)
            miss = (normal * z).sum(axis=1) / model.growth[passed[:, :-1]].prod(axis=1)
            near = task.distance(z) < _FARTHEST_SHOT * task.scaled.corridor
            burn = np.where(near, miss * self._burn_per_mode[nodes], 0.0)
            controls += burn[:, None] * model.push_directions[nodes]
        return controls

    def made(self, nodes: Array, deviations: Array, controls: Array, gate_open: Array) -> Array:
        """From controls that nearly cancel the mode, to exact ones that the thruster can give.

        A remainder below the smallest burn waits, unless the gate is about to shut on it for long.
        A burn below the smallest is topped up sideways, which leaves the mode alone.
        """
        scaled = self._task.scaled
        pushes = self._task.model.push_directions[nodes]
        along = (controls * pushes).sum(axis=1)
        sideways = controls - along[:, None] * pushes
        width = np.linalg.norm(sideways, axis=1)

        due = width > scaled.weakest_control / 2
        due |= np.abs(along) > _NEARLY_A_BURN * scaled.weakest_control
        due[self._cannot_wait(nodes, deviations, along, gate_open & ~due)] = True
        controls = controls * due[:, None]
        at = np.flatnonzero(due & (np.hypot(along, width) < scaled.strongest_control))
        if len(at):
            burns = self._topped_up(pushes[at], along[at], sideways[at], width[at])
            controls[at] = self.trimmed(nodes[at], deviations[at], burns)
        return controls

    def _cannot_wait(self, nodes: Array, deviations: Array, along: Array, waiting: Array) -> Array:
        """Those of the `waiting` remainders that would grow into a real burn behind the gate."""
        weakest = self._task.scaled.weakest_control
        growth = np.empty(len(nodes))
        _growth_while_shut(self._plant, nodes, deviations.copy(), growth, np.empty((2, 6)))
        at_worst = growth * (np.abs(along) + _MISJUDGED * weakest)
        doubtful = np.flatnonzero(waiting & (at_worst > _WORTH_A_BURN * weakest))
        if not len(doubtful):
            return doubtful
        cancelling = along[doubtful, None] * self._task.model.push_directions[nodes[doubtful]]
        exact = self.trimmed(nodes[doubtful], deviations[doubtful], cancelling)
        grown = np.linalg.norm(exact, axis=1) * growth[doubtful]
        return doubtful[grown > _WORTH_A_BURN * weakest]

    def _topped_up(self, pushes: Array, along: Array, sideways: Array, width: Array) -> Array:
        """With enough sideways thrust to stay above the smallest burn, however they are trimmed."""
        weakest = self._task.scaled.weakest_control
        direction = sideways + 1e-9 * weakest * _across(pushes)  # for a burn with no sideways part
        direction /= np.linalg.norm(direction, axis=1, keepdims=True)
        surely_along = np.clip(np.abs(along) - _MISJUDGED * weakest, 0, weakest)
        least_width = _TOP_UP_MARGIN * np.sqrt(weakest**2 - surely_along**2)
        return along[:, None] * pushes + np.maximum(width, least_width)[:, None] * direction


def _across(directions: Array) -> Array:
    """A vector at right angles to each of a batch of directions."""
    return np.cross(directions, np.eye(3)[np.abs(directions).argmin(axis=1)])
