"""A mission's whole budget, as the contents of budget.json."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from cislunar_env._errors import InputError
from cislunar_env._version import __version__
from cislunar_env.baselines.by_name import is_tuned_briefly
from cislunar_env.budget import outages, uncontrolled
from cislunar_env.budget.controller import BudgetPolicy, usual_policy
from cislunar_env.budget.costs import against, costs
from cislunar_env.budget.flights import BATCH, Flights
from cislunar_env.budget.margins import margins
from cislunar_env.dynamics import iso_date
from cislunar_env.dynamics.ephemeris import UNIT_S
from cislunar_env.envs import Task, TaskConfig, load_task
from cislunar_env.envs.reference.building import ephemeris_reference
from cislunar_env.envs.settings.config import TRAINING_AIDS
from cislunar_env.evaluation import Episodes
from cislunar_env.evaluation.ranking.entrant import Entrant
from cislunar_env.evaluation.rollout import History
from cislunar_env.orbits.geometry import geometry_of

FORMAT_VERSION = 1
EPISODES = 400  # the interval of a 99th percentile needs 368 successes
_MOST_VARIED = 2
_MPC = "mpc"
_NO_DATES = (
    "This task has no dates, so its eclipses are unknown. They can last for hours. To get them, "
    "write the task with `cislunar orbit --epoch DATE`."
)


class Trade(NamedTuple):
    settings: dict[str, Any]
    task: Task


class Results(NamedTuple):
    """`summary` is for budget.json. The rest is of the mission as it was stated."""

    summary: dict[str, Any]
    episodes: Episodes
    history: History


def _nested(settings: dict[str, Any]) -> dict[str, Any]:
    """A key with a dot names an entry of a table."""
    nested: dict[str, Any] = {}
    for key, value in settings.items():
        table, dot, inner = key.partition(".")
        nested[table] = nested.get(table, {}) | {inner: value} if dot else value
    return nested


def trades_of(task: Task, varied: dict[str, list[Any]]) -> list[Trade]:
    """Every combination of the values. A bad one is refused before anything flies."""
    if len(varied) > _MOST_VARIED:
        raise InputError(f"--vary takes at most {_MOST_VARIED} settings, got {len(varied)}")
    if aids := [key for key in varied if key.rpartition(".")[2] in TRAINING_AIDS]:
        raise InputError(f"{aids[0]} is a training aid, and is off in a budget: leave it out")
    every = [dict(zip(varied, own, strict=True)) for own in itertools.product(*varied.values())]
    return [Trade(settings, load_task(task, **_nested(settings))) for settings in every if settings]


def _geometry(config: TaskConfig) -> dict[str, Any]:
    if config.ephemeris is None:
        return {"start": None, "eclipses": [], "earth_occultations": []}
    path = ephemeris_reference(config)
    start = f"{iso_date(float(path.time_at(0)) * UNIT_S, digits=0)}Z"
    return {"start": start, **geometry_of(path, config.revolutions)._asdict()}


@dataclass(frozen=True)
class Budget:
    """What to study.

    Attributes:
        policy: Its name, or None for the usual one.
        task: The mission.
        seeds: Those of the episodes.
        trades: The other missions, which fly the same seeds.
        retunes: Whether the controller is tuned again for each of those.
        safe_side_km: If it is set, the MPC also flies with that setting.
    """

    policy: str | None
    task: Task
    seeds: range
    trades: Sequence[Trade] = ()
    retunes: bool = False
    safe_side_km: float | None = None

    def __post_init__(self) -> None:
        if self.retunes and not (self.trades and is_tuned_briefly(self.name)):
            raise InputError(
                "--retune needs --vary, and a baseline that is tuned on the spot: lqg, tuned-lqr "
                "or x-axis-crossing"
            )
        if self.safe_side_km is not None and self.name != _MPC:
            raise InputError(f"--safe-side-km is a setting of the MPC: name the policy {_MPC}")

    @property
    def name(self) -> str:
        return self.policy or usual_policy(self.task)

    def identity(self) -> Any:
        """What a command must ask for again, to continue this budget."""
        tasks = [task.config.plain() for task in (self.task, *(own.task for own in self.trades))]
        return [self.name, tasks, self.seeds[0], len(self.seeds), self.retunes, self.safe_side_km]

    @property
    def job_count(self) -> int:
        """For a bar of progress."""
        controllers = 1 + (self.safe_side_km is not None)
        count = (controllers + len(self.trades)) * (1 + math.ceil(len(self.seeds) / BATCH)) + 1
        count += outages.JOBS * (not outages.why_not_studied(self.task))
        return count + controllers * uncontrolled.JOBS * (
            not uncontrolled.why_not_studied(self.task)
        )

    def run(self, flights: Flights, folder: Path) -> Results:
        """Any tuning is written in the folder."""
        task, controller = self.task, BudgetPolicy(self.name, folder, self.retunes)
        entrant = controller.entrant(task, task)
        traded = [
            controller.entrant(own.task, own.task, f"tuning-{number}.toml")
            if self.retunes
            else controller.entrant(own.task, task)
            for number, own in enumerate(self.trades, 1)
        ]
        cautious = None
        if self.safe_side_km is not None:
            on_safe_side = dataclasses.replace(controller, safe_side_km=self.safe_side_km)
            cautious = on_safe_side.entrant(task, task, "safe-side.toml")

        geometry = flights.workers.submit(functools.partial(_geometry, task.config))
        episodes, history = flights.missions(entrant, task, self.seeds)
        summary = self._about(entrant, controller.is_tuned_here(task)) | costs(task, episodes)
        summary["trades"] = [
            self._trade_row(flights, own, trade, episodes)
            for own, trade in zip(traded, self.trades, strict=True)
        ]
        summary |= self._outages(flights, entrant)
        summary["uncontrolled"] = self._uncontrolled(flights, entrant)
        summary["safe_side"] = cautious and self._safe_side(flights, cautious, episodes)
        summary["margins"] = margins(entrant.policy)
        summary |= flights.workers.finished([geometry])[0].result()
        flights.on_job()
        return Results(summary, episodes, history)

    def _about(self, entrant: Entrant, is_tuned_here: bool) -> dict[str, Any]:
        task = self.task
        left_out = outages.why_not_studied(task), uncontrolled.why_not_studied(task)
        return {
            "format_version": FORMAT_VERSION,
            "cislunar_env": __version__,
            "policy": self.name,
            "method": entrant.method,
            "tuned_on_the_spot": is_tuned_here,
            "task": task.flown_settings(),
            "notices": list(task.notices),
            "not_studied": list(filter(None, [*left_out, not task.config.ephemeris and _NO_DATES])),
            "first_seed": self.seeds[0],
            "episodes": len(self.seeds),
            "mission_days": task.config.steps * task.step_days,
        }

    def _trade_row(
        self, flights: Flights, entrant: Entrant, trade: Trade, usual: Episodes
    ) -> dict[str, Any]:
        episodes, _ = flights.missions(entrant, trade.task, self.seeds)
        notices = [notice for notice in trade.task.notices if notice not in self.task.notices]
        about = {"settings": trade.settings, "retuned": self.retunes, "notices": notices}
        return about | against(trade.task, episodes, usual)

    def _outages(self, flights: Flights, entrant: Entrant) -> dict[str, Any]:
        if outages.why_not_studied(self.task):
            return {"outages": [], "longest_outage_days": None}
        rows = outages.outage_rows(flights, entrant, self.task, self.seeds[0])
        return {"outages": rows, "longest_outage_days": outages.longest_survived_days(rows)}

    def _uncontrolled(self, flights: Flights, entrant: Entrant) -> dict[str, Any] | None:
        if uncontrolled.why_not_studied(self.task):
            return None
        return uncontrolled.uncontrolled(flights, entrant, self.task, self.seeds[0])

    def _safe_side(self, flights: Flights, entrant: Entrant, usual: Episodes) -> dict[str, Any]:
        episodes, _ = flights.missions(entrant, self.task, self.seeds)
        own = {
            "safe_side_km": self.safe_side_km,
            "uncontrolled": self._uncontrolled(flights, entrant),
        }
        return own | against(self.task, episodes, usual)
