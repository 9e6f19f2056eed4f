"""The least-fuel return from far away, by sequential convex programming.

The motion there is not linear. So the cone program of `_cone.py` is posed about a guess of the
whole path, and solved again about its own solution until the nonlinear model agrees with it.
The result is a local optimum.

A plan has two parts. Until the deadline the path is free, within a trust region around the guess.
From the deadline on it must keep a radius around the reference, which also leaves it no unstable
mode.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.control.linear.perilune import perilune_constraints
from cislunar_env.control.planning._cone_program import QuickProblem, SolverError, Stages
from cislunar_env.envs import Model, Task

_EXCESS_PRICE = 20.0  # of missing a radius, over that of changing the velocity by as much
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
        model: The reference.
        nodes: Where each stage starts.
        lengths: Its count of steps. A thrust is held over them all, and an impulse comes first.
        srp: The model's s at each stage's start.
        radii: The bound on |z| at each stage's end. It is infinite before the deadline.
        strongest: The bound on |u|.
        tolerance: How far, in all, the nonlinear model may be from a path that has converged.
        most_solves: From any one guess.
    """

    task: Task
    model: Model
    nodes: Array
    lengths: Array
    srp: Array
    radii: Array
    strongest: float
    tolerance: float
    most_solves: int

    def flown(self, path: Path) -> Array:
        """Where the nonlinear model ends each stage of a path."""
        starts = path.deviations[:-1]
        return self.model.fly(self.nodes, starts, path.controls, self.srp, self.lengths)

    def reference(self) -> Path:
        return Path(np.zeros((len(self.nodes) + 1, 6)), np.zeros((len(self.nodes), 3)))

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
        path, prices_m_s = guess, self._prices_m_s()
        if guess.deviations[0].any():  # a guess from the reference is not moved off it
            path = Path(np.vstack([start, guess.deviations[1:]]), guess.controls)
        flown = self.flown(path)
        trust, last_change = _FIRST_TRUST, np.zeros_like(path.deviations)
        for solves in range(1, most_solves + 1):
            if (found := self._solve_about(start, path, flown, trust, prices_m_s)) is None:
                break
            change = found.deviations - path.deviations
            if np.vdot(change, last_change) < 0:
                trust = _TRUST_FALL * min(trust, self.task.distance(change).max())
            path, flown, last_change = found, self.flown(found), change
            if np.linalg.norm(flown - path.deviations[1:], axis=1).sum() < self.tolerance:
                delta_v_m_s = float(np.linalg.norm(path.controls, axis=1) @ prices_m_s)
                beyond = self.task.distance(path.deviations[1:]) - self.radii
                return Solution(path, delta_v_m_s, beyond.max() > self.tolerance, True, solves)
        return Solution(path, np.nan, False, False, solves)

    def _prices_m_s(self) -> Array:
        """Of a control of length 1 in each stage."""
        if self.model.impulsive:
            return self.model.delta_v_prices_m_s[self.nodes]
        each_step = self.model.ahead(self.nodes[0], np.arange(self.lengths.sum()))
        firsts = np.cumsum(self.lengths) - self.lengths
        return np.add.reduceat(self.model.delta_v_prices_m_s[each_step], firsts)

    def _solve_about(
        self, start: Array, guess: Path, flown: Array, trust: float, prices_m_s: Array
    ) -> Path | None:
        """One cone program. Before the deadline its unknown is the change from the guess, so that
        the corridor's cone serves as the trust region."""
        if not np.isfinite(flown).all():
            return None
        task, model, about = self.task, self.model, guess.deviations[:-1]
        linear = model.jacobians(self.nodes, about, guess.controls, self.lengths)
        a, b = linear.state_matrices, linear.control_matrices
        free = np.isinf(self.radii)
        end_centres = guess.deviations[1:] * free[:, None]
        start_centres = np.vstack([np.zeros(6), end_centres[:-1]])
        offsets = flown - end_centres
        offsets += np.einsum("kij,kj->ki", a, start_centres - about)
        offsets -= np.einsum("kij,kj->ki", b, guess.controls)

        on_perilune = perilune_constraints(task, model, self.nodes, self.lengths)
        stages = Stages(
            a,
            b,
            offsets,
            cost_m_s=prices_m_s,
            limit=self.strongest * (prices_m_s > 0),
            radius=np.where(free, trust, self.radii),
            constraints=None if on_perilune is None else on_perilune * ~free[:, None, None],
        )
        price_m_s = _EXCESS_PRICE * task.scaled.observation_unit * task.system.velocity_unit_m_s
        try:
            plan = QuickProblem(task, stages, price_m_s).solve(start, offsets)
        except SolverError:
            return None
        if plan is None:
            return None
        return Path(np.vstack([start, plan.deviations + end_centres]), plan.controls)


def turned_srp(model: Model, node: int, srp: Array, steps: int) -> Array:
    """The model's s at each of so many steps from a node, as the Sun turns."""
    turns = model.sun_turns[model.ahead(node, np.arange(steps))]
    turned = complex(*srp) * np.exp(1j * (np.cumsum(turns) - turns))
    return np.column_stack([turned.real, turned.imag])


def steps_ahead(model: Model, node: int, wanted: int) -> int:
    """So many, unless the reference ends first."""
    return wanted if model.is_periodic else min(wanted, len(model) - 1 - node)
