"""The tables of a recipe that say what surrounds an agent's network, and how it starts."""

from typing import Annotated, Any, Literal

import pydantic

from cislunar_env._errors import unknown
from cislunar_env._settings import Count, Fraction, NonNegative, Positive, Settings
from cislunar_env.agents.gradient.gain_law import LawForm
from cislunar_env.baselines.by_name import BASELINES
from cislunar_env.envs import Task
from cislunar_env.envs.loading import variant
from cislunar_env.envs.settings.ranges import Ranges, ranges_in


def _baseline(name: str) -> str:
    """Built-in baselines only, so that no stored file can name code to run."""
    if name not in BASELINES:
        raise unknown("baseline", name, BASELINES)
    return name


BaselineName = Annotated[str, pydantic.AfterValidator(_baseline)]
Steps = Annotated[int, pydantic.Field(ge=0)]


class Design(Settings):
    """What surrounds an agent's network, both in training and in use.

    Attributes:
        residual_on: A built-in baseline, to whose action the network's output is added.
        residual_scale: The weight of the network's part of that sum.
        baseline_version: A value of 1 or 2 keeps that baseline as files of that format version knew
            it. Opening such a file sets it.
        steering: Whether the network steers a burn that the model computes.
        steering_slack: How much of that burn is deferred by default, in smallest burns. It pays
            under navigation error.
        kalman_filter: Whether the network sees the Kalman estimate in place of the last fix.
        mirror: Whether to reflect the observation and the action when the unstable mode is
            negative.
        history: How many past navigation fixes the network also sees.
        floquet_modes: Whether the network sees the parts of the observation that come from the
            Floquet modes.
        safety_filter: Whether the agent trains and flies behind the safety filter.
        thrust_scale_error: The standard deviation of the thruster's strength that the Kalman filter
            allows for, even if the task announces none.
        ranges: A table of ranges for the sizes of errors, which a "gradient" agent allows for even
            if the task announces none. Its network is then told what its filter makes of them.
        computed_burn: For the algorithm "gradient", whether the model computes the size of the burn
            that cancels the unstable mode.
        any_orbit: For "gradient", whether the network is told about its orbit, so that it can learn
            many orbits.
        tracking_km: For "gradient", each step is charged `soft_corridor_m_s` for every so many km
            from the reference. This replaces the soft corridor.
    """

    residual_on: BaselineName | None = None
    residual_scale: Positive = 1.0
    baseline_version: Literal[1, 2] | None = None
    steering: bool = False
    steering_slack: NonNegative = 0.0
    kalman_filter: bool = False
    mirror: bool = False
    history: Annotated[int, pydantic.Field(ge=0, le=100)] = 0
    floquet_modes: bool = True
    safety_filter: bool = False
    thrust_scale_error: Fraction = 0.0

    ranges: Ranges | None = None
    computed_burn: bool = True
    any_orbit: bool = False
    tracking_km: Positive | None = None

    @property
    def law_form(self) -> LawForm:
        return LawForm(self.computed_burn, self.any_orbit, self.tracking_km, bool(self.ranges))

    @pydantic.field_validator("ranges", mode="before")
    @classmethod
    def _checked_ranges(cls, table: Any) -> Any:
        return ranges_in({"ranges": table}) or None

    def assumed(self, task: Task) -> Task:
        """The task as the agent takes it to be. The task's own ranges come before the design's."""
        ranges = ranges_in({"ranges": self.ranges})
        unannounced = {k: ends for k, ends in ranges.items() if k not in task.config.size_ranges}
        return variant(task, **unannounced)


class Imitation(Settings):
    """A warm start, in which the actor is fitted to a teacher's episodes.

    Attributes:
        teacher: The built-in baseline to imitate.
        episodes: How many episodes it flies.
        revolutions: Their length. By default it is the task's.
        wide_starts: The share of them that start with every mode excited.
        updates: The number of gradient steps in the fit.
        critic_steps: For so many environment steps after the fit, only the critic learns.
    """

    teacher: BaselineName = "mpc"
    episodes: Count = 512
    revolutions: Positive | None = None
    wide_starts: Fraction = 0.5
    updates: Count = 10_000
    critic_steps: Steps = 200_000
