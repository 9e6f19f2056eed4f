"""The compiled step: actuator, physics, accounting, reward and observation."""

import math
from typing import Any

from cislunar_env._arrays import Array
from cislunar_env._compiled import inlined, kernel
from cislunar_env.dynamics.propagation import Arcs, integrate
from cislunar_env.envs._actuator import delivered_thrust, requested_thrust
from cislunar_env.envs._observation import deviation_norm, mode, observe
from cislunar_env.envs._start import take_fix

CHUNK = 64  # episodes stepped together, so that their memory stays in the processor's cache
BAD_ACTION = -1


@inlined
def _load_arc(arcs: Arcs, i: int, row: Any, state: Array, control: Any, sunlight: Any) -> None:
    for k in range(6):
        arcs.start[i, k] = state[k]
    arcs.control[i, 0], arcs.control[i, 1], arcs.control[i, 2] = control
    arcs.sunlight[i, 0], arcs.sunlight[i, 1] = sunlight
    arcs.duration[i, 0], arcs.time[i, 0] = row.duration, row.time


@inlined
def _actuate(rules: Any, row: Any, episode: Any, action: Array, arcs: Arcs, arc: int) -> None:
    """Apply the dead-band, and queue the true arc and, if it differs, the estimated one."""
    command = requested_thrust(rules, action) if episode.gate_open else (0.0, 0.0, 0.0)
    episode.thrusting = command[0] != 0 or command[1] != 0 or command[2] != 0
    control = command
    if episode.thrusting:
        control = delivered_thrust(rules, episode, command[0], command[1], command[2])
    for axis in range(3):
        episode.control[axis] = control[axis]
    sunlight, pressure = (0.0, 0.0), episode.solar_pressure
    if pressure:
        sunlight = (
            -pressure * math.cos(episode.sun_angle),
            -pressure * math.sin(episode.sun_angle),
        )
    _load_arc(arcs, arc, row, episode.state, control, sunlight)
    if rules.fix_interval:
        _load_arc(arcs, arc + 1, row, episode.estimate, command, (0.0, 0.0))


@inlined
def _account(row: Any, episode: Any) -> float:
    """Add the step to the clocks and to the paper's metrics, and return its delta-v in m/s."""
    control = episode.control
    size = math.sqrt(control[0] ** 2 + control[1] ** 2 + control[2] ** 2)
    episode.delta_v_m_s += size * row.delta_v_m_s
    episode.max_thrust_m_s2 = max(episode.max_thrust_m_s2, size * row.peak_thrust_m_s2)
    episode.active_s += row.duration_s * episode.thrusting
    episode.elapsed_s += row.duration_s
    episode.time += row.duration
    episode.sun_angle += row.sun_turn
    episode.step += 1
    episode.row = row.next
    return size * row.delta_v_m_s


@inlined
def _move(rules: Any, episode: Any, arcs: Arcs, arc: int) -> bool:
    """Take the arcs' ends. False if the spacecraft fell into a primary's centre, and has none."""
    if not math.isfinite(arcs.end[arc, 0]):
        return False
    estimated = arc + 1 if rules.fix_interval else arc
    for k in range(6):
        episode.state[k], episode.estimate[k] = arcs.end[arc, k], arcs.end[estimated, k]
    if rules.fix_interval and episode.step % rules.fix_interval == 0:
        take_fix(rules, episode)
    return True


@inlined
def _training_aids(rules: Any, row: Any, episode: Any, distance: float) -> float:
    """Credit for lowering the cost of cancelling the unstable mode, a soft corridor, and a charge
    for lingering where the thruster cannot restart."""
    before = episode.cancel_m_s
    episode.cancel_m_s = row.cancel_m_s * abs(mode(row, episode.state, 0))
    start = rules.soft_corridor_start
    depth = min(max(distance / rules.corridor - start, 0.0) / (1 - start), 1.0)
    charge = rules.soft_corridor_m_s * depth**2
    if distance < rules.gate:
        charge += rules.shut_gate_m_s * min(1.0, 4 * (1 - distance / rules.gate))
    return rules.shaping * (before - episode.cancel_m_s) - charge


@inlined
def _conclude(rules: Any, table: Array, episode: Any, arcs: Arcs, arc: int, out: Array) -> float:
    """Finish one episode's step, and return its reward."""
    row = table[episode.row]
    reward = 0.0 - _account(row, episode)
    arrived = _move(rules, episode, arcs, arc)
    impact = arcs.closest_squared[arc, 0] * row.primary_distance**2 < rules.impact_radius**2
    row = table[episode.row]
    distance = deviation_norm(rules, row, episode.state)
    episode.max_deviation = max(episode.max_deviation, distance)
    episode.failed = impact or not arrived or distance > rules.corridor
    episode.over = episode.failed or episode.step >= episode.last_step
    if episode.failed:
        reward -= rules.failure_penalty_m_s
    if rules.shaping or rules.soft_corridor_m_s or rules.shut_gate_m_s:
        reward += _training_aids(rules, row, episode, distance)
    observe(rules, row, episode, out)
    return reward


@kernel
def step(
    all_rules: Array,
    table: Array,
    episodes: Array,
    workspace: Any,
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
    rules, block, arcs, ended = all_rules[0], workspace[0], Arcs(*workspace[1:]), 0
    arcs_each = 2 if rules.fix_interval else 1
    for first in range(0, len(episodes), CHUNK):
        last, arc = min(first + CHUNK, len(episodes)), 0
        for i in range(first, last):
            if not episodes[i].over:
                _actuate(rules, table[episodes[i].row], episodes[i], actions[i], arcs, arc)
                arc += arcs_each
        integrate(block, rules.solar_pressure != 0, arcs, arc)
        arc = 0
        for i in range(first, last):
            episode = episodes[i]
            rewards[i], terminated[i], truncated[i] = 0.0, False, False
            if not episode.over:
                rewards[i] = _conclude(rules, table, episode, arcs, arc, observations[i])
                terminated[i], truncated[i] = episode.failed, episode.over and not episode.failed
                ended += episode.over
                arc += arcs_each
    return ended
