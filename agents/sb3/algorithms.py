"""The record of each algorithm of Stable-Baselines3 and of sb3-contrib, with its own settings.

The libraries load torch, so each is imported only when a model is built.
"""

import math
from typing import Annotated, Any, Self

import numpy as np
import pydantic

from cislunar_env._errors import InputError
from cislunar_env._settings import Count, Positive
from cislunar_env.agents._network import Layers
from cislunar_env.agents.sb3.families import (
    Keywords,
    MaximumEntropy,
    OffPolicy,
    OnPolicy,
    as_array,
    linear_layers,
)
from cislunar_env.agents.sb3.networks import LstmNetwork
from cislunar_env.agents.sb3.settings import OnPolicySettings, ReplaySettings, TargetSettings


class PPOSettings(OnPolicySettings):
    """PPO limits how far each update moves the probability of an action.

    Attributes:
        epochs: The passes over each rollout.
        clip_range: The limit on the change of the probability ratio.
    """

    epochs: Count = 5
    clip_range: Positive = 0.2


class PPOAlgorithm(OnPolicy):
    name, label, settings = "ppo", "PPO", PPOSettings

    def model(self, own: PPOSettings, shared: Keywords) -> Any:
        from cislunar_env.agents.sb3 import _fast_ppo

        clipping: Keywords = {"n_epochs": own.epochs, "clip_range": own.clip_range}
        return _fast_ppo.FastPPO("MlpPolicy", **clipping, **self.keywords(own, shared))


class RecurrentPPOSettings(PPOSettings):
    """RecurrentPPO puts an LSTM before the hidden layers of its actor, and of its critic.

    Attributes:
        memory_size: The width of each LSTM.
    """

    memory_size: Annotated[int, pydantic.Field(ge=1, le=1024)] = 32


class RecurrentPPOAlgorithm(OnPolicy):
    name, label, settings = "recurrent-ppo", "RecurrentPPO", RecurrentPPOSettings
    network = LstmNetwork
    has_memory = True
    can_imitate = False

    def model(self, own: RecurrentPPOSettings, shared: Keywords) -> Any:
        from cislunar_env.agents.sb3._fast_recurrent import FastRecurrentPPO

        shared["policy_kwargs"]["lstm_hidden_size"] = own.memory_size
        clipping: Keywords = {"n_epochs": own.epochs, "clip_range": own.clip_range}
        return FastRecurrentPPO("MlpLstmPolicy", **clipping, **self.keywords(own, shared))

    def actor_layers(self, model: Any) -> Layers:
        lstm = model.policy.lstm_actor
        weight = np.hstack([as_array(lstm.weight_ih_l0), as_array(lstm.weight_hh_l0)])
        return [(weight, as_array(lstm.bias_ih_l0 + lstm.bias_hh_l0)), *super().actor_layers(model)]

    def carried_tensors(self, model: Any) -> dict[str, Any]:
        return {
            f"lstm/{owner}/{part}": tensor
            for owner, state in model._last_lstm_states._asdict().items()
            for part, tensor in zip(("hidden", "cell"), state, strict=True)
        }


class TRPOSettings(OnPolicySettings):
    """TRPO takes a natural gradient step for its actor. The learning rate is its critic's.

    Attributes:
        target_kl: The greatest Kullback-Leibler divergence of one update.
        critic_epochs: The critic's passes over each rollout.
    """

    target_kl: Positive = 0.01
    critic_epochs: Count = 10


class TRPOAlgorithm(OnPolicy):
    name, label, settings = "trpo", "TRPO", TRPOSettings
    can_imitate = False

    def model(self, own: TRPOSettings, shared: Keywords) -> Any:
        from sb3_contrib import TRPO

        steps: Keywords = {"target_kl": own.target_kl, "n_critic_updates": own.critic_epochs}
        return TRPO("MlpPolicy", **steps, **self.keywords(own, shared))

    def hold_noise(self, model: Any, noise: float) -> None:
        """TRPO differentiates by every parameter, so a fixed noise must cease to be one."""
        log_std = model.policy.log_std.detach().fill_(math.log(noise))
        del model.policy.log_std
        model.policy.register_buffer("log_std", log_std)


class TD3Algorithm(OffPolicy):
    name, label, settings = "td3", "TD3", TargetSettings

    def model(self, own: TargetSettings, shared: Keywords) -> Any:
        from stable_baselines3 import TD3

        model = TD3("MlpPolicy", tau=own.target_update, **self.keywords(own, shared))
        self.hold_noise(model, own.noise)
        return model

    def hold_noise(self, model: Any, noise: float) -> None:
        from stable_baselines3.common.noise import NormalActionNoise

        model.action_noise = NormalActionNoise(np.zeros(3), np.full(3, noise))
        model.target_policy_noise, model.target_noise_clip = noise, 2 * noise

    def actor_modules(self, model: Any) -> list[Any]:
        return list(model.actor.mu)


class SACAlgorithm(MaximumEntropy):
    name, label, settings = "sac", "SAC", TargetSettings

    def model(self, own: TargetSettings, shared: Keywords) -> Any:
        from stable_baselines3 import SAC

        return SAC("MlpPolicy", tau=own.target_update, **self.keywords(own, shared))


class TQCSettings(TargetSettings):
    """TQC's two critics learn quantiles of the return, and the highest of those are dropped.

    Attributes:
        quantiles: How many each critic has.
        dropped_quantiles: How many of each critic's are dropped.
    """

    quantiles: Annotated[int, pydantic.Field(ge=1, le=200)] = 25
    dropped_quantiles: Annotated[int, pydantic.Field(ge=0)] = 2

    @pydantic.model_validator(mode="after")
    def _some_are_kept(self) -> Self:
        if self.dropped_quantiles >= self.quantiles:
            raise InputError("dropped_quantiles must be fewer than quantiles")
        return self


class TQCAlgorithm(MaximumEntropy):
    name, label, settings = "tqc", "TQC", TQCSettings

    def model(self, own: TQCSettings, shared: Keywords) -> Any:
        from sb3_contrib import TQC

        shared["policy_kwargs"]["n_quantiles"] = own.quantiles
        return TQC(
            "MlpPolicy",
            tau=own.target_update,
            top_quantiles_to_drop_per_net=own.dropped_quantiles,
            **self.keywords(own, shared),
        )


class CrossQSettings(ReplaySettings):
    """CrossQ normalises its batches, and has no target networks.

    Attributes:
        policy_delay: The critic's updates for each one of the actor.
    """

    policy_delay: Count = 3


class CrossQAlgorithm(MaximumEntropy):
    name, label, settings = "crossq", "CrossQ", CrossQSettings
    can_imitate = False

    def model(self, own: CrossQSettings, shared: Keywords) -> Any:
        from sb3_contrib import CrossQ

        # The library's own momentum for CrossQ, which it leaves out once any option is given.
        shared["policy_kwargs"]["optimizer_kwargs"]["betas"] = 0.5, 0.999
        return CrossQ("MlpPolicy", policy_delay=own.policy_delay, **self.keywords(own, shared))

    def actor_layers(self, model: Any) -> Layers:
        """In use, a normalisation is affine. So each is folded into the linear layer after it."""
        modules, layers = self.actor_modules(model), []
        norms = [module for module in modules if hasattr(module, "ra_mean")]
        for place, (weight, bias) in enumerate(linear_layers(modules)):
            if norms:  # an actor with no hidden layer has none
                norm = norms[place]
                scale = as_array(norm.scale.double() / (norm.ra_var.double() + norm.eps).sqrt())
                shift = as_array(norm.bias) - scale * as_array(norm.ra_mean)
                weight, bias = weight * scale, bias + weight @ shift
            layers.append((weight.astype(np.float32), bias.astype(np.float32)))
        return layers


SB3_ALGORITHMS = (
    PPOAlgorithm(),
    RecurrentPPOAlgorithm(),
    TRPOAlgorithm(),
    TD3Algorithm(),
    SACAlgorithm(),
    TQCAlgorithm(),
    CrossQAlgorithm(),
)
