"""The settings that Stable-Baselines3's algorithms share, by their family."""

from typing import Annotated

import pydantic

from cislunar_env._settings import Count, Fraction, NonNegative, Positive, Settings
from cislunar_env.agents.design import Steps


class SB3Settings(Settings):
    """Every algorithm of Stable-Baselines3 and of sb3-contrib has these.

    Attributes:
        batch_size: The steps in a minibatch.
        horizon_revolutions: The discount is 1 - 1 / n, where n is so many revolutions in steps.
        discount: If it is set, this is the discount, whatever `horizon_revolutions` says.
        reward_scale: A factor on the reward.
        noise: The first standard deviation of exploration. SAC, TQC and CrossQ aim for the entropy
            of this standard deviation.
        final_noise: If it is set, the noise falls to this by the same factor at each round.
            Otherwise an on-policy algorithm learns its own noise, and the others keep theirs.
        largest_penalty_m_s: If it is set, no step's reward counts for less than minus this.
        observed_shaping_m_s: The reward gains this for each unit by which the size of the observed
            unstable mode falls.
        observed_corridor_m_s: A charge for each step that rises as the square of the observed
            deviation, and has this size at the edge of the corridor.
    """

    batch_size: Annotated[int, pydantic.Field(ge=2)] = 1024
    horizon_revolutions: Positive = 3.3
    discount: Fraction | None = None
    reward_scale: Positive = 5.0
    noise: Positive = 0.22
    final_noise: Positive | None = None
    largest_penalty_m_s: Positive | None = None
    observed_shaping_m_s: NonNegative = 0.0
    observed_corridor_m_s: NonNegative = 0.0


class OnPolicySettings(SB3Settings):
    """An on-policy algorithm learns from each rollout, and then drops it.

    Attributes:
        rollout_steps: The steps that each environment takes between updates.
        gae_lambda: The lambda of generalised advantage estimation.
        normalise: Whether to scale observations and rewards by their running statistics, with
            `VecNormalize`. Observations are not clipped, so a weight file holds their statistics
            in its first layer.
    """

    rollout_steps: Annotated[int, pydantic.Field(ge=2)] = 32
    gae_lambda: Fraction = 0.9
    normalise: bool = False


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
