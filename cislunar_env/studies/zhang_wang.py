"""The station-keeping costs of Zhang and Wang, flown again.

Zhang and Wang, "Continuous-Thrust Station-Keeping of Cis-Lunar Orbits Using Optimal Sliding Mode
Control with Practical Constraints", International Journal of Aerospace Engineering 2022,
article 5518728. docs/published-cases.md says how we read it.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.agents import load_policy
from cislunar_env.baselines import MPC
from cislunar_env.control import LinearLaw, Pipeline, Policy
from cislunar_env.dynamics.bodies import UNIT_DAYS, body_positions
from cislunar_env.dynamics.forces import GM_EARTH, GM_MOON
from cislunar_env.dynamics.frames import applied
from cislunar_env.dynamics.system import YEAR_DAYS
from cislunar_env.envs import Task, load_task
from cislunar_env.envs.settings.sources import load_config
from cislunar_env.evaluation.ranking import statistics
from cislunar_env.evaluation.rollout import RolloutResults, fly
from cislunar_env.evaluation.store import Store
from cislunar_env.evaluation.workers import Job, Workers
from cislunar_env.orbits.counterpart import MEAN_TIME_UNIT
from cislunar_env.orbits.spec import OrbitSpec

PUBLISHED_LQR = "published-lqr"
_STATE_WEIGHT = 10.0  # Q is this times I, and R is I
_YEARS = 2
_EPOCH = "2027-01-01T00:00:00Z"  # ours
_TIME_UNIT_DAYS = 4.3484  # with this, their periods give the states that they print
_RIVALS_SHARE = 4  # our controllers are slower, and fly one in so many of the episodes


class PublishedCase(NamedTuple):
    """One of their orbits, and what they report for their LQR."""

    period_days: float
    delta_v_m_s_per_year: float
    mean_deviation_km: float | None
    success_rate: float | None = None
    family: str = "L2-halo-south"
    steps_per_revolution: int = 64
    has_rivals: bool = True


CASES = {
    "halo-1": PublishedCase(14.583, 1.5268, 1.26),
    "halo-2": PublishedCase(14.050, 1.5893, 1.33),
    "halo-3": PublishedCase(13.349, 1.7899, 1.43),
    "halo-4": PublishedCase(12.573, 2.1021, 1.49),
    "halo-5": PublishedCase(11.771, 2.1145, None),
    # Their gain is continuous, and at perilune so high that it can be held for only minutes.
    "nrho": PublishedCase(6.562, 26.28, 2.37, 0.975, steps_per_revolution=801, has_rivals=False),
    "dro": PublishedCase(13.660, 0.7815, 1.60, family="DRO", has_rivals=False),
}

# The MPC pays for any distance beyond 300 m, and its price for that sets how closely it follows.
_TRACKING_MPC = {
    "horizon_days": 15.0,
    "fine_steps": 1,
    "coarse_stages": 22,
    "near_radius": 0.001,
    "far_radius": 0.001,
    "replan_burns": 0.0,
    "patch": False,
    "thrust_scale_error": 0.0,
}
_MPC_PRICES_M_S = {"mpc-loose": 0.02, "mpc": 0.06, "mpc-tight": 0.2}


def case_task(name: str) -> Task:
    """Two years on one of their orbits, in the ephemeris."""
    case = CASES[name]
    period = case.period_days / _TIME_UNIT_DAYS
    conditions = load_config("zhang-wang", {"orbits": None})
    return load_task(
        conditions,
        name=name,
        orbit=OrbitSpec(family=case.family, period=period),
        ephemeris={"epoch": _EPOCH},
        revolutions=_YEARS * YEAR_DAYS / (period * MEAN_TIME_UNIT * UNIT_DAYS),
        steps_per_revolution=case.steps_per_revolution,
    )


def frozen_gains(gravity_gradients: Array) -> Array:
    """The gains that solve the algebraic Riccati equation of r'' = G r + u, for each matrix G.

    G is symmetric, so along each of its eigenvectors this is one equation x'' = g x + u. With the
    weight q on x and on x', its gains are k = g + sqrt(g^2 + q) on x, and sqrt(2 k + q) on x'.
    """
    g, axes = np.linalg.eigh(gravity_gradients)
    on_position = g + np.sqrt(g**2 + _STATE_WEIGHT)
    on_velocity = np.sqrt(2 * on_position + _STATE_WEIGHT)
    return np.concatenate([axes * k[:, None] @ axes.mT for k in (on_position, on_velocity)], axis=2)


def published_lqr(task: Task) -> Pipeline:
    """Their law, on the navigation solution. Its velocity is the inertial one."""
    model, frames = task.model, task.model.frames
    assert frames is not None
    earth = body_positions(None, model.times).vector("earth", model.times)
    from_moon = model.states[:, :3] - [1 - task.system.mass_ratio, 0, 0]
    from_earth = from_moon - applied(frames["axes"].mT, earth)
    gradients = np.zeros((len(model), 3, 3))
    for gm, offset in ((GM_MOON, from_moon), (GM_EARTH, from_earth)):
        distance = np.linalg.norm(offset, axis=1)[:, None, None]
        outer = offset[:, :, None] * offset[:, None]
        gradients += gm * (3 * outer / distance**5 - np.eye(3) / distance**3)
    gains = frozen_gains(gradients)
    gains[:, :, :3] += gains[:, :, 3:] @ np.cross(np.eye(3), frames["spin"][:, None])
    return Pipeline(LinearLaw(task, gains, "the LQR of Zhang and Wang"))


def _policy(name: str, task: Task) -> Policy:
    if name == PUBLISHED_LQR:
        return published_lqr(task)
    if name in _MPC_PRICES_M_S:
        return MPC(task, **_TRACKING_MPC, excess_price_m_s=_MPC_PRICES_M_S[name])
    with warnings.catch_warnings(action="ignore"):  # it is known to meet the ephemeris untrained
        return load_policy(name, task)


def _fly(orbit: str, policy: str, seeds: range) -> RolloutResults:
    task = case_task(orbit)
    if policy != PUBLISHED_LQR:
        seeds = seeds[: -(-len(seeds) // _RIVALS_SHARE)]
    return fly(_policy(policy, task), task, seeds)[0]


def _row(orbit: str, policy: str, flown: RolloutResults, theirs: RolloutResults) -> dict[str, Any]:
    """Means over the successes, and paired differences from their LQR's rollouts."""
    row: dict[str, Any] = {"orbit": orbit, "policy": policy}
    theirs = theirs.first(len(flown.seed))
    own, rival = (
        {
            "delta_v_m_s_per_year": each.delta_v_m_s * YEAR_DAYS / each.days,
            "mean_deviation_km": each.mean_deviation_km,
        }
        for each in (flown, theirs)
    )
    both = flown.is_success & theirs.is_success
    for key, values in own.items():
        mean = statistics.mean(values[flown.is_success])
        difference = statistics.mean((values - rival[key])[both])
        row[key] = mean and mean.value
        row.setdefault("intervals", {})[key] = mean and mean._asdict()
        row.setdefault("less_published_lqr", {})[key] = difference and difference._asdict()
    row |= {"success_rate": float(flown.is_success.mean()), "episodes": len(flown.seed)}
    if policy == PUBLISHED_LQR:
        row["published"] = {key: getattr(CASES[orbit], key) for key in (*own, "success_rate")}
    return row


def planned_rollouts() -> list[tuple[str, str]]:
    """Each orbit with each policy that flies it."""
    rivals = [*_MPC_PRICES_M_S, "tracking-halo"]
    return [
        (orbit, policy)
        for orbit, case in CASES.items()
        for policy in [PUBLISHED_LQR, *rivals * case.has_rivals]
    ]


def zhang_wang_rows(
    seeds: range, workers: Workers, store: Store, on_done: Callable[[], None]
) -> list[dict[str, Any]]:
    """One row for each of the `planned_rollouts`."""
    pairs = planned_rollouts()
    jobs = [
        store.kept(RolloutResults, Job(functools.partial(_fly, *pair, seeds)), (pair, seeds))
        for pair in pairs
    ]
    flown = dict(zip(pairs, workers.map(jobs, on_done), strict=True))
    return [_row(*pair, flown[pair], flown[pair[0], PUBLISHED_LQR]) for pair in pairs]
