"""Collecting steps: at random to begin with, and then under an LQG of the learned model."""

from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.agents.learned_model.briefing import CORRIDOR, Briefing, Readings
from cislunar_env.agents.learned_model.experience import Experience
from cislunar_env.agents.learned_model.filtering import filter_of
from cislunar_env.agents.learned_model.surrogate import LearnedTask
from cislunar_env.control import Memory, linear_feedback, stepwise_gains

# The LQR's weights on the control, against the change of the deviation that it causes. A firm one
# holds the orbit to the end, and a gentle one lets every mode grow.
_CONTROL_WEIGHTS = 3.0, 100.0, 3000.0
_NUDGE_SHARES = 0.005, 0.25  # of the corridor: the range of the typical effect of a random burn
_NUDGED_STEPS = 0.3  # the share of steps with such a burn
_RANDOM_SHARES = 0.03, 0.5  # of the strongest thrust: the same range, before there is a model


def _log_uniform(random: np.random.Generator, low: float, high: float, count: int) -> Array:
    return np.exp(random.uniform(np.log(low), np.log(high), count))


class Explorer:
    """It burns at random. Each episode draws the typical size of its burns."""

    size_range = _RANDOM_SHARES

    def __init__(self, random: np.random.Generator) -> None:
        self._random, self._sizes = random, np.zeros(1)

    def _random_burns(self, starts: Array) -> Array:
        drawn = _log_uniform(self._random, *self.size_range, len(starts))
        self._sizes = np.where(starts, drawn, self._sizes)
        return self._sizes[:, None] * self._random.standard_normal((len(starts), 3))

    def explore(self, readings: Readings, starts: Array) -> tuple[Array, Array]:
        """The controls, as shares of the strongest, and the estimates of the deviation."""
        return self._random_burns(starts), readings.deviations

    def command(self, actions: Array) -> None:
        """Note the actions that were sent."""


class NoisyRegulator(Explorer):
    """It adds random burns to an LQG of the learned model. Each episode draws the LQG's weight."""

    size_range = _NUDGE_SHARES

    def __init__(self, task: LearnedTask, random: np.random.Generator) -> None:
        super().__init__(random)
        model, self._task = task.model, task
        effect = np.median(np.linalg.norm(model.control_matrices, 2, axis=(1, 2)))
        identities = np.tile(np.eye(6), (len(model), 1, 1))
        weights = [np.full(len(model), weight * effect**2) for weight in _CONTROL_WEIGHTS]
        self._gains = np.concatenate([stepwise_gains(model, identities, own) for own in weights])
        self._filling_control = task.scaled.corridor / effect
        self._filter, self._choices = filter_of(task), np.zeros(1, int)
        self._memory: Memory = {}

    def explore(self, readings: Readings, starts: Array) -> tuple[Array, Array]:
        random, count, task = self._random, len(starts), self._task
        inputs = task.inputs(readings)
        self._filter.advance(inputs, self._memory, starts)
        estimates = self._filter.estimate(inputs, self._memory).deviations
        drawn = random.integers(len(_CONTROL_WEIGHTS), size=count)
        self._choices = np.where(starts, drawn, self._choices)
        tables = self._choices * len(task.model) + inputs.nodes
        controls = linear_feedback(self._gains, tables, estimates)
        # Far from the orbit, a burn must be larger to show beside the motion.
        distances = np.maximum(np.linalg.norm(readings.deviations, axis=1) / CORRIDOR, 1.0)
        scales = self._filling_control * distances * (random.random(count) < _NUDGED_STEPS)
        controls += scales[:, None] * self._random_burns(starts)
        return controls / task.scaled.strongest_control, estimates / task.scaled.observation_unit

    def command(self, actions: Array) -> None:
        self._filter.command(self._memory, actions)


def explorer_for(task: LearnedTask | None, random: np.random.Generator) -> Explorer:
    """A random one, unless there is a model that an LQR can stabilise."""
    try:
        return NoisyRegulator(task, random) if task else Explorer(random)
    except (InputError, np.linalg.LinAlgError):
        return Explorer(random)


def collect(envs: VectorEnv, briefing: Briefing, explorer: Explorer, length: int) -> Experience:
    """Take `length` steps in each environment. An episode must restart in the step that ends it."""
    stated: Any = envs.unwrapped.task  # type: ignore[attr-defined]
    strongest, taken = briefing.strongest_thrust, []
    before, starts = briefing.read(envs.reset()[0]), np.ones(envs.num_envs, bool)
    for _ in range(length):
        wanted, estimates = explorer.explore(before, starts)
        actions = stated.action_from_thrust(wanted * strongest)
        explorer.command(actions)
        observations, rewards, failed, truncated, info = envs.step(actions)
        reached, ended = observations.copy(), failed | truncated
        if ended.any():
            reached[ended] = np.stack(info["final_obs"][ended])
        after = briefing.read(reached)
        controls = stated.thrust_from_action(actions) / strongest * after.thrusting[:, None]
        costs_m_s = np.where(failed, np.nan, -rewards)
        taken.append(Experience(before, after, estimates, controls, costs_m_s, starts).arrays())
        before, starts = briefing.read(observations), ended
    by_environment = {name: np.stack([step[name] for step in taken], 1) for name in taken[0]}
    return Experience.of({name: np.concatenate(rows) for name, rows in by_environment.items()})
