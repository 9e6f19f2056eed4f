"""A task: its settings, its orbit, and the meaning of its observations and actions."""

import functools
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from cislunar_env._arrays import Array, finite_vectors
from cislunar_env._errors import InputError
from cislunar_env._settings import builtin_configs
from cislunar_env.dynamics import System
from cislunar_env.envs import records
from cislunar_env.envs._actuator import decode_actions, encode_actions
from cislunar_env.envs._observation import describe_states
from cislunar_env.envs._table import periodic_model
from cislunar_env.envs.config import TRAINING_AIDS, TaskConfig, load_config
from cislunar_env.envs.model import Model
from cislunar_env.orbits import FloquetModes, floquet_modes
from cislunar_env.orbits.spec import OrbitSpec, build_orbit

# With u_min = 0 the action's logarithmic scale starts at this share of u_max.
_LOWEST_THRUST_SHARE = 1e-6


@functools.lru_cache(maxsize=8)
def _reference(spec: OrbitSpec, steps: int, sun_rate: float) -> tuple[FloquetModes, Model]:
    orbit = (found := build_orbit(spec)).as_given
    for note in found.notes if orbit is not found.orbit else ():
        warnings.warn(f"{note}. This task's revolution is the period as given", stacklevel=5)
    if orbit.collision:
        raise InputError(f"{orbit.collision}, so it cannot be a task: choose another orbit")
    modes = floquet_modes(orbit)
    return modes, periodic_model(modes, steps, sun_rate)


@dataclass(frozen=True)
class Scaled:
    """A task's limits and the sizes of its errors, in the nondimensional units of its model."""

    weakest_control: float
    strongest_control: float
    gate: float
    corridor: float
    norm_size: int  # leading components of a deviation that count in its distance
    observation_unit: float  # the deviation that an observation shows as 1
    insertion_errors: tuple[float, ...]  # a standard deviation for each component of the state
    navigation_errors: tuple[float, ...]
    fix_interval: int  # in steps; 1 with perfect navigation
    thrust_direction_error: float  # in radians
    solar_pressure: float


def _scale(config: TaskConfig, system: System, step_days: float) -> Scaled:
    km, m_s, m_s2 = system.length_unit_km, system.velocity_unit_m_s, system.acceleration_unit_m_s2

    def state(position_km: float, velocity_m_s: float) -> tuple[float, ...]:
        return (position_km / km,) * 3 + (velocity_m_s / m_s,) * 3

    fix_interval = min(config.navigation_interval_days / step_days, config.steps + 1)
    return Scaled(
        weakest_control=_weakest_m_s2(config) / m_s2,
        strongest_control=config.u_max_m_s2 / m_s2,
        gate=config.z_th_km / km,
        corridor=config.corridor_km / km,
        norm_size=6 if config.deviation_norm == "state" else 3,
        observation_unit=config.corridor_km / 3 / km,
        insertion_errors=state(config.insertion_position_km, config.insertion_velocity_m_s),
        navigation_errors=state(config.navigation_position_km, config.navigation_velocity_m_s),
        fix_interval=max(1, round(fix_interval) * config.has_navigation_error),
        thrust_direction_error=math.radians(config.thrust_direction_error_deg),
        solar_pressure=config.solar_pressure_m_s2 / m_s2,
    )


def _weakest_m_s2(config: TaskConfig) -> float:
    return config.u_min_m_s2 or config.u_max_m_s2 * _LOWEST_THRUST_SHARE


class Task:
    """What a policy may know in advance. It holds nothing of any episode. See `load_task`.

    `model` is the nominal plant, and `scaled` has the settings in that model's units. The methods
    that read observations take one, or a batch.
    """

    def __init__(self, config: TaskConfig) -> None:
        self.config = config
        self.modes, self.model = _reference(
            config.orbit, config.steps_per_revolution, config.sun_rate
        )
        self.orbit = self.modes.orbit
        self.system = self.orbit.system
        self.step_days = self.orbit.period_days / config.steps_per_revolution
        self.scaled = _scale(config, self.system, self.step_days)
        self.observation_size = sum(records.PARTS.values()) if config.operational else records.SUN
        self._rules = self._compile_rules()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Task":
        return self  # it never changes, so copies of an environment share it

    @property
    def failure_penalty_m_s(self) -> float:
        """By default more than any episode can spend, so that leaving early never pays."""
        config = self.config
        if config.failure_penalty_m_s != "auto":
            return float(config.failure_penalty_m_s)
        strongest = config.u_max_m_s2 * config.thrust_scale * (1.1 + config.thrust_magnitude_error)
        dearest_step = self.model.delta_v_prices_m_s.max() / self.system.acceleration_unit_m_s2
        return float(math.ceil(strongest * dearest_step * config.steps))

    @property
    def observation_parts(self) -> dict[str, slice]:
        """Where each named part lies in an observation."""
        parts, first = {}, 0
        for name, size in records.PARTS.items():
            if first < self.observation_size:
                parts[name] = slice(first, first + size)
            first += size
        return parts

    def deviation(self, observation: ArrayLike) -> Array:
        """The estimated deviation z, nondimensional."""
        scaled = np.asarray(observation)[..., records.DEVIATION : records.MODES]
        return np.multiply(scaled, self.scaled.observation_unit, dtype=np.float64)

    def phase(self, observation: ArrayLike) -> Array:
        """The fraction of the period, in [0, 1)."""
        seen = np.asarray(observation)
        sin, cos = seen[..., records.PHASE], seen[..., records.PHASE + 1]
        return (np.arctan2(sin, cos, dtype=np.float64) / (2 * np.pi) + 1) % 1

    def thrusting(self, observation: ArrayLike) -> Array:
        """Whether the last step thrusted."""
        return np.asarray(observation)[..., records.THRUSTING] > 0

    def gate_open(self, observation: ArrayLike) -> Array:
        """Whether this step may thrust."""
        return np.asarray(observation)[..., records.GATE_OPEN] > 0

    def fix_age(self, observation: ArrayLike) -> Array:
        """The steps since the last navigation fix."""
        seen = np.asarray(observation)
        if self.scaled.fix_interval == 1:
            return np.zeros(seen.shape[:-1], np.int64)
        return np.rint(seen[..., records.FIX_AGE] * self.scaled.fix_interval).astype(np.int64)

    def sunlight(self, observation: ArrayLike) -> Array:
        """The model's s: the acceleration that the observed Sun gives at the nominal pressure."""
        seen = np.asarray(observation)
        if not self.config.operational:
            return np.zeros((*seen.shape[:-1], 2))
        sun = seen[..., records.SUN : records.FIX_AGE]
        return np.multiply(sun, -self.scaled.solar_pressure, dtype=np.float64)

    def distance(self, deviation: Array) -> Array:
        """The norm of deviations that the gate and the corridor bound, nondimensional."""
        return np.linalg.norm(deviation[..., : self.scaled.norm_size], axis=-1)

    def with_deviations(self, observations: Array, deviations: Array) -> Array:
        """A batch of observations as they would be if these deviations were the estimates."""
        rewritten = np.array(observations, np.float32, order="C")
        rows = self.model.row(rewritten)
        states = self.model.states[rows] + deviations
        describe_states(self._rules, self.model._rows, rows, states, rewritten)
        return rewritten

    def action_from_thrust(self, thrust_m_s2: ArrayLike) -> Array:
        """The action that asks for a thrust. Below u_min it coasts; above u_max it asks u_max."""
        thrust_m_s2 = finite_vectors("thrust", thrust_m_s2, 3)
        return self.action_from_control(thrust_m_s2 / self.system.acceleration_unit_m_s2)

    def thrust_from_action(self, action: ArrayLike) -> Array:
        """The thrust in m/s^2 that an action asks for."""
        control = self.control_from_action(finite_vectors("action", action, 3))
        return control * self.system.acceleration_unit_m_s2

    def action_from_control(self, control: ArrayLike) -> Array:
        """The action that asks for the model's nondimensional control u."""
        return self._convert(encode_actions, "control", control, np.float32)

    def control_from_action(self, action: ArrayLike) -> Array:
        """The model's nondimensional control u that an action asks for."""
        return self._convert(decode_actions, "action", action, np.float64)

    def _convert(self, kernel: Any, name: str, vectors: ArrayLike, dtype: type) -> Array:
        given = np.array(vectors, np.float64, order="C")
        if given.shape[-1:] != (3,):
            raise InputError(f"{name} must be 3 numbers, got shape {given.shape}")
        converted: Array = np.empty(given.shape, dtype)
        kernel(self._rules, given.reshape(-1, 3), converted.reshape(-1, 3))
        return converted

    def _spaces(self) -> tuple[Box, Box]:
        limit = records.OBSERVATION_LIMIT
        return Box(-limit, limit, (self.observation_size,)), Box(-1.0, 1.0, (3,))

    def _compile_rules(self) -> Array:
        config, system, model, scaled = self.config, self.system, self.model, self.scaled
        smallest_burns = scaled.weakest_control * model.delta_v_prices_m_s / model.cancel_prices_m_s
        values = config.plain() | vars(scaled)
        values |= {
            "lowest_thrust": scaled.weakest_control,
            "log_thrust_range": math.log(config.u_max_m_s2 / _weakest_m_s2(config)),
            "impact_radius": system.secondary_radius_km / system.length_unit_km,
            "failure_penalty_m_s": self.failure_penalty_m_s,
            "unstable_knee": np.median(smallest_burns),
            "insertion_position": scaled.insertion_errors[0],
            "insertion_velocity": scaled.insertion_errors[3],
            "navigation_position": scaled.navigation_errors[0],
            "navigation_velocity": scaled.navigation_errors[3],
            "steps": config.steps,
            "phases": len(model),
            "fix_interval": scaled.fix_interval * config.has_navigation_error,
        }
        return np.array([tuple(values[name] for name in records.RULES.names or ())], records.RULES)


TaskSource = str | Path | TaskConfig | Task | Mapping


def load_task(config: TaskSource, **overrides: Any) -> Task:
    """A task from a built-in name or a TOML file, with any of its settings overridden.

    A dict stands for all the arguments: its key `config`, if it has one, and the overrides.
    """
    if isinstance(config, Mapping):
        settings = {**config, **overrides}
        if "config" in settings:
            return load_task(settings.pop("config"), **settings)
        if "orbit" not in settings:
            raise InputError(
                'a dict of settings needs a task, as in {"config": "halo"}, or an orbit'
            )
        config, overrides = TaskConfig(**settings), {}
    if isinstance(config, Task):
        if not overrides:
            return config
        config = config.config
    return Task(load_config(config, overrides))


def without_aids(task: Task) -> Task:
    """The task as every evaluation runs it."""
    return load_task(task, **{aid: 0.0 for aid in TRAINING_AIDS if getattr(task.config, aid)})


def task_of(env: Any) -> Task:
    """The task behind a name, or behind an environment of any kind, however it is wrapped."""
    if isinstance(env, TaskSource):
        return load_task(env)
    inner = getattr(env, "unwrapped", env)
    if isinstance(task := getattr(inner, "task", None), Task):
        return task
    if hasattr(inner, "get_attr"):
        return inner.get_attr("task")[0]
    raise InputError(f"{env!r} is not a cislunar environment or task")


def builtin_relative(task: Task) -> str | None:
    """The built-in task with the same orbit, step and observation, if there is one.

    What was tuned or trained for that task fits this one, whatever else has been overridden.
    """

    def kind(config: TaskConfig) -> tuple[object, ...]:
        return config.orbit, config.steps_per_revolution, config.operational

    names = builtin_configs("task")
    return next((name for name in names if kind(load_config(name, {})) == kind(task.config)), None)
