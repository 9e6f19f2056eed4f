"""A task's unstable mode as the problem that `_dynamic_programme.py` solves, and its dead zone."""

from dataclasses import dataclass

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.control.estimation._covariance import Plant, correct_covariances, predict
from cislunar_env.control.estimation._fix_model import fix_model
from cislunar_env.control.estimation._unloads import Noise, unload_noise
from cislunar_env.control.estimation._unloads import drawn_unload_noise as drawn_unload_noise
from cislunar_env.control.unstable_mode._dynamic_programme import ModeProblem as ModeProblem
from cislunar_env.control.unstable_mode._dynamic_programme import solve_mode as solve_mode
from cislunar_env.control.unstable_mode._least_cost import least_costs_m_s as least_costs_m_s
from cislunar_env.envs import Model, Task
from cislunar_env.envs.reference.model import orbit_by_orbit, rotations, unexplained_noise
from cislunar_env.envs.task import cached_by_task

_FORGOTTEN = 12.0  # e-foldings after which the far future no longer counts
_MAX_LAPS = 200
_LEAST_FIX_VARIANCE = 1e-24  # keeps a perfect fix from dividing by zero
_SETTLING_FIXES = 40  # for a filter's covariance, and for the dead zone before an end


def has_real_unstable_mode(model: Model) -> bool:
    """Whether the first mode grows, and keeps to itself: half of a complex pair does not."""
    if not model.unstable_count:
        return False
    stepped = model.to_modes[model.next_nodes[0], 0] @ model.state_matrices[0]
    own = model.growth[0] * model.to_modes[0, 0]
    return bool(np.linalg.norm(stepped - own) < 1e-5 * np.linalg.norm(own))


def _srp_share(model: Model) -> Array:
    forcing = np.einsum("ki,kij->kj", model.to_modes[model.next_nodes, 0], model.srp_matrices)
    turns = rotations(model.sun_turns)
    laps = int(min(np.ceil(_FORGOTTEN / np.log(np.abs(model.growth)).sum()), _MAX_LAPS))
    share = np.zeros((len(model), 2))
    for _ in range(laps):
        for k in reversed(range(len(model))):
            share[k] = (forcing[k] + share[model.next_nodes[k]] @ turns[k]) / model.growth[k]
    return share


def srp_share(model: Model) -> Array:
    """q[k] such that m = eta_1 + q[k] s: how much of the mode all SRP to come is worth.

    With f[k] the mode's forcing over step k and R[k] the Sun's turn,

        q[k] = (f[k] + q[k+1] R[k]) / growth[k]
    """
    return orbit_by_orbit(_srp_share, model)


@dataclass(frozen=True)
class ModeEpisodes:
    """The problem that each of several episodes poses, and the m that it starts with."""

    problem: ModeProblem
    first_mean: Array
    first_spread: Array
    smallest_burns_m_s: Array  # for each step, like the problem's prices


def _innovations(
    task: Task, nodes: Array, srp: Array, noise: Noise | None, lost: Array | None
) -> Array:
    """[episode, fix]: the standard deviation of m's change at each fix, and last at the end.

    They follow from the Kalman filter's covariance, which needs no rollout. This filter has the
    state (z, pressure over nominal), knows the size of the insertion error, and has no floors.
    Its fixes see even the unloads that come during their delay.
    """
    model, scaled = task.model, task.scaled
    count, steps = len(nodes), nodes.shape[1] - 1
    share, turns = srp_share(model), rotations(model.sun_turns)
    plant = Plant.of(model, np.zeros((len(model), 6, 6)), np.zeros(3), walks=[0.0])
    fixes = fix_model(task, _LEAST_FIX_VARIANCE).seeing_unloads()
    variances = [*np.square(scaled.insertion_errors), task.config.srp.solar_pressure_error**2]
    covariances = np.tile(np.diag(variances), (count, 1, 1))
    no_thrust = np.zeros((count, 3))
    srp = srp + model.reference_srp[nodes[:, 0]]

    def spread_of_mode(node: Array, covariances: Array) -> Array:
        mode = np.column_stack([model.to_modes[node, 0], (share[node] * srp).sum(axis=1)])
        return np.sqrt(np.abs(np.einsum("ki,kij,kj->k", mode, covariances, mode)))

    spreads = []
    for step in range(steps):
        node = nodes[:, step].copy()
        if step % scaled.fix_interval == 0:
            before = covariances.copy()
            correct_covariances(fixes, node, srp, covariances)
            if lost is not None:
                covariances[lost[:, step]] = before[lost[:, step]]
            spreads.append(spread_of_mode(node, before - covariances))
        predict(plant, node, srp, no_thrust, covariances)
        if noise is not None:
            covariances[:, :6, :6] += noise(step, node)
        srp = (turns[node] @ srp[:, :, None])[:, :, 0]
    spreads.append(spread_of_mode(nodes[:, -1], covariances))  # at the end, the truth counts
    return np.array(spreads).T


def mode_episodes(
    task: Task,
    first_nodes: Array,
    srp: Array,
    steps: int,
    noise: Noise | None = None,
    lost_fixes: Array | None = None,
    outages: Array | None = None,
) -> ModeEpisodes:
    """The problems of episodes of so many `steps` from `first_nodes`.

    `srp` is the model's s at the start, and `noise` what each step adds to z's covariance. For each
    episode and step, `lost_fixes` marks a fix that does not come, and `outages` a dead thruster.
    """
    model, interval = task.model, task.scaled.fix_interval
    nodes = model.ahead(first_nodes[:, None], np.arange(steps + 1))
    innovations = _innovations(task, nodes, srp, noise, lost_fixes)
    prices_m_s = model.cancel_prices_m_s[nodes[:, :-1]]
    if outages is not None:
        prices_m_s[outages] = np.inf

    def by_interval(values: Array, padding: float) -> Array:
        padded = np.pad(values, ((0, 0), (0, -steps % interval)), constant_values=padding)
        return padded.reshape(len(nodes), -1, interval)

    problem = ModeProblem(
        growth=by_interval(np.abs(model.growth[nodes[:, :-1]]), 1.0),
        prices_m_s=by_interval(prices_m_s, np.inf),
        innovations=innovations[:, 1:],
        last_price_m_s=_best_prices_m_s(model, nodes[:, -1]),
    )
    first_mean = (srp_share(model)[first_nodes] * srp).sum(axis=1)
    smallest_m_s = task.scaled.weakest_control * model.delta_v_prices_m_s[nodes[:, :-1]]
    return ModeEpisodes(problem, first_mean, innovations[:, 0], by_interval(smallest_m_s, np.inf))


def _best_prices_m_s(model: Model, nodes: Array) -> Array:
    """For cancelling a unit of the mode at these nodes, at the best time within a revolution."""
    ahead = model.ahead(nodes[:, None], np.arange(model.steps_per_revolution))
    growth = np.abs(model.growth[ahead])
    return (model.cancel_prices_m_s[ahead] * np.cumprod(growth, axis=1) / growth).min(axis=1)


@dataclass(frozen=True)
class DeadZone:
    """How much of the unstable mode is better left for later. `dead_zone` computes it.

    Each table is indexed by the age of the navigation fix in steps, and then by the node. After a
    lost fix, the age counts from when that fix was due.

    Attributes:
        edge: The nondimensional size of the mode below which it is better to wait.
        burn_now: Whether this is the step at which to burn down to the edge.
    """

    edge: Array  # the edge at the next burn, shrunk back to now
    burn_now: Array


def dead_zone(task: Task) -> DeadZone:
    """Compute how much of the unstable mode a least-fuel policy leaves until the next fix.

    It assumes a settled Kalman filter, and an end that is far away.

    Args:
        task: The task to fly. If its orbit has no real unstable mode, the dead zone is zero.

    Example:
        >>> dead_zone(load_task("halo-ops")).edge.shape  # ages of a fix, and nodes
        (9, 64)
    """
    zone = _dead_zone(task)
    return DeadZone(zone.edge.copy(), zone.burn_now.copy())


@cached_by_task
def _dead_zone(task: Task) -> DeadZone:
    model, interval = task.model, task.scaled.fix_interval
    shape = interval, len(model)
    zone = DeadZone(np.zeros(shape), np.ones(shape, bool))
    if not has_real_unstable_mode(model):
        return zone

    # One episode from each node of an orbit's first interval: they meet every node at every age.
    first_nodes = model.ahead(
        [[orbit.start] for orbit in model.orbits], np.arange(interval)
    ).ravel()
    settling = _SETTLING_FIXES * interval
    steps = 2 * settling + max(map(len, model.each_orbit))
    angles = np.nan_to_num(model.sun_angles[first_nodes])
    srp = -task.scaled.solar_pressure * np.column_stack([np.cos(angles), np.sin(angles)])
    srp -= model.reference_srp[first_nodes]
    noise = unload_noise(task) + unexplained_noise(model)
    problem = mode_episodes(task, first_nodes, srp, steps, lambda _, node: noise[node]).problem

    edges = solve_mode(problem).edges.reshape(len(first_nodes), -1)
    growth = problem.growth.reshape(edges.shape)
    burn_now = np.isfinite(edges)
    later_edges = np.zeros(len(first_nodes))
    for step in reversed(range(steps)):
        shrunk_back = later_edges / growth[:, step]
        later_edges = edges[:, step] = np.where(burn_now[:, step], edges[:, step], shrunk_back)
    for step in range(steps - settling):  # later steps overwrite those of the unsettled filter
        place = step % interval, model.ahead(first_nodes, step)
        zone.edge[place] = edges[:, step]
        zone.burn_now[place] = burn_now[:, step]
    return zone
