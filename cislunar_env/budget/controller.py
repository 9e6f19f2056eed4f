"""The controller of a budget, and of each of its trades."""

import math
from dataclasses import dataclass
from pathlib import Path

from cislunar_env._errors import InputError
from cislunar_env._files import write_atomically
from cislunar_env._settings import to_toml
from cislunar_env.baselines.by_name import needs_tuning, reference_policy, tuned_on_the_spot
from cislunar_env.baselines.mpc_settings import MPCTuning, settings_for
from cislunar_env.baselines.tuned_lqr import LQG
from cislunar_env.baselines.x_axis_crossing import missions_fly_it
from cislunar_env.envs import Task
from cislunar_env.envs.loading import variant
from cislunar_env.evaluation.ranking.entrant import Entrant
from cislunar_env.studies.comparing import Contest

_TUNING_DAYS = 180  # a tuning flies no more of a mission than this


def usual_policy(task: Task) -> str:
    return reference_policy(task) if missions_fly_it(task) else LQG.name


def _shortened(task: Task) -> Task:
    revolutions = math.ceil(_TUNING_DAYS / task.step_days / task.config.steps_per_revolution)
    is_long = revolutions < task.config.revolutions and not task.config.is_recovery
    return variant(task, revolutions=revolutions) if is_long else task


def told_of(task: Task, name: str) -> Entrant:
    """The policy, built for this very task."""
    return Contest([name], task, task, range(1)).entrant(name)


@dataclass(frozen=True)
class BudgetPolicy:
    """A policy by its name. A baseline that ships no tuning for a task is tuned on the spot.

    Attributes:
        name: As the user gave it.
        folder: Where its tunings are written.
        retunes: Whether each trade gets a tuning of its own.
        safe_side_km: That setting of the MPC.
    """

    name: str
    folder: Path
    retunes: bool = False
    safe_side_km: float | None = None

    def _from_file(self, task: Task, tuning: dict[str, object], file: str) -> Entrant:
        write_atomically(path := self.folder / file, to_toml(tuning))
        return told_of(task, str(path))

    def is_tuned_here(self, task: Task) -> bool:
        return self.retunes or needs_tuning(self.name, task)

    def entrant(self, task: Task, tuned_for: Task, file: str = "tuning.toml") -> Entrant:
        """It is told of all that `task` states. Any tuning is for `tuned_for`, in this file."""
        if self.safe_side_km is not None:
            tuning = MPCTuning(**dict(settings_for(task))).replace(safe_side_km=self.safe_side_km)
            return self._from_file(task, tuning.plain(), file)
        if not self.is_tuned_here(tuned_for):
            if needs_tuning(self.name, task):  # the change has taken it beyond its shipped tuning
                raise InputError(f"{self.name} must be tuned again for this trade: add --retune")
            return told_of(task, self.name)
        return self._from_file(
            task, tuned_on_the_spot(self.name, _shortened(tuned_for)).plain(), file
        )
