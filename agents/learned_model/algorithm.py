"""The record of the learner that is given no model."""

from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import pydantic

from cislunar_env._arrays import Array
from cislunar_env._c_data import CData, Facts
from cislunar_env._errors import InputError
from cislunar_env._settings import Settings
from cislunar_env.agents._network import Layers
from cislunar_env.agents.algorithm import Algorithm, Learner, PipelineParts
from cislunar_env.agents.design import Design
from cislunar_env.baselines.mpc_settings import MPCSettings
from cislunar_env.control import ActuatorRules, Estimate, Estimator, Law, Memory
from cislunar_env.envs import Task

if TYPE_CHECKING:
    from cislunar_env.agents.recipe import Recipe

_METHOD = "MPC on a learned model"
_NETWORK_KEYS = "hidden", "learning_rate", "final_learning_rate"


class LearnedModelSettings(Settings):
    """The learner fits a model to its observations, and flies the MPC on that. It has no network.

    Attributes:
        first_steps: The steps of the first round, which are taken at random. Each later round
            multiplies the steps so far by the same factor.
        episode_steps: A training episode is cut after so many steps, unless it is on real dates.
        planner: A table of changes to the MPC's settings. Otherwise they follow the MPC's rules of
            thumb, from the growth and the errors that were learned.
    """

    first_steps: Annotated[int, pydantic.Field(ge=100)] = 1000
    episode_steps: Annotated[int, pydantic.Field(ge=2)] = 256
    planner: dict[str, Any] = pydantic.Field(default_factory=dict)

    @pydantic.field_validator("planner")
    @classmethod
    def _mpc_settings(cls, planner: dict[str, Any]) -> dict[str, Any]:
        checked = MPCSettings(**planner).plain()
        return {key: checked[key] for key in planner if key in checked}


class _LearnedLaw(Law):
    """It hands the pilot a few parts of the observation, and nothing else. With none, it coasts."""

    method = _METHOD
    gives_actions = True

    def __init__(self, task: Task, layers: Layers, planner: dict[str, Any]) -> None:
        # SciPy's optimisers and trees are slow to import.
        from cislunar_env.agents.learned_model.briefing import Briefing
        from cislunar_env.agents.learned_model.knowledge import Knowledge
        from cislunar_env.agents.learned_model.pilot import LearnedPilot

        super().__init__(task)
        self._briefing = Briefing.of(task)
        self.pilot = LearnedPilot(self._briefing, Knowledge.of(layers), planner) if layers else None

    def decide(self, estimate: Estimate, memory: Memory, starts: Array) -> Array:
        if self.pilot is None:
            return np.zeros((len(starts), 3), np.float32)
        return self.pilot.act(self._briefing.read(estimate.inputs.observations), memory, starts)

    def command(self, memory: Memory, actions: Array) -> None:
        if self.pilot is not None:
            self.pilot.command(memory, actions)

    def add_to_c(self, data: CData) -> Facts:
        raise InputError(
            "this agent flies the MPC, which solves a cone program with no bound on its time. "
            "Export pretrained or lqg instead"
        )


class LearnedModel(Algorithm):
    name = "learned-model"
    settings = LearnedModelSettings
    keys_are_exclusive = True
    has_memory = True

    def check(self, recipe: "Recipe") -> None:
        usual = type(recipe).model_fields
        given = [key for key in _NETWORK_KEYS if getattr(recipe, key) != usual[key].default]
        given += [key for key in ("start_from", "imitation", "env") if getattr(recipe, key)]
        if given := given + ["design"] * (recipe.design != Design()):
            raise InputError(
                f"the algorithm {self.name} has no network and takes no aids: remove "
                + ", ".join(given)
            )

    def method(self, recipe: "Recipe") -> str:
        return _METHOD

    def learner(self, task: Task, recipe: "Recipe", seed: int, start: Layers | None) -> Learner:
        from cislunar_env.agents.learned_model.learner import LearnedModelLearner

        return LearnedModelLearner(task, recipe, seed)

    def pipeline_parts(
        self, task: Task, recipe: "Recipe", layers: Layers, trained: Task
    ) -> PipelineParts:
        return _LearnedLaw(task, layers, recipe.own.planner), Estimator(), ActuatorRules(), False

    def round_ends(self, recipe: "Recipe") -> list[int]:
        """A small model is learned from few steps, so the rounds grow."""
        first, last = min(recipe.own.first_steps, recipe.total_steps), recipe.total_steps
        ends = np.geomspace(last, first, recipe.checkpoints)
        return np.unique(np.rint(ends).astype(int)).tolist()

    def within_budget(self, recipe: "Recipe", steps: int, rounds: int) -> "Recipe":
        return recipe.replace(total_steps=steps)
