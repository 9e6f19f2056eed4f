"""The tunable baselines' settings as numbers to search."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env._files import write_atomically
from cislunar_env._settings import read_toml, to_toml
from cislunar_env.baselines._mpc import MPC
from cislunar_env.baselines.mpc_settings import (
    MPCTuning,
    usual_settings,
    values_to_try,
    with_thruster_estimate,
)
from cislunar_env.baselines.tuned_lqr import Tuning, tuned_lqr
from cislunar_env.baselines.x_axis_crossing import CrossingTuning, x_axis_crossing
from cislunar_env.control import BatchPolicy, LQRWeights
from cislunar_env.envs import Task
from cislunar_env.evaluation.ranking.claims import standing
from cislunar_env.evaluation.score import failure_charge_m_s
from cislunar_env.evaluation.store import Store
from cislunar_env.evaluation.tuning.evolution import (
    EPISODES,
    GENERATIONS,
    Finalist,
    Journal,
    Space,
    finalists,
)
from cislunar_env.evaluation.tuning.racing import Race
from cislunar_env.evaluation.workers import Workers

AnyTuning = Tuning | CrossingTuning | MPCTuning
CROSSING = "x-axis-crossing"
BEST_SO_FAR = "best-so-far.toml"
TUNABLE = ("tuned-lqr", "lqg", CROSSING, "mpc")

# log10 of beta_r, beta_v and the six gammas, with alpha = 1; then restart_km over the corridor,
# and the restart thrust or burn over the smallest.
_BOUNDS = [(-4.0, 4.0)] * 2 + [(-3.0, 7.0)] + [(-4.0, 5.0)] * 5 + [(0.0, 0.8), (1.0, 6.0)]
_PAPER = [np.log10(2 / 3), np.log10(1 / 3), np.log10(100 / 3), -4, -4, -4, -4, -4, 0, 1]
# Behind a restart gate or a filter, short sharp burns on the modes that grow are far cheaper than
# the paper's, and lie in a basin too narrow for the search to find unaided.
_SHARP = [-3, -3, 4.5, 2.5, -3, -4, 2.5, 2.3, 0, 1]
_GENTLE = [-1.5, -2, -1, -4, -4, -4, -4, -4, 0, 1]  # likewise for impulses
_MOST_GROWTH = 3.0  # between the burns of x-axis crossing control
_TARGET_GROWTH = 200  # missions aim so far ahead that the unstable mode grows about so much


def read_tuning(path: Path) -> AnyTuning:
    values = read_toml(path)
    if values.get("policy") == "mpc":
        return MPCTuning(**values)
    return CrossingTuning(**values) if "policy" in values else Tuning(**values)


def tuned_policy(task: Task, tuning: AnyTuning) -> BatchPolicy:
    if isinstance(tuning, MPCTuning):
        return MPC(task, **dict(tuning.settings))
    return tuned_lqr(task, tuning) if isinstance(tuning, Tuning) else x_axis_crossing(task, tuning)


def _short(value: float) -> float:
    return float(f"{value:.4g}")


def _least_burn(task: Task) -> tuple[str, float]:
    key = "restart_burn_m_s" if task.config.impulsive else "restart_thrust_m_s2"
    return key, getattr(task.config, task.config.actuator_keys[0])


def _lqr_at(task: Task, kalman_filter: bool, x: Array) -> Tuning:
    beta_r, beta_v, *gamma = (_short(10**value) for value in x[:8])
    key, least = _least_burn(task)
    return Tuning(
        weights=LQRWeights(beta_r=beta_r, beta_v=beta_v, alpha=1.0, gamma=tuple(gamma)),
        restart_km=round(float(x[8]) * task.config.corridor.corridor_km, 2),
        kalman_filter=kalman_filter,
    ).replace(**{key: _short(x[9] * least)})


def _lqr_numbers(task: Task, tuning: Tuning) -> list[float]:
    weights, (key, least) = tuning.weights, _least_burn(task)
    ratios = np.array([weights.beta_r, weights.beta_v, *weights.gamma]) / weights.alpha
    restarts = (
        tuning.restart_km / task.config.corridor.corridor_km,
        (getattr(tuning, key) or 0) / (least or 1),
    )
    return [*np.log10(np.maximum(ratios, 1e-9)), *restarts]


def _crossing_at(task: Task, x: Array) -> CrossingTuning:
    return CrossingTuning(
        horizon=round(x[0]),
        burns_per_revolution=round(x[1]),
        vx_tolerance_m_s=_short(10 ** x[2]),
        time_tolerance_minutes=_short(x[3]),
        time_share=_short(x[4]),
        round_up_share=_short(x[5]),
        kalman_filter=task.config.needs_filter,
    )


def _crossing_numbers(tuning: CrossingTuning) -> list[float]:
    counts = [tuning.horizon, tuning.burns_per_revolution]
    phase = [tuning.time_tolerance_minutes, tuning.time_share]
    return [*counts, math.log10(tuning.vx_tolerance_m_s + 1e-9), *phase, tuning.round_up_share]


@dataclass(frozen=True)
class Knobs:
    """A baseline's settings for one task, as numbers within bounds."""

    task: Task
    at: Callable[[Array], Any]
    bounds: Sequence[tuple[float, float]]
    start: Sequence[float]

    def space(self, nearby: bool = False) -> Space:
        start = np.clip(self.start, *np.transpose(self.bounds)).tolist()
        return Space(lambda x: tuned_policy(self.task, self.at(x)), self.bounds, start, nearby)


def _lqr_knobs(task: Task, kalman_filter: bool, start: Tuning | None) -> Knobs:
    numbers: Any
    if start is not None:
        numbers = _lqr_numbers(task, start)
    elif task.config.impulsive:
        numbers = _GENTLE
    else:
        numbers = _SHARP if task.config.thruster.z_th_km or kalman_filter else _PAPER
    return Knobs(task, functools.partial(_lqr_at, task, kalman_filter), _BOUNDS, numbers)


def _crossing_knobs(task: Task, start: CrossingTuning | None) -> Knobs:
    steps = task.config.steps_per_revolution
    log_growth = np.log(np.abs(task.modes.multipliers).max())  # over a revolution
    horizon = round(np.clip(math.log(_TARGET_GROWTH) / max(log_growth, 1e-9), 2, 8))
    burns = min(max(math.ceil(log_growth / math.log(_MOST_GROWTH)), 1), steps)
    start = start or CrossingTuning(horizon=horizon, burns_per_revolution=burns, round_up_share=0.7)
    bounds = [
        (0.6, horizon + 4.4),  # the two counts are rounded
        (0.6, min(2 * burns, steps) + 0.4),
        (-3.0, 1.0),  # log10 of vx_tolerance_m_s
        (0.0, 25.0),  # time_tolerance_minutes
        (0.0, 1.0),  # time_share
        (0.2, 1.0),  # round_up_share
    ]
    return Knobs(task, functools.partial(_crossing_at, task), bounds, _crossing_numbers(start))


def knobs(task: Task, policy: str, start: AnyTuning | None = None) -> Knobs:
    """The space that evolution searches for a policy, from `start` or from a usual setting."""
    if policy == CROSSING and isinstance(start, CrossingTuning | None):
        return _crossing_knobs(task, start)
    if policy != CROSSING and isinstance(start, Tuning | None):
        return _lqr_knobs(task, policy == "lqg" and task.config.needs_filter, start)
    raise InputError(
        f"the tuning to start from is for another policy than {policy}: give --start "
        f"a tuning of {policy}"
    )


def tune(
    task: Task,
    policy: str = "tuned-lqr",
    generations: int = GENERATIONS,
    episodes: int = EPISODES,
    start: AnyTuning | None = None,
    on_generation: Callable[[], None] = lambda: None,
    folder: Path | None = None,
    workers: Workers | None = None,
) -> AnyTuning:
    """The settings with the lowest score that the search finds for a task.

    If it stops early, it leaves its journal and its best settings so far in `folder`.
    """
    if policy == "mpc":
        return _tune_mpc(task, generations, episodes, start, on_generation, folder, workers)
    searched, journal = knobs(task, policy, start), Journal(folder)
    space = searched.space(nearby=start is not None)
    try:
        found = finalists(
            task, space, generations, episodes, on_generation, journal=journal, workers=workers
        )
    finally:
        journal.save()
        if folder and (so_far := journal.best()):
            write_atomically(folder / BEST_SO_FAR, to_toml(_recorded(searched, so_far).plain()))
    charge_m_s = failure_charge_m_s(task)
    best = min(found, key=lambda each: standing(each.score_m_s, each.success_rate, charge_m_s))
    return _recorded(searched, best)


def _tune_mpc(
    task: Task,
    sweeps: int,
    episodes: int,
    start: AnyTuning | None,
    on_sweep: Callable[[], None],
    folder: Path | None,
    workers: Workers | None,
) -> MPCTuning:
    """It is too slow for evolution, so its settings race, until no change of any one gains."""
    if not isinstance(start, MPCTuning | None):
        raise InputError(
            "the tuning to start from is for another policy than mpc: give --start a tuning of mpc"
        )
    first = dict(start.settings if start else with_thruster_estimate(usual_settings(task), task))
    store = Store(folder and folder / "flights")
    race = Race(
        task, lambda choice: MPC(task, **choice), first, episodes, workers or Workers(), store
    )
    try:
        for sweep in range(sweeps):
            places = 2 if sweep == 0 and start is None else 1
            moved = race.sweep(values_to_try(task), places)
            on_sweep()
            if places == 1 and not moved:
                break
        flown = race.record()
    finally:
        if folder and (folder / "flights").exists():
            write_atomically(folder / BEST_SO_FAR, to_toml(MPCTuning(**race.leader).plain()))
    won = flown.is_success
    return MPCTuning(
        **race.leader,
        task=task.config.name,
        tuning_score_m_s=round(float(flown.score_m_s.mean()), 4),
        tuning_success_rate=round(float(won.mean()), 4),
        tuning_delta_v_m_s=round(float(flown.delta_v_m_s[won].mean()), 4) if won.any() else None,
    )


def _recorded(searched: Knobs, found: Finalist) -> AnyTuning:
    return searched.at(found.settings).replace(
        task=searched.task.config.name,
        tuning_score_m_s=round(found.score_m_s, 4),
        tuning_success_rate=round(found.success_rate, 4),
        tuning_delta_v_m_s=found.delta_v_m_s,
    )
