"""An episode's navigation, compiled: the schedule, the draw, the loss and the delay of its fixes.

A fix is due every `fix_interval` steps. Between fixes, the estimate flies on under the commanded
thrust. Under a delay, the tracking data end at a cut-off before the fix is due, and the `tracked`
state flies on from there in the same way.
"""

import math
from typing import Any

from cislunar_env._arrays import Array
from cislunar_env._compiled import inlined, subkernel
from cislunar_env.dynamics.arcs import Arcs
from cislunar_env.envs import _random as random
from cislunar_env.envs._random import normal, uniform
from cislunar_env.envs.records import FIX_LOSS, FIX_POSITION, FIX_VELOCITY
from cislunar_env.envs.reference.node_arcs import Vector, load_arc

# An episode's arcs, after its true one: that of its estimate and, under a delay, that of its next
# fix.
_ESTIMATED, _TRACKED, MOST_ARCS_EACH = 1, 2, 3
_ON_A_NODE_S = 1e-5  # a cut-off this near to a step's start lies on it
_LAST_CUT_OFF = 1 - 1e-12  # of a step, so that the least delay still has a leg of its own


@inlined
def arcs_each(rules: Any, faults: Any) -> int:
    """How many arcs each episode flies in a step, its true one included."""
    if faults is not None:  # noqa: SIM102
        if faults[0].delay_s:
            return _TRACKED + 1
    return _ESTIMATED + 1 if rules.fix_interval else 1


@inlined
def fix_age(rules: Any, episode: Any) -> float:
    """The time since the last fix that came, in intervals between fixes."""
    interval = max(rules.fix_interval, 1)
    return episode.step % interval / interval + episode.lost_fixes


@subkernel
def _take_fix(rules: Any, node: Any, episode: Any, state: Array) -> None:
    """A navigation fix: this state plus noise."""
    for i in range(6):
        episode.estimate[i] = state[i]
    for j in range(6 if rules.fix_interval else 0):
        noise = normal(episode.seed, random.NAVIGATION, 6 * episode.step + j)
        noise *= episode.sizes[FIX_POSITION if j < 3 else FIX_VELOCITY]
        if rules.correlated_fixes:
            for i in range(6):
                episode.estimate[i] += node.fix_spread[i, j] * noise
        else:
            sigma = rules.navigation_position if j < 3 else rules.navigation_velocity
            episode.estimate[j] += sigma * noise


@subkernel
def begin_navigation(rules: Any, node: Any, episode: Any) -> None:
    """An episode starts with a fresh fix, which is never lost or late."""
    episode.lost_fixes = 0
    episode.cut_off = math.inf
    for i in range(6):
        episode.tracked[i] = episode.state[i]
    _take_fix(rules, node, episode, episode.state)


@subkernel
def _fix_is_lost(faults: Any, episode: Any) -> bool:
    chance = faults.navigation_loss * episode.sizes[FIX_LOSS]
    return uniform(episode.seed, random.LOST_FIX, episode.step) < chance


@subkernel
def _note_cut_off(rules: Any, faults: Any, grid: Array, episode: Any) -> None:
    """Under a delay: when the next fix's data end, in steps from the start of this one.

    Below 1, they end in this step. A larger count only says how long there is no need to look
    again, and an infinite one that the time is unknown.
    """
    if 2 <= episode.cut_off < math.inf:
        episode.cut_off -= 1
        return
    steps_left = rules.fix_interval - episode.step % rules.fix_interval
    node, until_fix_s = episode.node, 0.0
    for _ in range(steps_left):
        until_fix_s += grid[node].duration_s
        node = grid[node].next
    node, until_cut_off_s = episode.node, until_fix_s - faults.delay_s
    if until_cut_off_s < -_ON_A_NODE_S:  # they have ended already
        episode.cut_off = steps_left
    elif until_cut_off_s < grid[node].duration_s - _ON_A_NODE_S or steps_left == 1:
        episode.cut_off = min(max(until_cut_off_s / grid[node].duration_s, 0.0), _LAST_CUT_OFF)
    else:
        clear_steps = 0
        while until_cut_off_s > grid[node].duration_s and clear_steps < steps_left:
            until_cut_off_s -= grid[node].duration_s
            node, clear_steps = grid[node].next, clear_steps + 1
        episode.cut_off = max(clear_steps - 1, 1)


@inlined
def queue_navigation(
    rules: Any,
    faults: Any,
    grid: Array,
    frames: Any,
    episode: Any,
    command: Vector,
    arcs: Arcs,
    arc: int,
) -> None:
    """Queue the arcs that follow the true `arc`. They know the command, and no solar pressure."""
    k = episode.node
    if faults is not None:  # noqa: SIM102
        if faults[0].delay_s:
            _note_cut_off(rules, faults[0], grid, episode)
            load_arc(arcs, arc + _TRACKED, grid, frames, k, episode.tracked, command, (0.0, 0.0))
    if rules.fix_interval:
        load_arc(arcs, arc + _ESTIMATED, grid, frames, k, episode.estimate, command, (0.0, 0.0))


@subkernel
def track_from_here(node: Any, episode: Any, arcs: Arcs, arc: int) -> None:
    """The tracking data end: the next fix starts from the true state, for the rest of the step."""
    tracked = arc + _TRACKED
    for k in range(6):
        arcs.start[tracked, k] = arcs.end[arc, k]
    arcs.time[tracked, 0] = node.time + episode.cut_off * node.duration
    arcs.duration[tracked, 0] = (1 - episode.cut_off) * node.duration
    episode.cut_off = math.inf


@inlined
def navigate(rules: Any, faults: Any, grid: Array, episode: Any, arcs: Arcs, arc: int) -> None:
    """Take the ends of the arcs that follow the true `arc`, and then a fix if one comes."""
    estimated = arc + _ESTIMATED if rules.fix_interval else arc
    is_delayed = arcs_each(rules, faults) > _TRACKED
    tracked = arc + _TRACKED if is_delayed else arc
    for k in range(6):
        episode.estimate[k] = arcs.end[estimated, k]
    for k in range(6 if is_delayed else 0):
        episode.tracked[k] = arcs.end[tracked, k]
    if rules.fix_interval and episode.step % rules.fix_interval == 0:
        if faults is not None:
            lost = _fix_is_lost(faults[0], episode)
            episode.lost_fixes = lost * (episode.lost_fixes + 1)
        if not episode.lost_fixes:
            _take_fix(rules, grid[episode.node], episode, arcs.end[tracked])
