"""The rules of the suite: its tasks, its divisions, and the episodes for each purpose."""

from dataclasses import dataclass

from cislunar_env._manifest import TASKS
from cislunar_env.envs import Task
from cislunar_env.envs.loading import in_split, without_aids
from cislunar_env.evaluation.seeds import TUNING, VALIDATION

SUITE_TASKS = tuple(name for name, entry in TASKS.items() if entry.in_suite)
DIVISIONS = PLAIN, AIDED = "plain", "aided"
STEPS, SEEDS, TEST_EPISODES = 1_000_000, 5, 256
CURVE_POINTS = 10
CURVE_SEEDS = range(VALIDATION, VALIDATION + 32)
_FIRST_TUNING_SEED = 1000


@dataclass(frozen=True)
class Rules:
    """What every run of one suite has in common.

    Attributes:
        steps: The budget of each run.
        seeds: How many training seeds each algorithm gets on each task.
        division: "plain" or "aided".
        episodes: How many episodes score a run's last policy.
        is_tuning: Whether the training seeds and those episodes are apart from the reported ones.
    """

    steps: int = STEPS
    seeds: int = SEEDS
    division: str = PLAIN
    episodes: int = TEST_EPISODES
    is_tuning: bool = False

    @property
    def training_seeds(self) -> range:
        first = _FIRST_TUNING_SEED if self.is_tuning else 0
        return range(first, first + self.seeds)

    @property
    def scoring_seeds(self) -> range:
        first = TUNING if self.is_tuning else 0
        return range(first, first + self.episodes)

    def scored(self, task: Task) -> Task:
        """The task of the scoring episodes. A family's test orbits play no part in tuning."""
        return trained(task) if self.is_tuning else in_split(without_aids(task), "test")


def trained(task: Task) -> Task:
    """The task of training, and of the learning curves."""
    return in_split(without_aids(task), "train")
