"""What goes wrong in flight. When and how depends on the seed alone."""

import math
from typing import Any

from cislunar_env._compiled import subkernel
from cislunar_env.dynamics.arcs import Arcs
from cislunar_env.envs import _random as random
from cislunar_env.envs._random import normal, uniform
from cislunar_env.envs.records import MISALIGNMENT, OUTAGE_RATE, THRUST_BIAS, UNLOAD_SIZE
from cislunar_env.envs.reference.node_arcs import Vector, cross

CUT_OFF = -1  # in place of an unload's draw: the leg ends where the tracking data do
_EARLY_S = 1.0  # an outage that is scheduled for a step's start takes that step, however it rounds


@subkernel
def draw_thruster(faults: Any, episode: Any) -> None:
    """Its errors of size and alignment, which last the episode."""
    seed = episode.seed
    scale_error = faults.thrust_scale_error * episode.sizes[THRUST_BIAS]
    misalignment = faults.thrust_misalignment * episode.sizes[MISALIGNMENT]
    episode.thrust_bias = max(scale_error * normal(seed, random.THRUSTER, 3), -1.0)
    for axis in range(3):
        episode.misalignment[axis] = misalignment * normal(seed, random.THRUSTER, axis)


@subkernel
def biased(episode: Any, x: float, y: float, z: float) -> Vector:
    """Turned about the misalignment's axis by its small angle, and scaled."""
    dx, dy, dz = cross(episode.misalignment, x, y, z)
    square = x * x + y * y + z * z
    gain = (1 + episode.thrust_bias) / math.sqrt(
        1 + (dx * dx + dy * dy + dz * dz) / (square + 1e-300)
    )
    return gain * (x + dx), gain * (y + dy), gain * (z + dz)


@subkernel
def draw_outage(faults: Any, node: Any, episode: Any) -> None:
    """Whether one began in the step just flown, late enough to matter. None begins in another."""
    seed, draw, window_s = (
        episode.seed,
        3 * episode.step,
        min(node.duration_s, faults.longest_outage_s),
    )
    began_s = episode.elapsed_s - window_s * uniform(seed, random.OUTAGE, draw)
    working = episode.outage_end_s <= episode.elapsed_s - node.duration_s * (1 - 1e-9)
    # The rate counts working time, of which more outages leave less.
    factor, mean_s = (
        episode.sizes[OUTAGE_RATE],
        (faults.shortest_outage_s + faults.longest_outage_s) / 2,
    )
    rate_per_s = factor * faults.outages_per_s / (1 + (1 - factor) * faults.outages_per_s * mean_s)
    if working and uniform(seed, random.OUTAGE, draw + 1) < rate_per_s * window_s:
        spread_s = faults.longest_outage_s - faults.shortest_outage_s
        length_s = faults.shortest_outage_s + spread_s * uniform(seed, random.OUTAGE, draw + 2)
        episode.outage_end_s = began_s + length_s


@subkernel
def _lose_thruster(faults: Any, episode: Any, end_s: float) -> None:
    """Until this time. The corridor does not apply again before the time to return has passed."""
    episode.outage_end_s = max(episode.outage_end_s, end_s)
    episode.return_end_s = max(episode.return_end_s, end_s + faults.return_s)


@subkernel
def keep_schedule(faults: Any, episode: Any) -> None:
    """Note the task's scheduled outage, once that has begun."""
    by_date_s = (episode.time - faults.scheduled_time) * faults.time_unit_s
    since_s = max(episode.elapsed_s - faults.scheduled_after_s, by_date_s) + _EARLY_S
    if since_s >= 0:
        _lose_thruster(faults, episode, episode.elapsed_s - since_s + faults.scheduled_length_s)


@subkernel
def skips_burn(rules: Any, faults: Any, node: Any, episode: Any) -> bool:
    """Whether the burn that would now begin is the one to skip. Nothing then fires before a fix."""
    if episode.has_skipped or episode.burns + 1 != faults.skipped_burn:
        return False
    interval = max(rules.fix_interval, 1)
    steps_to_fix = interval - episode.step % interval
    _lose_thruster(faults, episode, episode.elapsed_s + (steps_to_fix - 0.5) * node.duration_s)
    episode.has_skipped = True
    return True


@subkernel
def plan_leg(faults: Any, node: Any, episode: Any, arcs: Arcs, arc: int, done: float) -> None:
    """End the true arc at the next event. `done` is the share of the step behind it.

    An event is the cut-off of the tracking data, or a momentum unload. There is one of those at
    a random time in each interval, and perhaps one more near each perilune.
    """
    seed, end, draw = episode.seed, 1.0, 2 * episode.unloads
    due = episode.unloads + uniform(seed, random.UNLOAD_TIME, draw)
    regular = max((due * faults.unload_interval_s - episode.elapsed_s) / node.duration_s, done)
    if not faults.unload_m_s:
        regular = math.inf
    if faults.delay_s and episode.cut_off < 1:
        end, draw = episode.cut_off, CUT_OFF
    if faults.unload_m_s and faults.unload_perilune_s:
        near = 2 * (episode.step + node.perilune_steps) + 1
        offset_s = faults.unload_perilune_s * (2 * uniform(seed, random.UNLOAD_TIME, near) - 1)
        share = (node.perilune_s + offset_s) / node.duration_s
        if done < share < min(regular, end):
            end, draw = share, near
    if regular < end:
        end, draw = regular, 2 * episode.unloads
        episode.unloads += 1
    episode.leg_end, episode.unload_draw = end, draw
    arcs.time[arc, 0] = node.time + done * node.duration
    arcs.duration[arc, 0] = (end - done) * node.duration


@subkernel
def unload(faults: Any, node: Any, episode: Any, arcs: Arcs, arc: int) -> None:
    """Kick the spacecraft where its leg ended. The kick is alike in all directions and frames."""
    for axis in range(3):
        kick = normal(episode.seed, random.UNLOAD, 3 * episode.unload_draw + axis)
        kick *= episode.sizes[UNLOAD_SIZE]
        arcs.start[arc, 3 + axis] += kick * faults.unload_m_s / node.impulse_m_s
