"""A task: what a policy may know, and the meaning of its observations and actions."""

import functools
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from cislunar_env._arrays import Array, finite_vectors
from cislunar_env._compiled import Call
from cislunar_env._errors import InputError
from cislunar_env.envs import records
from cislunar_env.envs.controller_input import ControllerInput, Decoder
from cislunar_env.envs.kernels._actuator import decode_actions, encode_actions
from cislunar_env.envs.kernels._observation import describe_states
from cislunar_env.envs.navigation.covariance import (
    check_delay,
    has_correlated_fixes,
    with_fix_spreads,
)
from cislunar_env.envs.reference.building import orbit_modes, task_model
from cislunar_env.envs.reference.model import Model
from cislunar_env.envs.settings.config import TaskConfig
from cislunar_env.envs.settings.notices import flown_values, told_of
from cislunar_env.envs.settings.scaled import core_faults, core_rules, scale


def _observation_parts(config: TaskConfig) -> dict[str, slice]:
    sun = config.observes_sun
    present = {"sun": sun, "fix_age": sun, "time_left": config.is_recovery}
    present["orbit"] = config.is_family
    parts, first = {}, 0
    for name, size in records.PARTS.items():
        if present.get(name, True):
            parts[name] = slice(first, first + size)
            first += size
    return parts


def _three_vectors(name: str, vectors: ArrayLike) -> Array:
    given = np.array(vectors, np.float64, order="C")
    if given.shape[-1:] != (3,):
        raise InputError(f"{name} must be 3 numbers, got shape {given.shape}")
    return given


class Task:
    """All that a policy may know in advance. It holds nothing of any episode.

    `load_task` makes one, and an environment's own is `env.unwrapped.task`.

    Args:
        config: The task's settings.

    Attributes:
        config: Those settings.
        model: The reference and the motion about it, as a `Model`.
        scaled: The limits and the sizes of the errors in the model's nondimensional units, such as
            `weakest_control`, `strongest_control`, `gate`, `corridor`, `observation_unit` and
            `navigation_errors`. Its `fix_interval` is in steps.
        orbit: The periodic orbit. In the ephemeris, the reference was made from it.
        modes: That orbit's Floquet modes.
        every_modes: The modes of each orbit in the model, of which a family task has many.
        notices: What `load_task` has warned of.

    Example:
        >>> task = load_task("halo")
        >>> action = task.action_from_thrust([2e-6, 0, 0])  # m/s²
        >>> round(float(task.thrust_from_action(action)[0]), 9)
        2e-06
    """

    notices: tuple[str, ...] = ()
    _names_split = True  # False if a family's split is only the default one

    def __init__(self, config: TaskConfig) -> None:
        self.modes = orbit_modes(config.orbit)
        self.orbit = self.modes.orbit
        model, self.every_modes, step_days = task_model(config)
        self._set_up(config, model, step_days)

    def _set_up(self, config: TaskConfig, model: Model, step_days: float) -> None:
        """All that follows from a model, whether that is the true one or was learned."""
        self.config, self.model, self.step_days = config, model, step_days
        self.system = self.model.system
        self.scaled = scale(config, self.system, self.step_days)
        if has_correlated_fixes(config):
            check_delay(config, self.model, self.scaled.fix_interval)
            self.model = with_fix_spreads(self.model, config.navigation)
        self._parts = _observation_parts(config)
        self.observation_size = max(part.stop for part in self._parts.values())
        self._rules = core_rules(config, self.model, self.scaled, self.failure_penalty_m_s)
        self._faults = core_faults(config, self.scaled, self.system)
        self.decoder = Decoder(
            self._rules,
            self.model._nodes,
            self.model._node_index,
            self.observation_size,
            srp_size=float(self.scaled.solar_pressure - self.model._nodes["pressure"][0]),
        )

    def __reduce_ex__(self, protocol: Any) -> Any:
        """An ephemeris reference or a family is megabytes, and each process builds it once."""
        is_large = self.config.ephemeris or self.config.is_family
        origin = {"notices": self.notices, "_names_split": self._names_split}
        return (Task, (self.config,), origin) if is_large else super().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Task":
        return self  # it never changes, so copies of an environment share it

    @property
    def _identity(self) -> Hashable:
        """Tasks that are equal in this have the same model."""
        return self.config

    @property
    def flown(self) -> dict[str, float]:
        """The settings that count in whole steps, by name, with the values that are flown."""
        return flown_values(self.config, self.scaled, self.step_days)

    def flown_settings(self, all_rounded: bool = True) -> dict[str, Any]:
        """Every setting as a task file holds it, with the values that are flown.

        Args:
            all_rounded: If False, a setting stays as it was given unless a notice rounds it.
        """
        flown = self.flown if all_rounded else told_of(self.flown, self.notices)
        return self.config.plain() | flown

    @property
    def failure_penalty_m_s(self) -> float:
        """By default more than any episode can spend, so that leaving early never pays."""
        config = self.config
        if config.corridor.failure_penalty_m_s != "auto":
            return float(config.corridor.failure_penalty_m_s)
        largest = config._largest
        excess = 1.1 + largest("thrust_magnitude_error") + 4 * largest("thrust_scale_error")
        strongest = getattr(config, config.actuator_keys[1]) * largest("thrust_scale") * excess
        costliest_step = self.model.delta_v_prices_m_s.max() / self.scaled.control_unit
        return float(math.ceil(strongest * costliest_step * config.steps))

    @property
    def unstable_knee(self) -> float:
        """How much of the unstable mode the observation counts as one smallest burn."""
        return float(self._rules["unstable_knee"][0])

    @property
    def observation_parts(self) -> dict[str, slice]:
        """Where each named part lies in an observation."""
        return dict(self._parts)

    def decode(self, observations: ArrayLike) -> ControllerInput:
        """Read all that a batch of observations tells a controller.

        Args:
            observations: The task's observations, with one in each row.
        """
        return self.decoder(observations)

    def _decoded(self, name: str, observation: ArrayLike) -> Array:
        values = getattr(self.decoder(observation), name)
        return values.reshape(np.shape(observation)[:-1] + values.shape[1:])[()]

    def deviation(self, observation: ArrayLike) -> Array:
        """The measured deviation from the reference, as six nondimensional numbers.

        Args:
            observation: One observation, or a batch.
        """
        return self._decoded("deviations", observation)

    def thrusting(self, observation: ArrayLike) -> Array:
        """Whether the last step thrusted.

        Args:
            observation: One observation, or a batch.
        """
        return self._decoded("thrusting", observation)

    def gate_open(self, observation: ArrayLike) -> Array:
        """Whether this step may thrust.

        Args:
            observation: One observation, or a batch.
        """
        return self._decoded("gate_open", observation)

    def fix_age(self, observation: ArrayLike) -> Array:
        """The number of steps since the last navigation fix.

        Args:
            observation: One observation, or a batch.
        """
        return self._decoded("fix_ages", observation)

    def srp(self, observation: ArrayLike) -> Array:
        """The model's s, which is the nondimensional acceleration by nominal solar pressure.

        Args:
            observation: One observation, or a batch.
        """
        return self._decoded("srp", observation)

    def phase(self, observation: ArrayLike) -> Array:
        """The fraction of the period, from 0 up to 1. It may lie between two nodes.

        Args:
            observation: One observation, or a batch.
        """
        seen = np.asarray(observation)
        sin, cos = seen[..., records.PHASE], seen[..., records.PHASE + 1]
        return (np.arctan2(sin, cos, dtype=np.float64) / (2 * np.pi) + 1) % 1

    def distance(self, deviation: Array) -> Array:
        """The nondimensional norm that the restart gate and the corridor bound.

        Args:
            deviation: Six nondimensional numbers, or a batch of them.
        """
        return np.linalg.norm(deviation[..., : self.scaled.norm_size], axis=-1)

    def with_deviations(self, observations: Array, deviations: Array) -> Array:
        """A batch of observations as they would be with other estimates of the deviation.

        Args:
            observations: The task's observations, with one in each row.
            deviations: The nondimensional estimate for each.
        """
        rewritten = np.array(observations, np.float32, order="C")
        nodes = self.model.node(rewritten)
        states = self.model.states[nodes] + deviations
        describe_states(self._rules, self.model._nodes, nodes, states, rewritten)
        return rewritten

    def action_from_thrust(self, thrust_m_s2: ArrayLike) -> Array:
        """The action that asks for a thrust.

        Args:
            thrust_m_s2: An acceleration in m/s², or a burn in m/s if the actuator is impulsive. One
                below the weakest coasts, and one above the strongest asks for the strongest.
        """
        thrust_m_s2 = finite_vectors("thrust", thrust_m_s2, 3)
        return self.action_from_control(thrust_m_s2 / self.scaled.control_unit)

    def thrust_from_action(self, action: ArrayLike) -> Array:
        """The thrust in m/s², or the burn in m/s, that an action asks for.

        Args:
            action: One action, or a batch.
        """
        control = self.control_from_action(finite_vectors("action", action, 3))
        return control * self.scaled.control_unit

    def action_from_control(self, control: ArrayLike, round_up_from: float = 1.0) -> Array:
        """The action that asks for the model's nondimensional control u.

        Args:
            control: One u, or a batch. One above the strongest control asks for that.
            round_up_from: A share of the weakest control. From there up, a u that is too weak
                asks for the weakest control. Below, it coasts.
        """
        controls = _three_vectors("control", control)
        actions = np.empty(controls.shape, np.float32)
        encode_actions(self._rules, round_up_from, controls.reshape(-1, 3), actions.reshape(-1, 3))
        return actions

    def control_from_action(self, action: ArrayLike) -> Array:
        """The model's nondimensional control u that an action asks for.

        Args:
            action: One action, or a batch.
        """
        actions = _three_vectors("action", action)
        controls = np.empty(actions.shape)
        decode_actions(self._rules, actions.reshape(-1, 3), controls.reshape(-1, 3))
        return controls

    def encoding(self, controls: Array, round_up_from: float, actions: Array) -> Call:
        """`action_from_control` as a call, between two arrays of shape (count, 3)."""
        return Call(encode_actions, (self._rules, float(round_up_from), controls, actions))

    def decoding(self, actions: Array, controls: Array) -> Call:
        """`control_from_action` likewise."""
        return Call(decode_actions, (self._rules, actions, controls))

    def _spaces(self) -> tuple[Box, Box]:
        limit = records.OBSERVATION_LIMIT
        return Box(-limit, limit, (self.observation_size,)), Box(-1.0, 1.0, (3,))


@dataclass(frozen=True)
class _Key:
    identity: Hashable
    task: Task = field(compare=False)


_Function = TypeVar("_Function", bound=Callable[..., Any])
_KEPT_TASKS = 8


def cached_by_task(function: _Function) -> _Function:
    """Keep the results of `function(task, ...)`, for any task that has the same settings."""

    @functools.lru_cache(_KEPT_TASKS)
    def cached(key: _Key, *arguments: Hashable) -> Any:
        return function(key.task, *arguments)

    @functools.wraps(function)
    def keyed(task: Task, *arguments: Hashable) -> Any:
        return cached(_Key(task._identity, task), *arguments)

    return keyed  # type: ignore[return-value]


class TaskOnModel(Task):
    """A task whose model is given, and need not follow from its settings. It has no orbit."""

    def __init__(self, config: TaskConfig, model: Model, step_days: float) -> None:
        self._set_up(config, model, step_days)
