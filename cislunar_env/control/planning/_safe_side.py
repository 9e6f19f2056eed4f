"""Plans that keep to the side of the orbit from which a loss of control leads away from the Moon.

The states that never run away are those with m = eta_1 + z' H z + q s = 0. Which way a spacecraft
leaves depends on the sign of m, so a plan keeps that sign, by a margin (Vega and others, arXiv
2405.20458). The solver's bounds are symmetric, so each plan is posed about the middle of a band.
"""

import dataclasses
import math

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.control.planning._cone_program import Plan, QuickProblem
from cislunar_env.control.planning.horizon import Horizon
from cislunar_env.control.unstable_mode.manifold import manifold_curvature
from cislunar_env.control.unstable_mode.problem import has_real_unstable_mode, srp_share
from cislunar_env.envs import Model, Task
from cislunar_env.envs.reference.model import orbit_by_orbit

_BAND = 0.2  # its width, as a share of the corridor
_NUDGE, _GONE = (
    1e-4,
    0.03,
)  # nondimensional sizes of the mode, between which the two sides are flown


def _outward_sign(model: Model) -> Array:
    """At each node, the sign of the mode that ends up further from the Moon."""
    steps = math.ceil(math.log(_GONE / _NUDGE) / np.log(model.growth).mean())
    nudges = np.multiply.outer([_NUDGE, -_NUDGE], model.unstable_directions[0])
    ends = model.fly(np.zeros(2, int), nudges, steps=steps) + model.states[model.ahead(0, steps)]
    plus, minus = np.linalg.norm(ends[:, :3] - [1 - model.system.mass_ratio, 0, 0], axis=1)
    return np.full(len(model), 1.0 if plus > minus else -1.0)


class SafeSide:
    """The band of the unstable mode that a task's plans must keep, from `margin_km` outward."""

    def __init__(self, task: Task, margin_km: float) -> None:
        model = task.model
        if not has_real_unstable_mode(model) or (model.growth < 0).any():
            raise InputError(
                "safe_side_km needs an unstable mode that keeps its side. On this orbit there is "
                "none, or it changes side at each revolution, as on the NRHO"
            )
        if task.config.bounds_perilune or margin_km > task.config.corridor.corridor_km / 2:
            raise InputError(
                "safe_side_km must be below half the corridor, and needs a task with no bound on "
                "perilune"
            )
        self._task, self._half_width = task, _BAND / 2 * task.scaled.corridor
        middle = margin_km / task.system.length_unit_km + self._half_width
        self._middles = middle * orbit_by_orbit(_outward_sign, model)
        self._curvature, self._by_srp = manifold_curvature(model), srp_share(model)

    def posed(
        self, problem: QuickProblem, horizon: Horizon, guess: Array, srp: Array
    ) -> "_ShiftedProblem":
        """The problem with the band, which is linearised about a guess of each step's deviation."""
        model, nodes = horizon.model, horizon.edge_nodes[1:]
        steps = horizon.edges[1:].clip(max=len(guess) - 1)
        bends = (self._curvature[nodes] @ guess[steps, :, None])[:, :, 0]
        known = (self._by_srp[nodes] * srp[steps]).sum(axis=1) - (bends * guess[steps]).sum(axis=1)
        shifts = (self._middles[nodes] - known)[:, None] * model.unstable_directions[nodes]
        radius = problem.stages.radius
        rows = (model.to_modes[nodes, 0] + 2 * bends) * (radius / self._half_width)[:, None]
        # The corridor's centre moves with the plan's, so it is narrowed by as much.
        narrowing = (1 - self._task.distance(shifts) / radius).clip(min=_BAND)
        stages = dataclasses.replace(
            problem.stages,
            radius=radius * narrowing,
            constraints=(rows * narrowing[:, None])[:, None],
        )
        return _ShiftedProblem(QuickProblem(self._task, stages, problem.excess_price_m_s), shifts)


@dataclasses.dataclass(frozen=True)
class _ShiftedProblem:
    """A problem whose unknowns are the deviations less these `shifts`."""

    problem: QuickProblem
    shifts: Array

    def solve(self, start: Array, offsets: Array) -> Plan | None:
        offsets = offsets - self.shifts
        offsets[1:] += (self.problem.stages.state_matrices[1:] @ self.shifts[:-1, :, None])[:, :, 0]
        plan = self.problem.solve(start, offsets)
        return plan and dataclasses.replace(plan, deviations=plan.deviations + self.shifts)
