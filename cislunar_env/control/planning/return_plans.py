"""The least-fuel return from far away, by sequential convex programming.

The motion there is not linear. So the cone program of `_cone_program.py` is posed about a guess
of the whole path, and solved again about its own solution until the nonlinear model agrees with it.
The result is a local optimum.

A plan has two parts. Until the deadline the path is free, within a trust region around the guess.
From the deadline on it must keep a radius around the reference, which also leaves it no unstable
mode.
"""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.control.planning._cone_program import QuickProblem, SolverError
from cislunar_env.control.planning.horizon import Horizon, firm_price_m_s
from cislunar_env.envs import Task

_FIRST_TRUST = 0.05  # nondimensional: 19,000 km, or 50 m/s
_TRUST_FALL = 0.5  # where two changes of the path in a row go opposite ways
# A start that is too far for the reference to serve as its guess is approached in these shares.
_CONTINUATION = 0.4, 0.7, 0.9, 1.0
_ROUGH_SOLVES = 2  # for each share but the last


class Path(NamedTuple):
    """The deviation at each stage's start and at the last one's end, and each stage's control."""

    deviations: Array
    controls: Array


class Solution(NamedTuple):
    """`path` is the last one found, and means little unless it has `converged`."""

    path: Path
    delta_v_m_s: float
    misses: bool  # it leaves a radius, so no plan nearby keeps them all
    converged: bool
    solves: int


@dataclass(frozen=True)
class ReturnProblem:
    """The stages ahead of one spacecraft, in the nondimensional terms of a task's model.

    Attributes:
        task: Gives the norm and the units.
        horizon: The stages. A thrust is held over all of a stage, and an impulse comes first.
        srp: The model's s at each stage's start.
        radii: The bound on |z| at each stage's end. It is infinite before the deadline.
        strongest: The bound on |u|.
        tolerance: How far, in all, the nonlinear model may be from a path that has converged.
        most_solves: From any one guess.
    """

    task: Task
    horizon: Horizon
    srp: Array
    radii: Array
    strongest: float
    tolerance: float
    most_solves: int

    def flown(self, path: Path) -> Array:
        """Where the nonlinear model ends each stage of a path."""
        horizon, starts = self.horizon, path.deviations[:-1]
        return horizon.model.fly(horizon.nodes, starts, path.controls, self.srp, horizon.lengths)

    def reference(self) -> Path:
        return Path(np.zeros((len(self.horizon) + 1, 6)), np.zeros((len(self.horizon), 3)))

    def solve(self, start: Array, guess: Path | None = None) -> Solution:
        """From the guess, or the reference. If that fails, by continuation in the start's size."""
        direct = self.descend(start, guess or self.reference(), self.most_solves)
        if direct.converged and not direct.misses:
            return direct
        continued = self.by_continuation(start)
        best = continued if continued.converged or not direct.converged else direct
        return best._replace(solves=direct.solves + continued.solves)

    def by_continuation(self, start: Array) -> Solution:
        """Solve for ever larger shares of the start, each from the path of the one before."""
        path, solves = self.reference(), 0
        for share in _CONTINUATION:
            found = self.descend(
                share * start, path, self.most_solves if share == 1 else _ROUGH_SOLVES
            )
            path, solves = found.path, solves + found.solves
        return found._replace(solves=solves)

    def descend(self, start: Array, guess: Path, most_solves: int) -> Solution:
        """Solve about the guess, and then about each solution, until one converges."""
        task, path, prices_m_s = self.task, guess, self._prices_m_s()
        if guess.deviations[0].any():  # a guess from the reference is not moved off it
            path = Path(np.vstack([start, guess.deviations[1:]]), guess.controls)
        flown = self.flown(path)
        trust, last_change = _FIRST_TRUST, np.zeros_like(path.deviations)
        for solves in range(1, most_solves + 1):
            if (found := self._solve_about(start, path, flown, trust, prices_m_s)) is None:
                break
            change = found.deviations - path.deviations
            if np.vdot(change, last_change) < 0:
                trust = _TRUST_FALL * min(trust, task.distance(change).max())
            path, flown, last_change = found, self.flown(found), change
            if np.linalg.norm(flown - path.deviations[1:], axis=1).sum() < self.tolerance:
                delta_v_m_s = float(np.linalg.norm(path.controls, axis=1) @ prices_m_s)
                beyond = task.distance(path.deviations[1:]) - self.radii
                return Solution(path, delta_v_m_s, beyond.max() > self.tolerance, True, solves)
        return Solution(path, np.nan, False, False, solves)

    def _prices_m_s(self) -> Array:
        """Of a control of length 1 in each stage."""
        horizon, prices_m_s = self.horizon, self.horizon.model.delta_v_prices_m_s
        if horizon.model.impulsive:
            return prices_m_s[horizon.nodes]
        return np.add.reduceat(prices_m_s[horizon.step_nodes], horizon.first_steps)

    def _solve_about(
        self, start: Array, guess: Path, flown: Array, trust: float, prices_m_s: Array
    ) -> Path | None:
        """One cone program. Before the deadline its unknown is the change from the guess, so that
        the corridor's cone serves as the trust region."""
        if not np.isfinite(flown).all():
            return None
        horizon, about = self.horizon, guess.deviations[:-1]
        linear = horizon.model.jacobians(horizon.nodes, about, guess.controls, horizon.lengths)
        a, b = linear.state_matrices, linear.control_matrices
        free = np.isinf(self.radii)
        end_centres = guess.deviations[1:] * free[:, None]
        start_centres = np.vstack([np.zeros(6), end_centres[:-1]])
        offsets = flown - end_centres
        offsets += np.einsum("kij,kj->ki", a, start_centres - about)
        offsets -= np.einsum("kij,kj->ki", b, guess.controls)

        limit = self.strongest * (prices_m_s > 0)
        stages = horizon.stages(
            self.task, linear, limit, np.where(free, trust, self.radii), offsets
        )
        stages = dataclasses.replace(stages, cost_m_s=prices_m_s)
        if stages.constraints is not None:
            after_deadline = stages.constraints * ~free[:, None, None]
            stages = dataclasses.replace(stages, constraints=after_deadline)
        try:
            problem = QuickProblem(self.task, stages, firm_price_m_s(self.task))
            plan = problem.solve(start, offsets)
        except SolverError:
            return None
        if plan is None:
            return None
        return Path(np.vstack([start, plan.deviations + end_centres]), plan.controls)
