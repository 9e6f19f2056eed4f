"""What the records of Stable-Baselines3's algorithms share. `algorithms.py` has the records."""

import math
from abc import abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from cislunar_env._errors import InputError
from cislunar_env.agents._network import Layers, in_precision
from cislunar_env.agents.algorithm import Algorithm, Learner, PipelineParts
from cislunar_env.agents.gradient.gain_law import LawForm
from cislunar_env.agents.sb3.actor import Actor
from cislunar_env.agents.sb3.networks import ActorNetwork, SquashedReluNetwork, TanhNetwork
from cislunar_env.envs import Task

if TYPE_CHECKING:
    from cislunar_env.agents.recipe import Recipe

_MAX_STORED_STEPS = 20_000_000
_FIRST_ENTROPY_WEIGHT = "auto_0.01"
Keywords = dict[str, Any]  # of a model's constructor


class SB3Algorithm(Algorithm):
    """An algorithm whose model is one of Stable-Baselines3, or of sb3-contrib.

    Attributes:
        label: How results name it.
        network: Flies its `actor_layers` as the model's own actor would.
        can_imitate: Whether its actor can be fitted to a teacher, and then be held still.
    """

    label: ClassVar[str]
    network: ClassVar[type[ActorNetwork]]
    can_imitate: ClassVar[bool] = True

    @abstractmethod
    def model(self, own: Any, shared: Keywords) -> Any:
        """A fresh model, from its own settings and the keywords that every model takes."""

    @abstractmethod
    def hold_noise(self, model: Any, noise: float) -> None:
        """Explore with this standard deviation from now on."""

    @abstractmethod
    def actor_modules(self, model: Any) -> list[Any]:
        """The model's own modules that lead from the inputs to the mean action, in order."""

    @abstractmethod
    def stored_steps(self, recipe: "Recipe") -> int:
        """How many steps its buffer holds."""

    def actor_layers(self, model: Any) -> Layers:
        """What a weight file holds."""
        return linear_layers(self.actor_modules(model))

    def carried_tensors(self, model: Any) -> dict[str, Any]:
        """Any tensors outside its policy and its optimisers that a checkpoint must hold."""
        return {}

    def check(self, recipe: "Recipe") -> None:
        design = recipe.design
        if recipe.start_from or design.law_form != LawForm():
            raise InputError(
                "start_from and the design keys computed_burn, any_orbit, tracking_km and ranges "
                'belong to the gradient algorithm: remove them, or set algorithm = "gradient"'
            )
        if design.steering and (design.history or not design.floquet_modes):
            raise InputError(
                "design.history and design.floquet_modes are not for steering, which needs the "
                "plain observation: remove them"
            )
        if sum(map(bool, (recipe.imitation, design.residual_on, design.steering))) > 1:
            raise InputError("choose only one of imitation, design.residual_on and design.steering")
        if recipe.imitation and not self.can_imitate:
            raise InputError(f"{self.label} cannot start by imitation: remove that, or use PPO")
        if recipe.imitation and getattr(recipe.own, "normalise", False):
            raise InputError(
                "imitation fits the plain observations: remove it, or remove normalise"
            )
        if self.stored_steps(recipe) > _MAX_STORED_STEPS:
            raise InputError(
                f"a rollout or buffer exceeds the limit of {_MAX_STORED_STEPS:,} steps: lower "
                "num_envs, rollout_steps or buffer_size"
            )

    def method(self, recipe: "Recipe") -> str:
        if recipe.imitation:
            return f"{self.label} after imitating {recipe.imitation.teacher}"
        if recipe.design.residual_on:
            return f"{self.label} residual on {recipe.design.residual_on}"
        if recipe.design.steering:
            return f"{self.label} steering a mode-cancelling burn"
        return f"{self.label} from scratch"

    def reads_floquet_features(self, recipe: "Recipe") -> bool:
        return recipe.design.floquet_modes

    def learner(self, task: Task, recipe: "Recipe", seed: int, start: Layers | None) -> Learner:
        from cislunar_env.agents.sb3.learner import SB3Learner  # torch is slow to import

        return SB3Learner(task, recipe, seed)

    def pipeline_parts(
        self, task: Task, recipe: "Recipe", layers: Layers, trained: Task
    ) -> PipelineParts:
        network = self.network(in_precision(layers, np.float64))
        return Actor(task, recipe.design, network, trained).pipeline_parts()


def as_array(tensor: Any) -> Any:
    return tensor.detach().numpy().copy()


def linear_layers(modules: list[Any]) -> Layers:
    """The weights and biases of the linear ones among these modules."""
    from torch.nn import Linear

    return [(as_array(m.weight), as_array(m.bias)) for m in modules if isinstance(m, Linear)]


class OnPolicy(SB3Algorithm):
    """A Gaussian actor, which learns from whole rollouts."""

    network: ClassVar[type[ActorNetwork]] = TanhNetwork

    def keywords(self, own: Any, shared: Keywords) -> Keywords:
        """Those that every model of this family takes."""
        network = shared["policy_kwargs"]
        network["log_std_init"] = math.log(own.noise)
        network["optimizer_kwargs"]["eps"] = 1e-5  # Stable-Baselines3's own choice for this family
        if own.normalise:
            from cislunar_env.agents.sb3._normalisation import normalised  # it loads torch

            shared = shared | {"env": normalised(shared["env"], shared["gamma"])}
        return shared | {"n_steps": own.rollout_steps, "gae_lambda": own.gae_lambda}

    def hold_noise(self, model: Any, noise: float) -> None:
        model.policy.log_std.requires_grad_(False).fill_(math.log(noise))

    def actor_modules(self, model: Any) -> list[Any]:
        return [*model.policy.mlp_extractor.policy_net, model.policy.action_net]

    def update_steps(self, recipe: "Recipe") -> int:
        return recipe.num_envs * recipe.own.rollout_steps

    stored_steps = update_steps


class OffPolicy(SB3Algorithm):
    """A squashed actor, which learns from a replay buffer."""

    network = SquashedReluNetwork

    def keywords(self, own: Any, shared: Keywords) -> Keywords:
        """Those that every model of this family takes."""
        keys = "buffer_size", "learning_starts", "gradient_steps"
        return shared | {key: getattr(own, key) for key in keys}

    def stored_steps(self, recipe: "Recipe") -> int:
        return recipe.own.buffer_size


def _entropy(noise: float) -> float:
    """Of a Gaussian action with this standard deviation on each axis."""
    return 3 * math.log(noise * math.sqrt(2 * math.pi * math.e))


class MaximumEntropy(OffPolicy):
    """An off-policy actor that explores by aiming for an entropy, as SAC does."""

    def keywords(self, own: Any, shared: Keywords) -> Keywords:
        entropy = {"ent_coef": _FIRST_ENTROPY_WEIGHT, "target_entropy": _entropy(own.noise)}
        return super().keywords(own, shared) | entropy

    def hold_noise(self, model: Any, noise: float) -> None:
        model.target_entropy = _entropy(noise)

    def actor_modules(self, model: Any) -> list[Any]:
        from torch.nn import Tanh

        return [*model.actor.latent_pi, model.actor.mu, Tanh()]

    def carried_tensors(self, model: Any) -> dict[str, Any]:
        return {"log_ent_coef": model.log_ent_coef.detach()}
