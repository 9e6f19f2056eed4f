"""A task: its settings, its orbit, and the meaning of its observations and actions."""

import functools
import math
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from cislunar_env._arrays import Array, finite_vectors
from cislunar_env._errors import InputError
from cislunar_env._settings import builtin_configs
from cislunar_env.envs import _records as records
from cislunar_env.envs._actuator import decode_actions, encode_actions
from cislunar_env.envs._config import TRAINING_AIDS, TaskConfig, load_config
from cislunar_env.envs._observation import describe_states
from cislunar_env.envs._table import ReferenceTable, periodic_table
from cislunar_env.orbits import FloquetModes, floquet_modes
from cislunar_env.orbits._spec import OrbitSpec, build_orbit

# With u_min = 0 the action's logarithmic scale starts at this share of u_max.
_LOWEST_THRUST_SHARE = 1e-6


@functools.lru_cache(maxsize=8)
def _reference(spec: OrbitSpec, steps: int, sun_rate: float) -> tuple[FloquetModes, ReferenceTable]:
    orbit = build_orbit(spec)
    if orbit.collision:
        raise InputError(f"{orbit.collision}, so it cannot be a task: choose another orbit")
    modes = floquet_modes(orbit)
    return modes, periodic_table(modes, steps, sun_rate)


class Task:
    """What a policy may know in advance. It holds nothing of any episode. See `load_task`."""

    def __init__(self, config: TaskConfig) -> None:
        self.config = config
        self.modes, self._table = _reference(
            config.orbit, config.steps_per_revolution, config.sun_rate
        )
        self.orbit = self.modes.orbit
        self.system = self.orbit.system
        self.step_days = self.orbit.period_days / config.steps_per_revolution
        self._observation_size = sum(records.PARTS.values()) if config.operational else records.SUN
        self._observation_unit = config.corridor_km / 3 / self.system.length_unit_km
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
        dearest_step = self._table.rows["delta_v_m_s"].max() / self.system.acceleration_unit_m_s2
        return float(math.ceil(strongest * dearest_step * config.steps))

    @property
    def observation_parts(self) -> dict[str, slice]:
        """Where each named part lies in an observation."""
        parts, first = {}, 0
        for name, size in records.PARTS.items():
            if first < self._observation_size:
                parts[name] = slice(first, first + size)
            first += size
        return parts

    def deviation(self, observation: ArrayLike) -> Array:
        """The estimated deviation z, nondimensional, from one observation or a batch."""
        scaled = np.asarray(observation)[..., records.DEVIATION : records.MODES]
        return np.multiply(scaled, self._observation_unit, dtype=np.float64)

    def phase(self, observation: ArrayLike) -> Array:
        """The fraction of the period, in [0, 1), from one observation or a batch."""
        return (self._angle(np.asarray(observation)) / (2 * np.pi) + 1) % 1

    def action_from_thrust(self, thrust_m_s2: ArrayLike) -> Array:
        """The action that asks for a thrust. Below u_min it coasts; above u_max it asks u_max."""
        thrust_m_s2 = finite_vectors("thrust", thrust_m_s2, 3)
        return self._actions(thrust_m_s2 / self.system.acceleration_unit_m_s2)

    def thrust_from_action(self, action: ArrayLike) -> Array:
        """The thrust in m/s^2 that an action asks for."""
        return (
            self._controls(finite_vectors("action", action, 3)) * self.system.acceleration_unit_m_s2
        )

    @staticmethod
    def _angle(observation: Array) -> Array:
        sin, cos = observation[..., records.PHASE], observation[..., records.PHASE + 1]
        return np.arctan2(sin, cos, dtype=np.float64)

    def _row_indices(self, observation: Array) -> Array:
        """The table's nearest row to each observation."""
        steps = self.config.steps_per_revolution
        return np.rint(self._angle(observation) * (steps / (2 * math.pi))).astype(np.int64) % steps

    def _actions(self, controls: Array) -> Array:
        actions = np.empty(controls.shape, np.float32)
        flat = np.ascontiguousarray(controls).reshape(-1, 3)
        encode_actions(self._rules, flat, actions.reshape(-1, 3))
        return actions

    def _controls(self, actions: Array) -> Array:
        controls = np.empty(actions.shape)
        flat = np.array(actions, np.float64, order="C").reshape(-1, 3)
        decode_actions(self._rules, flat, controls.reshape(-1, 3))
        return controls

    def _with_deviations(self, observations: Array, rows: Array, deviations: Array) -> Array:
        """A batch of observations as they would be if these deviations were the estimates."""
        rewritten = np.array(observations, np.float32, order="C")
        states = self._table.rows["state"][rows] + deviations
        describe_states(self._rules, self._table.rows, rows, states, rewritten)
        return rewritten

    def _spaces(self) -> tuple[Box, Box]:
        limit = records.OBSERVATION_LIMIT
        return Box(-limit, limit, (self._observation_size,)), Box(-1.0, 1.0, (3,))

    def _compile_rules(self) -> Array:
        config, system, rows = self.config, self.system, self._table.rows
        km, m_s, m_s2 = (
            system.length_unit_km,
            system.velocity_unit_m_s,
            system.acceleration_unit_m_s2,
        )
        lowest_m_s2 = config.u_min_m_s2 or config.u_max_m_s2 * _LOWEST_THRUST_SHARE
        smallest_burn = np.median(lowest_m_s2 / m_s2 * rows["delta_v_m_s"] / rows["cancel_m_s"])
        fix_interval = min(config.navigation_interval_days / self.step_days, config.steps + 1)
        values = config.plain() | {
            "lowest_thrust": lowest_m_s2 / m_s2,
            "log_thrust_range": math.log(config.u_max_m_s2 / lowest_m_s2),
            "gate": config.z_th_km / km,
            "corridor": config.corridor_km / km,
            "impact_radius": system.secondary_radius_km / km,
            "failure_penalty_m_s": self.failure_penalty_m_s,
            "observation_unit": self._observation_unit,
            "unstable_knee": smallest_burn,
            "insertion_position": config.insertion_position_km / km,
            "insertion_velocity": config.insertion_velocity_m_s / m_s,
            "navigation_position": config.navigation_position_km / km,
            "navigation_velocity": config.navigation_velocity_m_s / m_s,
            "thrust_direction_error": math.radians(config.thrust_direction_error_deg),
            "solar_pressure": config.solar_pressure_m_s2 / m_s2,
            "steps": config.steps,
            "phases": len(rows),
            "fix_interval": max(1, round(fix_interval)) * config.has_navigation_error,
            "norm_size": 6 if config.deviation_norm == "state" else 3,
        }
        return np.array([tuple(values[name] for name in records.RULES.names or ())], records.RULES)


TaskSource = str | Path | TaskConfig | Task


def load_task(config: TaskSource, **overrides: Any) -> Task:
    """A task from a built-in name or a TOML file, with any of its settings overridden."""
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
