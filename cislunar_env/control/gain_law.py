"""A control law whose gains a network sets, shaped like the fuel-optimal one.

A least-fuel controller leaves the unstable mode alone within a dead zone, burns it down to the
edge, and points each burn along the primer vector: the pull of all modes' costates on the thrust.
So the model gives the modes, each one's leverage, and a base burn. The network sees products of
the modes, and gives the costates as gains on them, the dead zone's width, and the burn's size.
"""

import functools
from dataclasses import dataclass

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.control import _gain_kernels as kernels
from cislunar_env.control._gain_kernels import INPUTS, KEPT, OUTPUTS, Tables
from cislunar_env.control._riccati import LQRWeights, held_thrust_gains
from cislunar_env.control._sunlight import forced_response
from cislunar_env.control.manifold import ExactBurns, manifold_curvature
from cislunar_env.control.perilune import corridor_gauges
from cislunar_env.control.unstable_mode import dead_zone, has_real_unstable_mode, sunlight_share
from cislunar_env.envs import Task, TaskConfig

__all__ = ["INPUTS", "OUTPUTS", "GainLaw", "Seen"]

_UNITS_IN_CORRIDOR = 400  # the law's unit of control, unless the smallest burn is larger
_DRIFT_REVOLUTIONS = 2
_WAITING_EDGE = 3.0  # widens the dead zone at steps where a later burn is cheaper


def _has_one_push(task: Task) -> bool:
    return task.model.unstable_count == 1 and has_real_unstable_mode(task.model)


def _unit(task: Task) -> float:
    corridor_m_s = task.scaled.corridor * task.system.velocity_unit_m_s
    fine = corridor_m_s / _UNITS_IN_CORRIDOR / task.model.delta_v_prices_m_s.mean()
    return max(task.scaled.weakest_control, float(fine))


def _scaled_modes(task: Task, gauges: Array) -> tuple[Array, Array]:
    """A mode is 1 where it would soon fill half the corridor. On a chain, a mode that flips each
    revolution gets one sign. Returns the matrices, and those signs."""
    model, steps = task.model, task.model.steps_per_revolution
    rows = np.arange(steps)
    path, reach, hyperbolic = model.from_modes[rows], np.zeros((steps, 6)), 2 * model.unstable_count
    for step in range(_DRIFT_REVOLUTIONS * steps + 1):
        size = np.linalg.norm(gauges[rows] @ path, axis=1)
        size[:, :hyperbolic] *= step == 0
        reach = np.maximum(reach, size)
        path, rows = model.state_matrices[rows] @ path, model.next_rows[rows]
    signs = task.modes.signs ** (np.arange(len(model)) // steps)[:, None]
    return 2 * model.to_modes * (signs * reach.mean(axis=0))[:, :, None], signs[:, 0]


def _row_features(task: Task) -> Array:
    model = task.model
    phase = np.arange(len(model)) % model.steps_per_revolution / model.steps_per_revolution
    angles = np.column_stack([2 * np.pi * phase, 4 * np.pi * phase, 2 * model.sun_angles])
    growth = np.log(np.abs(model.growth))
    waves = np.nan_to_num([*np.sin(angles.T), *np.cos(angles.T)])
    return np.column_stack([*waves, 2 * phase - 1, 2 * (growth - growth.mean())])


def _dead_zones(task: Task, to_burn: Array) -> tuple[Array, Array]:
    """The floor's edges, as a starting point, and what the network sees of the fix's age."""
    shape = task.scaled.fix_interval, len(task.model)
    edges, now = np.zeros(shape), np.ones(shape, bool)
    if task.config.has_navigation_error and _has_one_push(task):
        zone = dead_zone(task)
        edges, now = np.minimum(zone.edge * to_burn, 50), zone.burn_now
    ages = np.arange(shape[0])[:, None] / shape[0] + 0 * edges
    features = np.stack([2 * ages, ages == 0, now, np.log(edges + 0.3) / 2], axis=-1)
    return np.where(now, edges + 0.3, _WAITING_EDGE * (edges + 0.5)), features


@functools.lru_cache(maxsize=8)
def _tables(config: TaskConfig, computed_burn: bool) -> Tables:
    task = Task(config)
    model, scaled, unit, gauges = task.model, task.scaled, _unit(task), corridor_gauges(task)
    (modes, signs), count = _scaled_modes(task, gauges), len(model)
    from_free_motion = np.concatenate(
        [np.tile(np.eye(6), (count, 1, 1)), -forced_response(task)], 2
    )
    terms, curvature = np.zeros((count, 8, 8)), np.zeros((count, 6, 6))
    terms[:, :6] = modes @ from_free_motion
    if scaled.solar_pressure:
        terms[:, 6:, 6:] = np.eye(2) / scaled.solar_pressure * (3 if config.ephemeris else 0.7)
    to_burn = model.cancel_prices_m_s / model.delta_v_prices_m_s / unit
    exact = computed_burn and _has_one_push(task) and not config.operational
    if _has_one_push(task):
        size = signs * (to_burn if computed_burn else np.exp(np.log(to_burn).mean()))
        terms[:, 0] = np.hstack([model.to_modes[:, 0], sunlight_share(model)]) * size[:, None]
        pushes = model.push_directions * signs[:, None]
        base = pushes[:, :, None] * terms[:, :1]
        if computed_burn:
            curvature = manifold_curvature(model) * size[:, None, None]
    else:  # no one burn cancels all that grows, so the base is an LQR's
        gamma = tuple(10.0 * (np.arange(6) < model.unstable_count))
        gains = held_thrust_gains(model, LQRWeights(beta_r=0.1, beta_v=0.05, gamma=gamma))
        pushes, base = np.zeros((count, 3)), -gains @ from_free_motion / unit
    leverage = modes @ np.linalg.solve(model.state_matrices, model.control_matrices)
    leverage /= np.sqrt((leverage**2).sum(axis=2, keepdims=True).mean(axis=0))
    edges, age_features = _dead_zones(task, to_burn)
    arrays = (
        terms,
        curvature,
        base,
        pushes,
        leverage,
        gauges,
        _row_features(task),
        age_features,
        edges,
    )
    plant = model.state_matrices, model.control_matrices * unit, model.delta_v_prices_m_s * unit
    limits = scaled.weakest_control / unit, scaled.strongest_control / unit, exact
    return Tables._make([*(np.array(a, float, order="C") for a in (*arrays, *plant)), *limits])


@dataclass(frozen=True)
class Seen:
    """A batch of states as the law has read them. `inputs` go to the network."""

    rows: Array
    ages: Array
    states: Array
    kept: Array
    inputs: Array


class GainLaw:
    """With a `computed_burn`, the base burn cancels the unstable mode, and with perfect navigation
    it is made exactly. Otherwise the network must learn its size too."""

    def __init__(self, task: Task, computed_burn: bool = True) -> None:
        self.task, self._unit = task, _unit(task)
        self.tables = _tables(task.config, computed_burn)
        self._exact_burns = ExactBurns(task) if self.tables.exact else None

    def read(self, rows: Array, fix_ages: Array, deviations: Array, sunlight: Array) -> Seen:
        kept, inputs = np.empty((len(rows), KEPT)), np.empty((len(rows), INPUTS), np.float32)
        states = np.concatenate([deviations, sunlight], axis=1)
        seen = Seen(rows, fix_ages % self.task.scaled.fix_interval, states, kept, inputs)
        kernels.describe(self.tables, *vars(seen).values())
        return seen

    def controls(self, seen: Seen, outputs: Array, gate_open: Array) -> Array:
        """Nondimensional, before rounding to the smallest burn."""
        controls = np.empty((len(outputs), 3))
        kernels.decide(
            self.tables, seen.rows, seen.ages, seen.kept, outputs, controls, np.empty((3, 3))
        )
        controls *= self._unit * gate_open[:, None]
        if self._exact_burns:
            return self._exact_burns.made(seen.rows, seen.states[:, :6], controls, gate_open)
        return controls

    def by_outputs(
        self, seen: Seen, outputs: Array, acting: Array, costates: Array
    ) -> tuple[Array, Array]:
        """The cost's slopes by the outputs, and what `carry_back` needs, from `costates`: its
        slopes by the next deviation. The cost counts this step's delta-v in m/s."""
        slopes, given = (
            (np.empty_like(outputs), np.empty_like(seen.kept)),
            (seen.kept, outputs, costates),
        )
        kernels.decide_back(
            self.tables, seen.rows, seen.ages, acting, *given, *slopes, np.empty((6, 3))
        )
        return slopes

    def carry_back(self, seen: Seen, by_inputs: Array, rest: Array, costates: Array) -> None:
        """Turn `costates` into the slopes by this step's deviation."""
        given = seen.rows, seen.states, seen.kept, by_inputs, rest, costates
        kernels.describe_back(self.tables, *given, np.empty((2, 6)))
