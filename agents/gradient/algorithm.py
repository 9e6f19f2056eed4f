"""The record of learning by gradients through the simulator."""

from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import pydantic

from cislunar_env._errors import InputError
from cislunar_env._settings import Settings
from cislunar_env.agents._network import Layers, in_precision
from cislunar_env.agents.algorithm import Algorithm, Learner, PipelineParts, Variation
from cislunar_env.agents.gradient._calibration import calibrated
from cislunar_env.agents.gradient.gains import GainNetwork
from cislunar_env.agents.gradient.learner import GradientLearner
from cislunar_env.agents.training_settings import VARIED_SETTINGS, among
from cislunar_env.control import Pipeline
from cislunar_env.envs import Task
from cislunar_env.envs.core import MAX_ENVIRONMENTS

if TYPE_CHECKING:
    from cislunar_env.agents.recipe import Recipe


class GradientSettings(Settings):
    """The agent learns by backpropagation through whole episodes.

    Attributes:
        variations: A list of tables like `env`, which may also set any error or fault, or a range
            for one. Updates take turns among them, and the policy is not told which.
        calibration_episodes: The episodes of each heat in a final search over the law's four
            factors. Zero leaves that search out.
    """

    variations: tuple[Variation, ...] = ()
    calibration_episodes: Annotated[int, pydantic.Field(ge=0, le=MAX_ENVIRONMENTS)] = 0

    @pydantic.field_validator("variations")
    @classmethod
    def _varied_settings(cls, variations: Any) -> Any:
        return tuple(among(VARIED_SETTINGS, "setting to vary", each) for each in variations)


class Gradient(Algorithm):
    name = "gradient"
    settings = GradientSettings
    keys_are_exclusive = True
    uses_model = True
    has_memory = True

    def check(self, recipe: "Recipe") -> None:
        design = recipe.design
        if design.history or not design.floquet_modes:
            raise InputError(
                "design.history and design.floquet_modes are not for the gradient algorithm, "
                "which needs the plain observation: remove them"
            )
        helpers = recipe.imitation, design.residual_on, design.steering, design.mirror
        if any(helpers) or design.safety_filter:
            raise InputError(
                "the gradient algorithm takes no imitation, residual_on, steering, mirror or "
                "safety_filter"
            )

    def method(self, recipe: "Recipe") -> str:
        base = "around a computed burn" if recipe.design.computed_burn else "with no computed burn"
        return f"gains learned by gradient, {base}"

    def learner(self, task: Task, recipe: "Recipe", seed: int, start: Layers | None) -> Learner:
        return GradientLearner(task, recipe, seed, start)

    def pipeline_parts(
        self, task: Task, recipe: "Recipe", layers: Layers, trained: Task
    ) -> PipelineParts:
        """The law is in the task's own terms, so it flies any thruster as it is."""
        # With perfect navigation, a burn's last digits decide when the restart gate next opens.
        precision = np.float32 if task.config.has_navigation_error else np.float64
        return GainNetwork(task, recipe.design, in_precision(layers, precision)).pipeline_parts()

    def variations(self, recipe: "Recipe") -> tuple[Variation, ...]:
        return recipe.own.variations or ({},)

    def unread_parts(self, recipe: "Recipe") -> set[str]:
        """The law reads the estimate, and not the observation itself."""
        return {"orbit", "sun", "fix_age"} if recipe.design.any_orbit else {"orbit"}

    def finished(self, task: Task, recipe: "Recipe", layers: Layers) -> Layers | None:
        def build(shifted: Layers) -> Pipeline:
            return Pipeline(*self.pipeline_parts(task, recipe, shifted, task))

        episodes = recipe.own.calibration_episodes
        return calibrated(task, layers, build, episodes) if episodes else None
