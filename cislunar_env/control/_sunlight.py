"""The bounded motion that solar pressure forces."""

import functools

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.envs import Model, Task
from cislunar_env.envs.model import rotations


@functools.lru_cache(maxsize=8)
def _complex_response(model: Model) -> Array:
    """w[k] such that z = Re(w[k] (sx + i sy)) follows the linear model with no control.

    Each step then obeys turn[k] w[next] = A[k] w[k] + forcing[k]. A ring has one solution. A chain
    has six free modes more, and takes the solution of least norm, in which none of them runs away.
    """
    from scipy import sparse  # slow to import
    from scipy.sparse.linalg import spsolve

    steps = len(model) if model.is_ring else len(model) - 1
    turns = np.exp(1j * model.sun_turns[:steps])
    forcing = model.sunlight_matrices[:steps] @ np.array([1, -1j])

    def block_rows(blocks: Array, columns: Array) -> "sparse.bsr_array":
        return sparse.bsr_array(
            (blocks, columns, np.arange(steps + 1)), (6 * steps, 6 * len(model))
        )

    later = block_rows(turns[:, None, None] * np.eye(6), model.next_rows[:steps])
    motion = (later - block_rows(model.state_matrices[:steps], np.arange(steps))).tocsc()
    if model.is_ring:
        return spsolve(motion, forcing.ravel()).reshape(-1, 6)
    adjoint = motion.conj().T
    return (adjoint @ spsolve((motion @ adjoint).tocsc(), forcing.ravel())).reshape(-1, 6)


def _as_observed(task: Task, response: Array) -> Array:
    """The navigation estimate flies without sunlight, so it leaves that motion between fixes."""
    model, by_age = task.model, [response]
    turn_back = rotations(-model.sun_turns)
    for _ in range(1, task.scaled.fix_interval * (3 if task.config.navigation_loss else 1)):
        carried = by_age[-1].copy()
        carried[model.next_rows] = model.state_matrices @ by_age[-1] @ turn_back
        by_age.append(carried)
    return np.array(by_age)


def _strongest_sunlight(task: Task) -> float:
    """The size of the model's s. If the reference flies with sunlight, its error is what counts."""
    planned, pressure = np.hypot(*task.model.reference_sunlight[0]), task.scaled.solar_pressure
    return max(
        abs(pressure - planned), 3 * pressure * task.config.solar_pressure_error * (planned > 0)
    )


def forced_response(task: Task, as_observed: bool = False) -> Array:
    """X[k] such that z = X[k] s is the bounded motion under a turning sunlight acceleration s.

    That motion needs no fuel, so a policy does better to hold it than to fight it. Near a resonance
    with the Sun it would itself fill the corridor, and X is then zero. `as_observed` gives
    X[age, k] instead: that motion as an unfiltered observation shows it, `age` steps after a fix.
    Where fixes can be lost, the table goes on for two more intervals.
    """
    response = np.zeros((len(task.model), 6, 2))
    if task.scaled.solar_pressure:
        forced = _complex_response(task.model)
        forced = np.stack([forced.real, -forced.imag], axis=-1)
        reach = np.abs(forced[:, :3]).max() * _strongest_sunlight(task)
        if reach < task.scaled.corridor / 3:
            response = forced
    return _as_observed(task, response) if as_observed else response
