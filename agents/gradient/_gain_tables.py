"""What the gain law needs of a task's model, as arrays by node. `gain_law.py` has the symbols."""

import functools
from typing import NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.agents.gradient._gain_kernels import SIGNED, GainTables
from cislunar_env.agents.gradient._orbit_features import (
    apolune_node,
    carried_modes,
    common_signs,
    orbit_features,
)
from cislunar_env.control import LQRWeights, forced_response, held_thrust_gains
from cislunar_env.control.linear.perilune import corridor_constraints
from cislunar_env.control.unstable_mode.manifold import manifold_curvature
from cislunar_env.control.unstable_mode.problem import dead_zone, has_real_unstable_mode, srp_share
from cislunar_env.envs import Model, Task, TaskConfig
from cislunar_env.envs.reference.model import orbit_by_orbit

_UNITS_IN_CORRIDOR = 400  # the law's unit of control, unless the smallest burn is larger
_DRIFT_REVOLUTIONS = 2  # how far ahead a neutral mode's reach is measured
# s over the nominal pressure, times these, is about 1. In the ephemeris s is only the pressure's
# error, and so much smaller.
_SRP_SCALE, _SRP_SCALE_IN_EPHEMERIS = 0.7, 3
# The dead zone, in the law's unit. It is never closed, or the network could not widen it. At steps
# where a later burn is cheaper, it is much wider.
_WIDEST_EDGE = 50
_EDGE_MARGIN = 0.3
_WAITING_MARGIN, _WAITING_FACTOR = 0.5, 3.0
# The LQR that gives the base burn where no single burn cancels all that grows.
_BASE_BETA_R, _BASE_BETA_V, _BASE_GAMMA = 0.1, 0.05, 10.0


class LawForm(NamedTuple):
    """The choices that a gain law is built with.

    Attributes:
        computed_burn: Whether the base burn cancels the unstable mode. Otherwise it has one mean
            size for all phases, and the network must learn the rest.
        any_orbit: Whether the network is also told of the orbit, in terms that all halos share.
        tracking_km: A width that the law works to, in place of the corridor's.
        adapts: Whether the network is told what its filter makes of the sizes of the errors.
    """

    computed_burn: bool = True
    any_orbit: bool = False
    tracking_km: float | None = None
    adapts: bool = False

    def is_scaled(self, task: Task) -> bool:
        """Whether the law must also work far outside its corridor: see `_gain_scaling.py`."""
        return task.config.is_recovery or self.tracking_km is not None


class _BaseBurn(NamedTuple):
    matrices: Array  # v0's linear part, from (z, s)
    pushes: Array  # d
    curvature: Array  # its quadratic part along d, from z
    size: Array  # the first term of x before its squashing, from (z, s)


def control_unit(task: Task) -> float:
    """The law's unit of control, nondimensional."""
    corridor_m_s = task.scaled.corridor * task.system.velocity_unit_m_s
    fine = corridor_m_s / _UNITS_IN_CORRIDOR / task.model.delta_v_prices_m_s.mean()
    return max(task.scaled.weakest_control, float(fine))


def _has_one_push(task: Task) -> bool:
    return task.model.unstable_count == 1 and has_real_unstable_mode(task.model)


def _burn_per_mode(task: Task) -> Array:
    """The burn, in the law's unit, that cancels a unit of the first mode."""
    return task.model.cancel_prices_m_s / task.model.delta_v_prices_m_s / control_unit(task)


def _mode_signs(task: Task, any_orbit: bool) -> Array:
    """Along a non-periodic reference, these undo a mode's flip of sign at each revolution."""
    model = task.model
    revolutions = np.arange(len(model)) // model.steps_per_revolution
    signs = task.modes.signs ** (revolutions[:, None] * (not model.is_periodic))
    return signs * orbit_by_orbit(common_signs, model) if any_orbit else signs


def _scaled_modes(model: Model, constraints: Array, from_modes: Array, to_modes: Array) -> Array:
    """The matrices from z to modes that are 1 where they would soon fill half the corridor."""
    steps, hyperbolic = model.steps_per_revolution, 2 * model.unstable_count
    nodes = np.arange(steps)
    paths = from_modes[nodes]
    reach = np.zeros((steps, 6))
    for step in range(_DRIFT_REVOLUTIONS * steps + 1):
        sizes = np.linalg.norm(constraints[nodes] @ paths, axis=1)
        if step > 0:  # the unstable and stable modes count only as they are now
            sizes[:, :hyperbolic] = 0
        reach = np.maximum(reach, sizes)
        paths = model.state_matrices[nodes] @ paths
        nodes = model.next_nodes[nodes]
    return 2 * to_modes * reach.mean(axis=0)[:, None]


def _cancelling_burn(task: Task, signs: Array, computed: bool) -> _BaseBurn:
    """The burn that cancels the unstable mode. If it is not `computed`, it has one mean size."""
    model = task.model
    burn_per_mode = _burn_per_mode(task)
    curvature = np.zeros((len(model), 6, 6))
    if computed:
        factors = signs * burn_per_mode
        curvature = manifold_curvature(model) * factors[:, None, None]
    else:
        factors = signs * np.exp(np.log(burn_per_mode).mean())
    size = np.hstack([model.to_modes[:, 0], srp_share(model)]) * factors[:, None]
    pushes = model.push_directions * signs[:, None]
    return _BaseBurn(pushes[:, :, None] * size[:, None], pushes, curvature, size)


def _lqr_burn(task: Task, from_free_motion: Array, first_mode: Array) -> _BaseBurn:
    model = task.model
    gamma = tuple(_BASE_GAMMA * (np.arange(6) < model.unstable_count))
    weights = LQRWeights(beta_r=_BASE_BETA_R, beta_v=_BASE_BETA_V, gamma=gamma)
    matrices = -held_thrust_gains(model, weights) @ from_free_motion / control_unit(task)
    return _BaseBurn(matrices, np.zeros((len(model), 3)), np.zeros((len(model), 6, 6)), first_mode)


def _srp_terms(task: Task) -> Array:
    """The last two signed terms, from (z, s)."""
    terms = np.zeros((len(task.model), 2, SIGNED))
    if task.scaled.solar_pressure:
        scale = _SRP_SCALE_IN_EPHEMERIS if task.config.ephemeris else _SRP_SCALE
        terms[:, :, 6:] = np.eye(2) / task.scaled.solar_pressure * scale
    return terms


def _mode_influence(model: Model, modes: Array) -> Array:
    """L: what a control does to each mode, referred to the step's start. Its rows average 1."""
    influence = modes @ np.linalg.solve(model.state_matrices, model.control_matrices)
    return influence / np.sqrt((influence**2).sum(axis=2, keepdims=True).mean(axis=0))


def _node_features(from_apolune: bool, with_sun: bool, model: Model) -> Array:
    """Waves of the phase and of the Sun's angle, the phase itself, and the growth over the step.

    Only the ephemeris has a Sun's angle, so a network that was trained elsewhere must not see it.
    """
    places = np.arange(len(model)) - apolune_node(model) * from_apolune
    phase = places % model.steps_per_revolution / model.steps_per_revolution
    angles = np.array([2 * np.pi * phase, 4 * np.pi * phase, 2 * model.sun_angles])
    if not with_sun:
        angles[-1] = np.nan
    waves = np.nan_to_num([*np.sin(angles), *np.cos(angles)])
    growth = np.log(np.abs(model.growth))
    return np.column_stack([*waves, 2 * phase - 1, 2 * (growth - growth.mean())])


def _dead_zones(task: Task) -> tuple[Array, Array]:
    """e0, which starts from the floor's dead zone, and what the network sees of the fix's age."""
    interval = task.scaled.fix_interval
    edges = np.zeros((interval, len(task.model)))
    burn_now = np.ones(edges.shape, bool)
    if task.config.has_navigation_error and _has_one_push(task):
        zone = dead_zone(task)
        edges = np.minimum(zone.edge * _burn_per_mode(task), _WIDEST_EDGE)
        burn_now = zone.burn_now
    ages = np.broadcast_to(np.arange(interval)[:, None] / interval, edges.shape)
    burning_edges = edges + _EDGE_MARGIN
    waiting_edges = _WAITING_FACTOR * (edges + _WAITING_MARGIN)
    features = np.stack([2 * ages, ages == 0, burn_now, np.log(burning_edges) / 2], axis=-1)
    return np.where(burn_now, burning_edges, waiting_edges), features


def _can_burn_exactly(task: Task) -> bool:
    """An exact burn aims at a periodic orbit's manifold, from the true state, with no SRP."""
    config = task.config
    known = not (config.has_navigation_error or config.has_srp)
    return known and task.model.is_periodic and _has_one_push(task)


@functools.lru_cache(maxsize=8)
def gain_tables(config: TaskConfig, form: LawForm) -> GainTables:
    task = Task(config)
    model, unit = task.model, control_unit(task)
    constraints = corridor_constraints(task)
    if form.tracking_km:
        constraints = constraints * (config.corridor.corridor_km / form.tracking_km)
    signs = _mode_signs(task, form.any_orbit)
    is_scaled = form.is_scaled(task)
    travels = form.any_orbit or is_scaled  # such a law is trained in one model, and flown in others
    from_modes, to_modes = model.from_modes, model.to_modes
    if travels and not model.is_periodic:
        to_modes = carried_modes(task)
        from_modes = np.linalg.inv(to_modes)
    modes = orbit_by_orbit(_scaled_modes, model, constraints, from_modes, to_modes)
    modes *= signs[:, :, None]
    identities = np.tile(np.eye(6), (len(model), 1, 1))
    from_free_motion = np.concatenate([identities, -forced_response(task)], axis=2)
    terms = np.concatenate([modes @ from_free_motion, _srp_terms(task)], axis=1)
    if _has_one_push(task):
        base = _cancelling_burn(task, signs[:, 0], form.computed_burn)
    else:
        base = _lqr_burn(task, from_free_motion, terms[:, 0])
    terms[:, 0] = base.size
    edges, age_features = _dead_zones(task)
    node_features = functools.partial(_node_features, form.any_orbit, not travels)
    of_orbit = np.empty((len(model), 0))
    if form.any_orbit:
        of_orbit = orbit_by_orbit(orbit_features, model, modes, base.pushes)
    arrays = {
        "terms": terms,
        "curvature": base.curvature,
        "base": base.matrices,
        "pushes": base.pushes,
        "influence": orbit_by_orbit(_mode_influence, model, modes),
        "constraints": constraints,
        "node_features": orbit_by_orbit(node_features, model),
        "orbit_features": of_orbit,
        "age_features": age_features,
        "edges": edges,
        "state_matrices": model.state_matrices,
        "control_matrices": model.control_matrices * unit,
        "prices_m_s": model.delta_v_prices_m_s * unit,
        "scale_matrices": modes / 2 if is_scaled else np.empty((0, 6, 6)),
    }
    return GainTables(
        **{name: np.array(array, float, order="C") for name, array in arrays.items()},
        weakest=task.scaled.weakest_control / unit,
        strongest=task.scaled.strongest_control / unit,
        unit=unit,
        exact=form.computed_burn and not is_scaled and _can_burn_exactly(task),
        return_steps=config.return_steps,
    )
