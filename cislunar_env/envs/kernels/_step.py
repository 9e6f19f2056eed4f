"""The compiled step: actuator, physics, accounting, reward and observation."""

import math
from typing import Any

from cislunar_env._arrays import Array
from cislunar_env._compiled import inlined, kernel, subkernel
from cislunar_env.dynamics.arcs import Arcs, PackedWorkspace, Workspace, integrate_arcs, unpacked
from cislunar_env.dynamics.two_models import IS_TRUE
from cislunar_env.envs.kernels._actuator import delivered_thrust, requested_thrust
from cislunar_env.envs.kernels._aids import aided_reward
from cislunar_env.envs.kernels._faults import (
    CUT_OFF,
    biased,
    draw_outage,
    keep_schedule,
    plan_leg,
    skips_burn,
    unload,
)
from cislunar_env.envs.kernels._observation import deviation_norm, observe, position_error
from cislunar_env.envs.navigation.fixes import (
    arcs_each,
    navigate,
    queue_navigation,
    track_from_here,
)
from cislunar_env.envs.records import IMPACT, LEFT_CORRIDOR, MISSED_PERILUNE, STRAYED, TIME_LIMIT
from cislunar_env.envs.reference.node_arcs import load_arc, turn_end

CHUNK = 64  # episodes stepped together, so that their memory stays in the processor's cache
BAD_ACTION = -1


@inlined
def _srp(node: Any, episode: Any, turn: float) -> tuple[float, float]:
    """The model's s at the true pressure."""
    pressure = episode.solar_pressure - node.pressure
    if pressure:
        angle = episode.sun_angle + turn
        return -pressure * math.cos(angle), -pressure * math.sin(angle)
    return 0.0, 0.0


@inlined
def _queue_true_arc(
    faults: Any, grid: Array, frames: Any, episode: Any, arcs: Arcs, arc: int
) -> None:
    """From the true state, under the control delivered, as far as the step's first event."""
    node, u = grid[episode.node], episode.control
    srp = _srp(node, episode, 0.0)
    load_arc(arcs, arc, grid, frames, episode.node, episode.state, (u[0], u[1], u[2]), srp)
    if frames is not None:
        arcs.closest[arc, 0], arcs.closest[arc, 1] = episode.closest, episode.closest_time
        arcs.srp[arc, IS_TRUE] = 1.0
    if faults is not None:  # noqa: SIM102
        if faults[0].unload_m_s or faults[0].delay_s:
            plan_leg(faults[0], node, episode, arcs, arc, 0.0)


@inlined
def _actuate(
    rules: Any,
    faults: Any,
    grid: Array,
    frames: Any,
    episode: Any,
    action: Array,
    arcs: Arcs,
    arc: int,
) -> None:
    """Apply the dead-band, and queue the true arc and those of the navigation."""
    node = grid[episode.node]
    command = requested_thrust(rules, action) if episode.gate_open else (0.0, 0.0, 0.0)
    thrusting = command[0] != 0 or command[1] != 0 or command[2] != 0
    begins_burn = thrusting and (node.impulsive or not episode.thrusting)
    if faults is not None:  # noqa: SIM102
        if begins_burn and skips_burn(rules, faults[0], node, episode):
            command, thrusting, begins_burn = (0.0, 0.0, 0.0), False, False
    episode.burns += begins_burn
    episode.thrusting, control = thrusting, command
    if thrusting:
        control = delivered_thrust(rules, episode, command[0], command[1], command[2])
        if faults is not None:
            control = biased(episode, control[0], control[1], control[2])
    for axis in range(3):
        episode.control[axis] = control[axis]
    queue_navigation(rules, faults, grid, frames, episode, command, arcs, arc)
    _queue_true_arc(faults, grid, frames, episode, arcs, arc)


@subkernel
def _next_legs(
    faults: Any, grid: Array, frames: Any, episodes: Array, arcs: Arcs, stride: int
) -> bool:
    """Queue what is left of each arc that ended at an event. False if none did."""
    arc, more = 0, False
    for i in range(len(episodes)):
        episode, node = episodes[i], grid[episodes[i].node]
        if episode.over:
            continue
        for each in range(arc, arc + stride):
            arcs.duration[each, 0] = math.nan
        done = episode.leg_end
        if done < 1:
            for k in range(6):
                arcs.start[arc, k] = arcs.end[arc, k]
            if episode.unload_draw == CUT_OFF:
                track_from_here(node, episode, arcs, arc)
            else:
                unload(faults, node, episode, arcs, arc)
            plan_leg(faults, node, episode, arcs, arc, done)
            if frames is None:
                turned = _srp(node, episode, done * node.sun_turn)
                arcs.srp[arc, 0], arcs.srp[arc, 1] = turned
            more = True
        arc += stride
    return more


@inlined
def _integrate(
    faults: Any,
    grid: Array,
    frames: Any,
    episodes: Array,
    workspace: Workspace,
    count: int,
    each: int,
) -> None:
    """Fly the first `count` queued arcs, of which `each` episode has so many, to the step's end."""
    integrate_arcs(workspace, count)
    if faults is not None:
        has_events = faults[0].unload_m_s > 0 or faults[0].delay_s > 0
        while has_events and _next_legs(faults[0], grid, frames, episodes, workspace.arcs, each):
            integrate_arcs(workspace, count)


@kernel
def fly_true_states(
    faults: Any, grid: Array, frames: Any, episodes: Array, packed: PackedWorkspace
) -> None:
    """Move each true state over its step, under the record's own `control`. None may be over."""
    workspace = unpacked(packed)
    arcs = workspace.arcs
    for first in range(0, len(episodes), CHUNK):
        chunk = episodes[first : first + CHUNK]
        for i in range(len(chunk)):
            _queue_true_arc(faults, grid, frames, chunk[i], arcs, i)
        _integrate(faults, grid, frames, chunk, workspace, len(chunk), 1)
        for i in range(len(chunk)):
            turn_end(arcs, i, frames, grid[chunk[i].node].next)
            for k in range(6):
                chunk[i].state[k] = arcs.end[i, k]


@inlined
def _account(node: Any, episode: Any) -> float:
    """Add the step to the clocks and to the paper's metrics, and return its delta-v in m/s."""
    control = episode.control
    size = math.sqrt(control[0] ** 2 + control[1] ** 2 + control[2] ** 2)
    episode.delta_v_m_s += size * node.delta_v_m_s
    episode.max_thrust_m_s2 = max(episode.max_thrust_m_s2, size * node.peak_thrust_m_s2)
    episode.active_s += node.duration_s * episode.thrusting
    episode.elapsed_s += node.duration_s
    episode.time += node.duration
    episode.sun_angle += node.sun_turn
    episode.step += 1
    episode.node = node.next
    return size * node.delta_v_m_s


@inlined
def _move(
    rules: Any, faults: Any, grid: Array, frames: Any, episode: Any, arcs: Arcs, arc: int
) -> bool:
    """Take the arcs' ends. False if the spacecraft fell into a primary's centre, and has none."""
    if not math.isfinite(arcs.end[arc, 0]):
        return False
    for each in range(arc, arc + arcs_each(rules, faults)):
        turn_end(arcs, each, frames, episode.node)
    for k in range(6):
        episode.state[k] = arcs.end[arc, k]
    navigate(rules, faults, grid, episode, arcs, arc)
    return True


@subkernel
def _check_perilune(rules: Any, node: Any, frame: Any, episode: Any, arcs: Arcs, arc: int) -> None:
    """Hold the closest approach against the reference's, once the next one is nearer in time."""
    episode.closest, episode.closest_time = arcs.closest[arc, 0], arcs.closest[arc, 1]
    if frame.checks_perilune:
        late = abs(episode.closest_time - frame.perilune_time) / rules.perilune_time
        high = abs(math.sqrt(abs(episode.closest)) - frame.perilune_radius) / rules.perilune_radius
        if node.duration_s - node.perilune_s < episode.elapsed_s - node.duration_s / 4:
            episode.perilune_share = max(episode.perilune_share, late, high)
        episode.closest = math.inf


@inlined
def _broken_bound(rules: Any, node: Any, episode: Any, distance: float) -> int:
    """Note the deviation, and hold it against the bounds that apply at this step."""
    episode.max_deviation = max(episode.max_deviation, distance)
    if episode.step < rules.return_steps or episode.elapsed_s < episode.return_end_s:
        episode.perilune_share = 0.0
        return STRAYED if position_error(node, episode.state) > rules.stray else TIME_LIMIT
    share = max(distance / rules.corridor, episode.perilune_share)
    episode.corridor_share = max(episode.corridor_share, share)
    if distance > rules.corridor:
        return LEFT_CORRIDOR
    return MISSED_PERILUNE if episode.perilune_share > 1 else TIME_LIMIT


@inlined
def _conclude(
    rules: Any,
    faults: Any,
    grid: Array,
    frames: Any,
    episode: Any,
    arcs: Arcs,
    arc: int,
    out: Array,
) -> float:
    """Finish one episode's step, and return its reward."""
    k, node = episode.node, grid[episode.node]
    reward = 0.0 - _account(node, episode)
    arrived = _move(rules, faults, grid, frames, episode, arcs, arc)
    impact = arcs.closest[arc, 0] * node.primary_distance**2 < rules.impact_radius**2
    if frames is not None:
        _check_perilune(rules, node, frames[k], episode, arcs, arc)
    if faults is not None:
        draw_outage(faults[0], node, episode)
        keep_schedule(faults[0], episode)
    node = grid[episode.node]
    distance = deviation_norm(rules, node, episode.state)
    episode.distance_integral += grid[k].duration_s * position_error(node, episode.state)
    broken = _broken_bound(rules, node, episode, distance)
    episode.ending = IMPACT if impact or not arrived else broken
    episode.failed = episode.ending != TIME_LIMIT
    episode.over = episode.failed or episode.step >= episode.last_step
    if rules.shaping or rules.relative_above_m_s or rules.soft_corridor_m_s or rules.shut_gate_m_s:
        reward = aided_reward(rules, node, episode, distance, reward)
    if episode.failed:
        reward -= rules.failure_penalty_m_s
    observe(rules, node, episode, out)
    return reward


@kernel
def step(
    all_rules: Array,
    faults: Any,
    grid: Array,
    frames: Any,
    episodes: Array,
    packed: PackedWorkspace,
    actions: Array,
    observations: Array,
    rewards: Array,
    terminated: Array,
    truncated: Array,
) -> int:
    """Step every episode that is not over. Returns how many ended, or BAD_ACTION untouched."""
    for value in actions.flat:
        if not math.isfinite(value):
            return BAD_ACTION
    rules, workspace = all_rules[0], unpacked(packed)
    arcs, ended = workspace.arcs, 0
    stride = arcs_each(rules, faults)
    for first in range(0, len(episodes), CHUNK):
        last, arc = min(first + CHUNK, len(episodes)), 0
        for i in range(first, last):
            if not episodes[i].over:
                _actuate(rules, faults, grid, frames, episodes[i], actions[i], arcs, arc)
                arc += stride
        _integrate(faults, grid, frames, episodes[first:last], workspace, arc, stride)
        arc = 0
        for i in range(first, last):
            episode = episodes[i]
            rewards[i], terminated[i], truncated[i] = 0.0, False, False
            if not episode.over:
                rewards[i] = _conclude(
                    rules, faults, grid, frames, episode, arcs, arc, observations[i]
                )
                terminated[i], truncated[i] = episode.failed, episode.over and not episode.failed
                ended += episode.over
                arc += stride
    return ended


@kernel
def silence_finished(episodes: Array, actions: Array, usable: Array) -> None:
    """Copy the actions in double precision. Whatever is asked for a finished episode is dropped."""
    for i in range(len(episodes)):
        for axis in range(3):
            usable[i, axis] = 0.0 if episodes[i].over else actions[i, axis]


@kernel
def mark_finished(episodes: Array, over: Array) -> None:
    for i in range(len(episodes)):
        over[i] = episodes[i].over
