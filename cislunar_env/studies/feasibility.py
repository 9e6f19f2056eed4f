"""Making sure that the reference policy can fly a task before it is written."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cislunar_env._errors import InputError
from cislunar_env.baselines import FloquetLQR
from cislunar_env.envs import Task, TaskConfig
from cislunar_env.evaluation.rollout import fly
from cislunar_env.evaluation.seeds import TUNING

REQUIRED_SUCCESS = 0.95
_AIM = 0.995  # on the trial's seeds, so that fresh ones stay above the requirement
_EPISODES, _SCREENING_EPISODES = 256, 48
_MOST_CHANGES = 6
_MOST_TRIAL_STEPS = 6000


@dataclass(frozen=True)
class Candidate:
    config: TaskConfig
    success_rate: float
    merit: float  # it keeps rising with the time survived, and then with the margin


def _tried(config: TaskConfig, episodes: int) -> Candidate:
    try:
        revolutions = min(config.revolutions, _MOST_TRIAL_STEPS / config.steps_per_revolution)
        task = Task(config.replace(revolutions=revolutions))
        flown, _ = fly(FloquetLQR(task), task, range(TUNING, TUNING + episodes))
    except (InputError, np.linalg.LinAlgError):
        return Candidate(config, 0.0, 0.0)
    survived = flown.days.mean() / (task.config.steps * task.step_days)
    margin = 1 - min(flown.corridor_share.max(), 1)
    success_rate = float(flown.is_success.mean())
    return Candidate(config, success_rate, success_rate + survived + 0.1 * min(margin, 0.2))


def _remedies(config: TaskConfig) -> Iterator[dict[str, Any]]:
    """Single changes, those that leave the task most alike first."""

    def times(factor: float, *keys: str) -> dict[str, Any]:
        return {key: float(f"{factor * getattr(config, key):.3g}") for key in keys}

    steps, (least, most) = config.steps_per_revolution, config.actuator_keys
    yield {"deviation_norm": "position"}
    yield times(0.3, "z_th_km")
    if config.thruster.burn_true_anomalies_deg is None:
        yield {"steps_per_revolution": steps * (3 if steps % 2 else 2)}
    yield times(0.1, least)
    yield times(10, most)
    yield times(0.3, "navigation_interval_days")
    yield {"random_phase": False}
    yield times(0.3, "insertion_position_km", "insertion_velocity_m_s")
    yield times(0.3, "navigation_position_km", "navigation_velocity_m_s")
    yield times(3, "corridor_km")


def _states_a_mission(config: TaskConfig) -> bool:
    covariance = config.navigation.navigation_covariance_km_m_s
    return bool(config.spacecraft.mass_kg or config.three_sigma or covariance)


def make_feasible(config: TaskConfig) -> Candidate:
    """The task after the few changes, if any, with which `floquet-lqr` holds it."""
    best = _tried(config, _EPISODES)
    if config.is_recovery:  # the remedies are for keeping station, and would only ease the return
        return best
    if _states_a_mission(
        config
    ):  # its values are facts, and a budget for easier ones would mislead
        return best
    for _ in range(_MOST_CHANGES):
        if best.success_rate >= _AIM:
            break
        changed = (best.config.replace(**remedy) for remedy in _remedies(best.config))
        trials = []
        for candidate in (other for other in changed if other != best.config):
            trial = _tried(candidate, _SCREENING_EPISODES)
            trials.append(_tried(candidate, _EPISODES) if trial.success_rate > 0.9 else trial)
            if trials[-1].success_rate >= _AIM:
                return trials[-1]
        if (leader := max(trials, key=lambda trial: trial.merit)).merit <= best.merit:
            break
        best = leader
    return best
