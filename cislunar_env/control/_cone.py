"""Minimum delta-v inside a corridor, as a second-order cone program for Clarabel.

    minimise    sum_k  cost[k] |u[k]|
    subject to  z[k+1] = A[k] z[k] + B[k] u[k] + d[k],   |u[k]| <= limit[k],   |z[k+1]| <= radius[k]

The states stay among the unknowns: eliminating them would put the unstable mode's growth, 1e22
over ten revolutions, into the matrix.
"""

from dataclasses import dataclass
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from cislunar_env._arrays import Array
from cislunar_env.envs import Task

_INFEASIBLE = (clarabel.SolverStatus.PrimalInfeasible, clarabel.SolverStatus.AlmostPrimalInfeasible)


class SolverError(RuntimeError):
    """The solver gave up, so nothing is known: a plan may still exist."""


@dataclass(frozen=True)
class Stages:
    """The problem's data, one entry per stage, nondimensional. A `limit` of zero bars thrust.

    Each row g of a stage's `gauges` adds the bound |g z| <= radius at its end.
    """

    state_matrices: Array
    control_matrices: Array
    offsets: Array
    cost_m_s: Array
    limit: Array
    radius: Array
    gauges: Array | None = None


@dataclass(frozen=True)
class Plan:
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


def least_delta_v(
    task: Task, start: Array, stages: Stages, excess_price_m_s: float | None = None
) -> Plan | None:
    """The cheapest plan from the deviation `start`, or None if it is proved that there is none.

    It raises `SolverError` if the solver finds neither a plan nor that proof.

    With `excess_price_m_s` the corridor is soft: a stage may overshoot its radius, at that price
    for a third of the task's corridor.
    """
    count, size = len(stages.radius), task.scaled.norm_size
    # Units in which the unknowns are near 1: z in thirds of the corridor, u in those per stage.
    z_unit = task.scaled.observation_unit
    cost_unit_m_s = z_unit * task.system.velocity_unit_m_s
    burns = np.flatnonzero(stages.limit > 0)
    u_unit = cost_unit_m_s / stages.cost_m_s[burns]
    z = np.arange(6 * count).reshape(count, 6)
    burn = z.size + np.arange(4 * len(burns)).reshape(-1, 4)  # |u|, then u
    excess = z.size + burn.size + np.arange(count if excess_price_m_s else 0)

    rules = _Constraints()
    known = stages.offsets / z_unit
    known[0] += stages.state_matrices[0] @ start / z_unit
    rows = rules.add(known, [clarabel.ZeroConeT(z.size)])
    rules.put(rows, z, 1.0)
    rules.put(rows[1:, :, None], z[:-1, None, :], -stages.state_matrices[1:])
    leverage = stages.control_matrices[burns] * (u_unit / z_unit)[:, None, None]
    rules.put(rows[burns, :, None], burn[:, None, 1:], -leverage)

    bounds = np.append(stages.limit[burns] / u_unit, np.zeros(len(excess)))
    rows = rules.add(bounds, [clarabel.NonnegativeConeT(len(bounds))])
    rules.put(rows[: len(burns)], burn[:, 0], 1.0)
    rules.put(rows[len(burns) :], excess, -1.0)
    rules.put(
        rules.add(np.zeros(burn.shape), [clarabel.SecondOrderConeT(4)] * len(burns)), burn, -1.0
    )

    corridor = np.zeros((count, 1 + size))
    corridor[:, 0] = stages.radius / z_unit
    rows = rules.add(corridor, [clarabel.SecondOrderConeT(1 + size)] * count)
    rules.put(rows[:, 1:], z[:, :size], -1.0)
    rules.put(rows[: len(excess), 0], excess, -1.0)

    if stages.gauges is not None:
        stage, which = np.nonzero(stages.gauges.any(axis=2))
        sides = np.tile(stages.radius[stage] / z_unit, (2, 1))
        rows = rules.add(sides, [clarabel.NonnegativeConeT(sides.size)])
        signed = np.multiply.outer([1, -1], stages.gauges[stage, which])
        rules.put(rows[:, :, None], z[stage], signed)
        if len(excess):
            rules.put(rows, excess[stage], -1.0)

    price = np.zeros(z.size + burn.size + len(excess))
    price[burn[:, 0]], price[excess] = 1.0, (excess_price_m_s or 0) / cost_unit_m_s
    solution = _solve(price, rules)
    if solution is None:
        return None
    controls = np.zeros((count, 3))
    controls[burns] = solution[burn[:, 1:]] * u_unit[:, None]
    delta_v_m_s = float(np.linalg.norm(controls, axis=1) @ stages.cost_m_s)
    excess_m_s = float(np.maximum(solution[excess], 0).sum() * (excess_price_m_s or 0))
    return Plan(solution[z] * z_unit, controls, delta_v_m_s, excess_m_s)


def _solve(price: Array, rules: _Constraints) -> Array | None:
    matrix, side = rules.matrices(len(price))
    if not (np.isfinite(matrix.data).all() and np.isfinite(side).all()):
        raise SolverError("the cone program holds NaN or infinity")
    problem = sparse.csc_matrix((len(price), len(price))), price, matrix, side, rules.cones
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.direct_solve_method = False, 1, "qdldl"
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
