"""Minimum delta-v inside a corridor, as a second-order cone program for Clarabel.

    minimise    sum_k  cost[k] |u[k]|
    subject to  z[k+1] = A[k] z[k] + B[k] u[k] + d[k],   |u[k]| <= limit[k],   |z[k+1]| <= radius[k]

The states stay among the unknowns: eliminating them would put the unstable mode's growth, 1e22
over ten revolutions, into the matrix.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from cislunar_env._arrays import Array
from cislunar_env.control.planning._interior_point import Program, solve_program
from cislunar_env.control.planning._stagewise import BURN, EXCESS, PADDED, STATE
from cislunar_env.envs import Task

_INFEASIBLE = (clarabel.SolverStatus.PrimalInfeasible, clarabel.SolverStatus.AlmostPrimalInfeasible)


class SolverError(RuntimeError):
    """The solver of a cone program gave up, so it is not known whether a plan exists."""


@dataclass(frozen=True)
class Stages:
    """The data of a least-fuel problem, with one entry for each stage.

    Stage k leads from z to `state_matrices[k] @ z + control_matrices[k] @ u + offsets[k]`. All but
    the cost is nondimensional. `least_delta_v` has an example.

    Attributes:
        state_matrices: The 6 x 6 state transition matrices.
        control_matrices: The 6 x 3 responses to the control.
        offsets: The part of the motion that depends on neither.
        cost_m_s: The delta-v of a control of length 1.
        limit: The strongest control. Zero bars thrust in that stage.
        radius: The greatest deviation at the stage's end.
        constraints: Optional matrices. Each row g of one adds the bound `|g z| <= radius`.
    """

    state_matrices: Array
    control_matrices: Array
    offsets: Array
    cost_m_s: Array
    limit: Array
    radius: Array
    constraints: Array | None = None


@dataclass(frozen=True)
class Plan:
    """The solution that `least_delta_v` finds.

    Attributes:
        deviations: The nondimensional deviations along the plan.
        controls: The nondimensional control of each stage.
        delta_v_m_s: The fuel that the plan spends.
        excess_m_s: What it is charged for overshooting a soft corridor.
    """

    deviations: Array  # at the end of each stage
    controls: Array
    delta_v_m_s: float
    excess_m_s: float  # what it pays for overshooting a soft corridor


class _Constraints:
    """Rows of Clarabel's form: b - A x lies in a product of cones."""

    def __init__(self) -> None:
        self._entries: list[Any] = []
        self._sides: list[Array] = []
        self.cones: list[Any] = []

    def add(self, side: Array, cones: list[Any]) -> Array:
        """Append rows with this b, and return their indices in its shape."""
        first = sum(len(earlier) for earlier in self._sides)
        self._sides.append(side.ravel())
        self.cones += cones
        return first + np.arange(side.size).reshape(side.shape)

    def put(self, rows: Array, columns: Array, values: Any) -> None:
        self._entries.append([a.ravel() for a in np.broadcast_arrays(rows, columns, values)])

    def matrices(self, unknowns: int) -> tuple[Any, Array]:
        rows, columns, values = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        side = np.concatenate(self._sides)
        return sparse.csc_matrix((values, (rows, columns)), (len(side), unknowns)), side


class _Unknowns:
    """Where each unknown lies in x. Its unit keeps it near 1.

    z is in thirds of the corridor, and u in what changes the velocity by as much.
    """

    def __init__(self, task: Task, stages: Stages, soft: bool) -> None:
        count = len(stages.radius)
        self.burning = np.flatnonzero(stages.limit > 0)  # the stages that may
        self.z_unit = task.scaled.observation_unit
        self.cost_unit_m_s = self.z_unit * task.system.velocity_unit_m_s
        self.u_unit = self.cost_unit_m_s / stages.cost_m_s[self.burning]
        self.z = np.arange(6 * count).reshape(count, 6)
        self.burn = self.z.size + np.arange(4 * len(self.burning)).reshape(-1, 4)  # |u|, then u
        self.excess = self.z.size + self.burn.size + np.arange(count if soft else 0)
        self.size = self.z.size + self.burn.size + self.excess.size


def _add_motion(rules: _Constraints, x: _Unknowns, stages: Stages, start: Array) -> None:
    """z[k+1] - A[k] z[k] - B[k] u[k] = d[k]."""
    known = stages.offsets / x.z_unit
    known[0] += stages.state_matrices[0] @ start / x.z_unit
    rows = rules.add(known, [clarabel.ZeroConeT(x.z.size)])
    rules.put(rows, x.z, 1.0)
    rules.put(rows[1:, :, None], x.z[:-1, None, :], -stages.state_matrices[1:])
    influence = stages.control_matrices[x.burning] * (x.u_unit / x.z_unit)[:, None, None]
    rules.put(rows[x.burning, :, None], x.burn[:, None, 1:], -influence)


def _add_burns(rules: _Constraints, x: _Unknowns, stages: Stages) -> None:
    """Each burn's size is at most its limit and at least |u|, and no excess is negative."""
    burns = len(x.burning)
    sides = np.append(stages.limit[x.burning] / x.u_unit, np.zeros(len(x.excess)))
    rows = rules.add(sides, [clarabel.NonnegativeConeT(len(sides))])
    rules.put(rows[:burns], x.burn[:, 0], 1.0)
    rules.put(rows[burns:], x.excess, -1.0)
    rows = rules.add(np.zeros(x.burn.shape), [clarabel.SecondOrderConeT(4)] * burns)
    rules.put(rows, x.burn, -1.0)


def _add_corridor(rules: _Constraints, x: _Unknowns, stages: Stages, norm_size: int) -> None:
    """|z| <= radius + excess, and the same for each further constraint |g z|."""
    count = len(stages.radius)
    sides = np.zeros((count, 1 + norm_size))
    sides[:, 0] = stages.radius / x.z_unit
    rows = rules.add(sides, [clarabel.SecondOrderConeT(1 + norm_size)] * count)
    rules.put(rows[:, 1:], x.z[:, :norm_size], -1.0)
    rules.put(rows[: len(x.excess), 0], x.excess, -1.0)
    if stages.constraints is None:
        return
    stage, which = np.nonzero(stages.constraints.any(axis=2))
    sides = np.tile(stages.radius[stage] / x.z_unit, (2, 1))
    rows = rules.add(sides, [clarabel.NonnegativeConeT(sides.size)])
    both_signs = np.multiply.outer([1, -1], stages.constraints[stage, which])
    rules.put(rows[:, :, None], x.z[stage], both_signs)
    if len(x.excess):
        rules.put(rows, x.excess[stage], -1.0)


def least_delta_v(
    task: Task, start: Array, stages: Stages, excess_price_m_s: float | None = None
) -> Plan | None:
    """The cheapest plan, or None if it is proved that there is none.

    Args:
        task: Gives the norm of the corridor, and the units.
        start: The nondimensional deviation before the first stage.
        stages: The problem's data.
        excess_price_m_s: Makes the corridor soft. A stage may then overshoot its radius, at this
            price for a third of the task's corridor.

    Raises:
        SolverError: The solver found neither a plan nor that proof.

    Example:
        >>> task = load_task("halo")
        >>> model, each = task.model, np.ones(64)
        >>> motion = model.state_matrices, model.control_matrices, np.zeros((64, 6))
        >>> bounds = task.scaled.strongest_control * each, task.scaled.corridor * each
        >>> stages = Stages(*motion, model.delta_v_prices_m_s, *bounds)
        >>> start = 1e-4 * model.unstable_directions[0]
        >>> bool(least_delta_v(task, start, stages).delta_v_m_s > 0)
        True
    """
    excess_price_m_s = excess_price_m_s or 0
    x = _Unknowns(task, stages, soft=bool(excess_price_m_s))
    rules = _Constraints()
    _add_motion(rules, x, stages, start)
    _add_burns(rules, x, stages)
    _add_corridor(rules, x, stages, task.scaled.norm_size)
    price = np.zeros(x.size)
    price[x.burn[:, 0]] = 1.0
    price[x.excess] = excess_price_m_s / x.cost_unit_m_s

    solution = _solve(price, rules)
    if solution is None:
        return None
    controls = np.zeros((len(stages.radius), 3))
    controls[x.burning] = solution[x.burn[:, 1:]] * x.u_unit[:, None]
    delta_v_m_s = float(np.linalg.norm(controls, axis=1) @ stages.cost_m_s)
    excess_m_s = float(np.maximum(solution[x.excess], 0).sum() * excess_price_m_s)
    return Plan(solution[x.z] * x.z_unit, controls, delta_v_m_s, excess_m_s)


def _solve(price: Array, rules: _Constraints) -> Array | None:
    matrix, side = rules.matrices(len(price))
    if not (np.isfinite(matrix.data).all() and np.isfinite(side).all()):
        raise SolverError("the cone program holds NaN or infinity")
    problem = sparse.csc_matrix((len(price), len(price))), price, matrix, side, rules.cones
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.direct_solve_method = "qdldl"
    settings.tol_gap_abs = settings.tol_gap_rel = 1e-4  # far below the smallest burn
    settings.tol_feas = 1e-6
    # The problem is well scaled, so it nearly always solves without the costly safeguards.
    for careful in (False, True):
        settings.equilibrate_enable = settings.iterative_refinement_enable = careful
        result = clarabel.DefaultSolver(*problem, settings).solve()
        nearly = careful and result.status == clarabel.SolverStatus.AlmostSolved
        if nearly or result.status == clarabel.SolverStatus.Solved:
            return np.array(result.x)
    if result.status in _INFEASIBLE:
        return None
    raise SolverError(f"the cone program was not solved: Clarabel says {result.status}")


class QuickProblem:
    """`least_delta_v` with a soft corridor, several times as fast. Clarabel is its fallback.

    It is set up once for some `stages`, and can then be solved for any start and offsets.
    """

    def __init__(self, task: Task, stages: Stages, excess_price_m_s: float) -> None:
        self.stages = stages
        self._task, self.excess_price_m_s = task, excess_price_m_s
        z_unit = task.scaled.observation_unit
        cost_unit_m_s = z_unit * task.system.velocity_unit_m_s
        burning = stages.limit > 0
        u_units = burning * cost_unit_m_s / np.where(burning, stages.cost_m_s, 1.0)
        self._u_units = u_units[:, None]
        state_matrices = np.zeros((len(burning), 6, PADDED))
        state_matrices[:, :, :6] = stages.state_matrices
        no_bounds = np.zeros((len(burning), 0, 6))
        bounds = no_bounds if stages.constraints is None else stages.constraints
        self._program = Program(
            state_matrices,
            np.ascontiguousarray(stages.control_matrices * (u_units / z_unit)[:, None, None]),
            stages.offsets,
            limits=np.where(burning, stages.limit * stages.cost_m_s / cost_unit_m_s, 1.0),
            radii=stages.radius / z_unit,
            bounds=np.array(bounds, order="C"),
            norm_size=task.scaled.norm_size,
            excess_price=excess_price_m_s / cost_unit_m_s,
        )

    def solve(self, start: Array, offsets: Array) -> Plan | None:
        stages, z_unit = self.stages, self._task.scaled.observation_unit
        known = offsets / z_unit
        known[0] += stages.state_matrices[0] @ start / z_unit
        if (x := solve_program(self._program._replace(offsets=known))) is None:
            stages = dataclasses.replace(stages, offsets=offsets)
            return least_delta_v(self._task, start, stages, self.excess_price_m_s)
        controls = x[:, BURN:EXCESS] * self._u_units
        delta_v_m_s = float(np.sqrt(np.einsum("ki,ki->k", controls, controls)) @ stages.cost_m_s)
        excess_m_s = x[:, EXCESS].sum() * self.excess_price_m_s
        return Plan(x[:, STATE:] * z_unit, controls, delta_v_m_s, excess_m_s)
