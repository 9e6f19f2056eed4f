"""The settings that Stable-Baselines3's algorithms share, by their family."""

from typing import Annotated

import pydantic

from cislunar_env._settings import Count, Fraction, Positive, Settings
from cislunar_env.agents.design import Steps


class SB3Settings(Settings):
    """Every algorithm of Stable-Baselines3 and of sb3-contrib has these.

    Attributes:
        batch_size: The steps in a minibatch.
        horizon_revolutions: The discount is 1 - 1 / n, where n is so many revolutions in steps.
        reward_scale: A factor on the reward.
        noise: The first standard deviation of exploration. SAC, TQC and CrossQ aim for the entropy
            of this standard deviation.
        final_noise: If it is set, the noise falls to this by the same factor at each round.
            Otherwise an on-policy algorithm learns its own noise, and the others keep theirs.
    """

    batch_size: Annotated[int, pydantic.Field(ge=2)] = 1024
    horizon_revolutions: Positive = 3.3
    reward_scale: Positive = 5.0
    noise: Positive = 0.22
    final_noise: Positive | None = None


class OnPolicySettings(SB3Settings):
    """An on-policy algorithm learns from each rollout, and then drops it.

    Attributes:
        rollout_steps: The steps that each environment takes between updates.
        gae_lambda: The lambda of generalised advantage estimation.
    """

    rollout_steps: Annotated[int, pydantic.Field(ge=2)] = 32
    gae_lambda: Fraction = 0.9


class ReplaySettings(SB3Settings):
    """An off-policy algorithm learns from a buffer of past steps.

    Attributes:
        buffer_size: The steps that the replay buffer holds.
        learning_starts: The steps before the first update.
        gradient_steps: The updates after each step of the batch.
    """

    buffer_size: Count = 500_000
    learning_starts: Steps = 10_000
    gradient_steps: Count = 1


class TargetSettings(ReplaySettings):
    """Most off-policy algorithms keep slow copies of their networks.

    Attributes:
        target_update: The rate at which those target networks follow.
    """

    target_update: Fraction = 0.01
