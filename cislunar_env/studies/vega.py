"""The deterministic case of Vega and others (arXiv 2405.20458, 2024), flown by our controllers."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.agents import load_policy
from cislunar_env.baselines import MPC
from cislunar_env.dynamics.system import DAY_S
from cislunar_env.envs import Task, load_task
from cislunar_env.evaluation.rollout import Rollout
from cislunar_env.evaluation.workers import Workers

PUBLISHED_M_S = 2.9188  # summed over the three axes
VELOCITY_BOUND_KM_DAY = 1000.0  # the task itself bounds the position
_ON_THE_SAFE_SIDE = "mpc, on the safe side"
POLICIES = "mpc", _ON_THE_SAFE_SIDE, "gradient-vega"
# Four years of drift along the orbit need a long horizon. These were chosen on random starts.
_MPC_SETTINGS = {"horizon_days": 400.0, "far_radius": 0.7, "coarse_stages": 160}
_PLANNERS = {"mpc": _MPC_SETTINGS, _ON_THE_SAFE_SIDE: _MPC_SETTINGS | {"safe_side_km": 0.05}}

_LENGTH_KM, _TIME_DAYS = 385_000.0, 4.349129868518112
_UNITS = np.repeat([_LENGTH_KM, _LENGTH_KM / _TIME_DAYS], 3)  # km, and km a day
_START = np.array([0.385, 0, 0, 0, 1.856 * DAY_S / 1000, 0]) / _UNITS

# An outage is a coast, until the spacecraft is this far away or so many revolutions have passed.
_GONE_KM, _LONGEST_OUTAGE = 20_000.0, 8


def _leaves_outwards(task: Task, nodes: Array, deviations: Array) -> Array:
    """Whether an outage from each of these states would lead away from the Moon."""
    model, deviations = task.model, deviations.copy()
    for _ in range(_LONGEST_OUTAGE * len(model)):
        near = task.distance(deviations) * _LENGTH_KM < _GONE_KM
        if not near.any():
            break
        deviations[near] = model.fly(nodes[near], deviations[near])
        nodes = model.ahead(nodes, near.astype(int))
    return deviations[:, 0] > 0


def _row(name: str) -> dict[str, Any]:
    task = load_task("vega")
    policy = MPC(task, **_PLANNERS[name]) if name in _PLANNERS else load_policy(name, task)
    rollout = Rollout(task, policy, [0], {"deviation": _START})
    records = []
    for ended in rollout:
        records.append(rollout.core.episodes[0].copy())
        if len(ended):
            break
    log = np.array(records)
    deviations = log["state"] - task.model.states[log["node"]]
    position_km, velocity_km_day = np.linalg.norm(
        (deviations * _UNITS).reshape(-1, 2, 3), axis=2
    ).max(axis=0)
    stays_inside = not log["failed"][-1] and velocity_km_day <= VELOCITY_BOUND_KM_DAY
    return {
        "orbit": "vega",
        "policy": name,
        "delta_v_summed_m_s": float(
            np.abs(log["control"]).sum() * task.model.delta_v_prices_m_s[0]
        ),
        "delta_v_m_s": float(log["delta_v_m_s"][-1]),
        "published_m_s": PUBLISHED_M_S,
        "max_position_km": float(position_km),
        "max_velocity_km_day": float(velocity_km_day),
        "success_rate": float(stays_inside),
        "safe_side_share": float(_leaves_outwards(task, log["node"], deviations).mean()),
    }


def vega_rows(workers: Workers, on_done: Callable[[], None]) -> list[dict[str, Any]]:
    """One row for each of the `POLICIES`."""
    return workers.map([functools.partial(_row, name) for name in POLICIES], on_done)
