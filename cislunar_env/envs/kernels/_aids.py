"""The training aids' part of the reward."""

import math
from typing import Any

from cislunar_env._arrays import Array
from cislunar_env._compiled import inlined
from cislunar_env.envs.kernels._observation import mode

_FIRST_NEUTRAL_MODE = 2  # after the unstable and the stable one
_HARMLESS_SHARE = 0.5  # of the corridor: neutral modes well below this are all but free


@inlined
def owed_m_s(rules: Any, node: Any, state: Array) -> float:
    """What shaping measures: the delta-v that would cancel the unstable mode.

    A recovery must also remove the modes that neither grow nor shrink, so it adds their price.
    """
    owed = node.cancel_m_s * abs(mode(node, state, 0))
    if rules.return_steps:
        square = (_HARMLESS_SHARE * rules.corridor * node.impulse_m_s) ** 2
        for i in range(_FIRST_NEUTRAL_MODE, 6):
            square += (rules.mode_prices_m_s[i] * mode(node, state, i)) ** 2
        owed += math.sqrt(square)
    return owed


@inlined
def aided_reward(rules: Any, node: Any, episode: Any, distance: float, reward: float) -> float:
    """The step's reward with credit for lowering what is owed, a soft corridor, and a charge for
    lingering where the thruster cannot restart."""
    before = episode.cancel_m_s
    episode.cancel_m_s = owed_m_s(rules, node, episode.state)
    start = rules.soft_corridor_start
    depth = min(max(distance / rules.corridor - start, 0.0) / (1 - start), 1.0)
    charge = rules.soft_corridor_m_s * depth**2
    if distance < rules.gate:
        charge += rules.shut_gate_m_s * min(1.0, 4 * (1 - distance / rules.gate))
    credit = rules.shaping * (before - episode.cancel_m_s)
    if rules.relative_above_m_s:  # so that the largest deviations do not drown the others
        weight = 1 / (1 + (before + episode.cancel_m_s) / (2 * rules.relative_above_m_s))
        return weight * (reward + credit) - charge
    return reward + (credit - charge)
