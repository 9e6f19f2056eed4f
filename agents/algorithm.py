"""What the package knows of a learning algorithm. `algorithms.py` lists each one's record."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env._settings import Settings
from cislunar_env.agents._network import Layers
from cislunar_env.control import ActuatorRules, Estimator, Law
from cislunar_env.envs import Task

if TYPE_CHECKING:
    from cislunar_env.agents.recipe import Recipe

_SLIGHT_SHORTFALL = 0.02  # as a share of a budget
Variation = dict[str, float | tuple[float, float]]  # task settings, of which some may be ranges
PipelineParts = tuple[Law, Estimator, ActuatorRules, bool]  # the arguments of a `Pipeline`


class Learner(Protocol):
    """An agent in training. The trainer does its validation, its logs and its checkpoints."""

    round_updates: int  # how many updates a round has

    @property
    def steps(self) -> int:
        """The environment steps so far."""

    def layers(self) -> Layers:
        """A copy of what a weight file holds."""

    def begin(self) -> None:
        """Do what comes before the first round, such as a warm start."""

    def learn_round(self, rounds_done: int, logger: Any, on_update: Callable[[int], None]) -> None:
        """Learn for one round, and call `on_update` with the step count after each update."""

    def capture(self) -> tuple[dict[str, Array], dict[str, Any]]:
        """All that the next round depends on: the arrays, and the rest as JSON."""

    def restore(self, arrays: dict[str, Array], facts: dict[str, Any]) -> None:
        """The inverse of `capture`, on a fresh learner."""


class Algorithm(ABC):
    """A way of learning: its settings, and how its agents are trained, described and flown.

    Flying an agent must not load torch, so a record imports that only inside `learner`.

    Attributes:
        name: The value of a recipe's key `algorithm`.
        settings: The class of the recipe's keys that belong to it.
        keys_are_exclusive: Whether a recipe of another algorithm that sets one of those keys is
            refused, and not only warned.
        uses_model: Whether its agents are in the track "model", whatever their design.
        has_memory: Whether they remember navigation fixes for themselves, and so need no history.
    """

    name: ClassVar[str]
    settings: ClassVar[type[Settings]]
    keys_are_exclusive: ClassVar[bool] = False
    uses_model: ClassVar[bool] = False
    has_memory: ClassVar[bool] = False

    @abstractmethod
    def check(self, recipe: "Recipe") -> None:
        """Refuse a recipe that asks for what this algorithm cannot do."""

    @abstractmethod
    def method(self, recipe: "Recipe") -> str:
        """How results describe its agent, before the notes on its design."""

    @abstractmethod
    def learner(self, task: Task, recipe: "Recipe", seed: int, start: Layers | None) -> Learner:
        """A fresh learner, or one that goes on from the layers that `start_from` named."""

    @abstractmethod
    def pipeline_parts(
        self, task: Task, recipe: "Recipe", layers: Layers, trained: Task
    ) -> PipelineParts:
        """The agent with these layers. `trained` is the task with the thruster that it knows."""

    def update_steps(self, recipe: "Recipe") -> int:
        """A round has a whole multiple of so many steps."""
        return recipe.num_envs

    def round_ends(self, recipe: "Recipe") -> list[int]:
        """The step count at the end of each round."""
        length = recipe.round_steps
        return [length * done for done in range(1, max(1, round(recipe.total_steps / length)) + 1)]

    def within_budget(self, recipe: "Recipe", steps: int, rounds: int) -> "Recipe":
        """In equal rounds of whole rollouts, as near to so many `steps` and `rounds` as they go."""
        if not (updates := steps // recipe.update_steps):
            raise InputError(
                f"one rollout of the recipe {recipe.name} takes {recipe.update_steps:,} steps, "
                "which is more than the budget: raise --steps, or lower its num_envs"
            )
        choices = range(min(rounds, updates), min(2 * rounds, updates + 1))
        rounds = min(choices, key=lambda count: max(updates % count / updates, _SLIGHT_SHORTFALL))
        total_steps = updates // rounds * rounds * recipe.update_steps
        return recipe.replace(total_steps=total_steps, checkpoints=rounds)

    def variations(self, recipe: "Recipe") -> tuple[Variation, ...]:
        """The changes of the training task that its updates take turns among."""
        return ({},)

    def reads_floquet_features(self, recipe: "Recipe") -> bool:
        """Whether its agents read the parts of the observation that come from the modes."""
        return False

    def unread_parts(self, recipe: "Recipe") -> set[str]:
        """The parts of the observation in which another task may differ from that of training."""
        return set()

    def finished(self, task: Task, recipe: "Recipe", layers: Layers) -> Layers | None:
        """What a last step after training makes of the best layers, if there is such a step."""
        return None
