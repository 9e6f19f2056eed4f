"""What an outage of the thruster costs, and whether the spacecraft returns, at the worst phase."""

import math
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.budget.flights import Excerpt, Flights
from cislunar_env.dynamics.system import DAY_S
from cislunar_env.envs import Task
from cislunar_env.envs.loading import variant
from cislunar_env.evaluation.ranking import statistics
from cislunar_env.evaluation.ranking.entrant import Entrant
from cislunar_env.evaluation.ranking.statistics import as_dict

LENGTHS_DAYS = 1, 2, 3, 5, 7, 10, 14
SURVIVED = 0.99  # the chance of return at which an outage counts as survived
_SETTLING_REVOLUTIONS = 2  # before the outage, and one more follows the time to return
_MOST_PHASES, _SEARCH_EPISODES, EPISODES = 8, 16, 128  # the second is for each phase
JOBS = 3 * len(LENGTHS_DAYS) + 1


def _window_steps(task: Task) -> int:
    days = max(LENGTHS_DAYS) + task.config.contingency.return_days
    revolutions = _SETTLING_REVOLUTIONS + 1
    return revolutions * task.config.steps_per_revolution + math.ceil(days / task.step_days)


def why_not_studied(task: Task) -> str | None:
    if task.config.is_recovery:
        return "Outages are not studied in a recovery."
    needed = _window_steps(task) + task.config.steps_per_revolution
    if task.config.ephemeris and task.config.steps < needed:
        return (
            f"On real dates, a study of outages needs {needed * task.step_days:.0f} days or more."
        )
    return None


class _Trials:
    """Episodes that start at chosen phases, and lose their thruster at the same phase again."""

    def __init__(self, task: Task) -> None:
        each, model, self._steps = task.config.steps_per_revolution, task.model, _window_steps(task)
        firsts = np.unique(np.arange(_MOST_PHASES) * each // _MOST_PHASES)
        self.phases = firsts / each
        settling = model.ahead(firsts[:, None], np.arange(_SETTLING_REVOLUTIONS * each))
        self._after_days = model.durations_s[settling].sum(axis=1).min() / DAY_S
        changes: dict[str, Any] = {"outage_days": 0.0, "outage_date": None, "skipped_burn": None}
        if task.config.steps < self._steps:
            changes["revolutions"] = self._steps / each
        self._task = variant(task, **changes)

    def stretch(self, days: float, phases: Array, first_seed: int) -> Excerpt:
        task = variant(self._task, outage_days=days, outage_after_days=self._after_days)
        seeds = range(first_seed, first_seed + len(phases))
        return Excerpt(task, seeds, self._steps, {"phase": phases.tolist()})


def _extra_m_s(records: Array, undisturbed: Array) -> Array:
    """Of the episodes that succeed both with the outage and without it."""
    both = ~(records["failed"] | undisturbed["failed"])
    return (records["delta_v_m_s"] - undisturbed["delta_v_m_s"])[both]


def _worst_phase(records: Array, undisturbed: Array, phases: Array) -> float:
    """That with the most losses, and among those, with the most extra fuel."""

    def harm(phase: float) -> tuple[int, float]:
        own = phases == phase
        return records["failed"][own].sum(), _extra_m_s(records[own], undisturbed[own]).sum()

    return float(max(np.unique(phases), key=harm))


def outage_rows(
    flights: Flights, entrant: Entrant, task: Task, first_seed: int
) -> list[dict[str, Any]]:
    """The worst phase is found on some episodes, and measured on others."""
    trials = _Trials(task)
    phases = np.repeat(trials.phases, _SEARCH_EPISODES)
    search = [trials.stretch(days, phases, first_seed + EPISODES) for days in (0, *LENGTHS_DAYS)]
    undisturbed, *searched = flights.stretches(entrant, search)
    worst = [_worst_phase(records, undisturbed, phases) for records in searched]
    wanted = [
        trials.stretch(own_days, np.full(EPISODES, phase), first_seed)
        for days, phase in zip(LENGTHS_DAYS, worst, strict=True)
        for own_days in (days, 0)
    ]
    flown, rows = iter(flights.stretches(entrant, wanted)), []
    for days, phase in zip(LENGTHS_DAYS, worst, strict=True):
        records, without = next(flown), next(flown)
        rows.append(
            {
                "days": days,
                "worst_phase": phase,
                "episodes": EPISODES,
                "return_rate": as_dict(statistics.success_rate(~records["failed"])),
                "extra_delta_v_m_s": as_dict(statistics.mean(_extra_m_s(records, without))),
            }
        )
    return rows


def longest_survived_days(rows: list[dict[str, Any]]) -> float:
    """The longest that is survived, along with all shorter ones. It is zero if none is."""
    longest = 0
    for row in rows:
        if row["return_rate"]["value"] < SURVIVED:
            break
        longest = row["days"]
    return longest
