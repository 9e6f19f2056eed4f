"""The bounded motion that solar radiation pressure (SRP) forces."""

import functools

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.envs import Model, Task
from cislunar_env.envs.reference.model import orbit_by_orbit, rotations

_MOST_REACH = 1 / 3  # of the corridor: a forced motion beyond it is too large to hold
_PRESSURE_SIGMAS = 3
_INTERVALS_WITH_LOST_FIXES = 3


def _solve_response(model: Model) -> Array:
    from scipy import sparse  # slow to import
    from scipy.sparse.linalg import spsolve

    steps = len(model) if model.is_periodic else len(model) - 1
    turns = np.exp(1j * model.sun_turns[:steps])
    forcing = (model.srp_matrices[:steps] @ np.array([1, -1j])).ravel()

    def one_block_a_step(blocks: Array, columns: Array) -> "sparse.bsr_array":
        shape = 6 * steps, 6 * len(model)
        return sparse.bsr_array((blocks, columns, np.arange(steps + 1)), shape)

    later = one_block_a_step(turns[:, None, None] * np.eye(6), model.next_nodes[:steps])
    now = one_block_a_step(model.state_matrices[:steps], np.arange(steps))
    equations = (later - now).tocsc()
    if model.is_periodic:
        return spsolve(equations, forcing).reshape(-1, 6)
    adjoint = equations.conj().T
    return (adjoint @ spsolve((equations @ adjoint).tocsc(), forcing)).reshape(-1, 6)


@functools.lru_cache(maxsize=8)
def _complex_response(model: Model) -> Array:
    """w[k] such that z = Re(w[k] (sx + i sy)) follows the linear model with no control:

        exp(i turn[k]) w[k+1] = A[k] w[k] + srp_matrices[k] (1, -i)

    A periodic reference has one solution. A non-periodic one has six free modes more, and takes the
    solution of least norm, in which none of them runs away.
    """
    return orbit_by_orbit(_solve_response, model)


def _as_observed(task: Task, response: Array) -> Array:
    """The navigation estimate flies without SRP, so it leaves that motion between fixes."""
    model = task.model
    intervals = _INTERVALS_WITH_LOST_FIXES if task.config.faults.navigation_loss else 1
    turn_back = rotations(-model.sun_turns)
    by_age = [response]
    for _ in range(1, task.scaled.fix_interval * intervals):
        older = by_age[-1].copy()
        older[model.next_nodes] = model.state_matrices @ by_age[-1] @ turn_back
        by_age.append(older)
    return np.array(by_age)


def _strongest_srp(task: Task) -> float:
    """The size of the model's s. If the reference flies with SRP, its error is what counts."""
    planned = np.hypot(*task.model.reference_srp[0])
    nominal = task.scaled.solar_pressure
    error = _PRESSURE_SIGMAS * nominal * task.config.srp.solar_pressure_error if planned else 0.0
    return max(abs(nominal - planned), error)


def forced_response(task: Task, as_observed: bool = False) -> Array:
    """The bounded motion that solar radiation pressure forces, as a matrix for each node.

    The deviation in that motion is z = X[k] s, where s is the acceleration by that pressure. That
    motion needs no fuel, so a policy does better to hold it than to fight it. Near a resonance with
    the Sun it would itself fill the corridor, and X is then zero.

    Args:
        task: The task, whose model's nodes index the result, of shape (nodes, 6, 2).
        as_observed: Gives X[age, k] instead: that motion as an unfiltered observation shows it,
            `age` steps after a fix. Where fixes can be lost, it goes on for two more intervals.

    Example:
        >>> forced_response(load_task("halo-ops")).shape
        (64, 6, 2)
    """
    response = np.zeros((len(task.model), 6, 2))
    if task.scaled.solar_pressure:
        as_complex = _complex_response(task.model)
        forced = np.stack([as_complex.real, -as_complex.imag], axis=-1)
        for orbit in task.model.orbits:
            reach = np.abs(forced[orbit, :3]).max() * _strongest_srp(task)
            if reach < _MOST_REACH * task.scaled.corridor:
                response[orbit] = forced[orbit]
    return _as_observed(task, response) if as_observed else response
