"""What a user's own algorithm is given, and how its last policy is found."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from cislunar_env._errors import InputError
from cislunar_env.agents.training_settings import TRAINING_SETTINGS
from cislunar_env.envs import StationKeepingEnv, StationKeepingVectorEnv, Task
from cislunar_env.envs.supervision import BudgetSpent, Supervisor, supervised
from cislunar_env.evaluation import Episodes, as_policy
from cislunar_env.evaluation.generators import seeded_generators
from cislunar_env.evaluation.ranking.entrant import Pilot
from cislunar_env.evaluation.score import failure_charge_m_s
from cislunar_env.suite._curve import Curve, figures, stored_points
from cislunar_env.suite.protocol import AIDED, CURVE_SEEDS, Rules, trained


class TrainingRun:
    """One run of the suite. An algorithm is a function that takes this, and returns a policy.

    Every step of every environment counts against the budget. A step beyond it ends the run, and
    the last policy that was reported then counts. Whatever seed an environment is reset with, it
    plays training episodes of this run alone.

    Attributes:
        steps: The budget.
        seed: The training seed. The global generators of Python, NumPy and torch start from it.
        division: "plain" or "aided".
        task: The task. In "plain" it has only what its page states, such as `observation_parts`.
        folder: A place for the run's own files, such as its weights.
    """

    def __init__(self, task: Task, rules: Rules, seed: int, folder: Path, curve: Curve) -> None:
        self.steps, self.seed, self.division, self.folder = (
            rules.steps,
            seed,
            rules.division,
            folder,
        )
        self._trained, self._curve = trained(task), curve
        changeable = TRAINING_SETTINGS if rules.division == AIDED else ()
        self._supervisor = Supervisor(self._trained, rules.steps, seed, changeable)
        self.task = self._supervisor.shown_task(self._trained)
        self._scored = rules.scored(task), rules.scoring_seeds
        self._scoring: Callable[[], Episodes] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A policy may refer to its run, and its copy must not hold the earlier policies."""
        return vars(self) | {"_curve": None, "_scoring": None}

    @property
    def steps_taken(self) -> int:
        """The steps of all the run's environments so far."""
        return self._supervisor.steps

    def make(self, **settings: Any) -> StationKeepingEnv:
        """A single Gymnasium environment.

        Args:
            **settings: In "aided", the training aids, and the other settings of a recipe's `env`.
        """
        with supervised(self._supervisor):
            return StationKeepingEnv(self._trained, **settings)

    def make_vec(self, num_envs: int, **settings: Any) -> StationKeepingVectorEnv:
        """A Gymnasium vector environment.

        Args:
            num_envs: How many episodes run side by side. Each `step` counts as so many.
            **settings: As for `make`, and the keywords of `StationKeepingVectorEnv`.
        """
        with supervised(self._supervisor):
            return StationKeepingVectorEnv(num_envs, self._trained, **settings)

    def make_sb3(self, num_envs: int = 1, **settings: Any) -> Any:
        """A `VecEnv` for Stable-Baselines3.

        Args:
            num_envs: How many episodes run side by side.
            **settings: As for `make`.
        """
        from cislunar_env.envs import StationKeepingVecEnv  # it loads torch

        with supervised(self._supervisor):
            return StationKeepingVecEnv(self._trained, num_envs, **settings)

    def report(self, policy: Any) -> None:
        """Add a point to the learning curve. It costs no steps, and tells the learner nothing.

        Args:
            policy: The policy as it is now, in any form that `cislunar compare` takes.
        """
        with supervised(None), seeded_generators(self.seed):
            flown = as_policy(policy, self._trained)
            if getattr(flown, "classical", False):
                warnings.warn("the policy is a classical one, which has the model", stacklevel=2)
            pilot = Pilot("that was reported", flown, lambda: flown, None)
            self._curve.evaluation(pilot.episodes(self._trained, CURVE_SEEDS), self.steps_taken)
            if pilot.portable:
                self._scoring = lambda: pilot.episodes(*self._scored)
            else:  # it has no copy, and training may change it
                episodes = pilot.episodes(*self._scored)
                self._scoring = lambda: episodes


@contextlib.contextmanager
def _until_spent(supervisor: Supervisor) -> Iterator[None]:
    """JAX turns the end of the budget into an error of its own, and only when a result is used."""
    try:
        yield
    except (BudgetSpent, Exception) as error:
        is_passed_on = supervisor.is_spent and BudgetSpent.__name__ in str(error)
        if not (isinstance(error, BudgetSpent) or is_passed_on):
            raise


def run_function(
    train: Callable[[TrainingRun], Any], task: Task, rules: Rules, seed: int, folder: Path
) -> dict[str, Any]:
    """The outcome of one run of a user's function."""
    failure_charge_m_s(trained(task))  # it takes steps the first time, and they are not the run's
    with contextlib.closing(Curve(folder)) as curve, warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("default", UserWarning)
        run = TrainingRun(task, rules, seed, folder, curve)
        with _until_spent(run._supervisor):
            with supervised(run._supervisor), seeded_generators(seed):
                policy = train(run)
            if policy is not None:
                run.report(policy)
        if run._scoring is None:
            raise InputError(
                f"it had neither returned nor reported a policy after {run.steps_taken:,} steps: "
                "stop within run.steps, or call run.report(policy) before that"
            )
        outcome = {"steps": run.steps_taken, **figures(run._scoring())}
    notices = [str(each.message) for each in said if each.category is UserWarning]
    return outcome | {"curve": stored_points(folder), "notices": list(dict.fromkeys(notices))}
