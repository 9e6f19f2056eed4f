"""The jumps that the observation makes at navigation fixes. They show a task's errors.

Between two fixes, the observation flies on with no error. At the second it jumps by

    j = v2 - F v1 + sum_k F_k (B_k ((1 + p) M s_k + b u_k + e_k) + w_k)

Here v is the error of a fix, F the transition from one fix to the next, and F_k that from the end
of step k. The Sun's direction s pushes as a thrust M s would. The errors p of that push and b of
the thrust last an episode, e is the fresh error of a thrust, and w is whatever else there is.
"""

from typing import NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.agents.learned_model.briefing import CORRIDOR
from cislunar_env.agents.learned_model.experience import Experience
from cislunar_env.agents.learned_model.polynomial import PolynomialMotion

_MOST_STEPS = 250_000  # the latest so many are used
_NEAR = 3 * CORRIDOR  # further out, the motion's own misfit would pass for an error
_CHUNK = 1000  # jumps at a time, to save memory


class Jumps(NamedTuple):
    """In the order in which they came, with an entry for each.

    Attributes:
        sizes: j.
        episodes: The number of its episode.
        follows: Whether its v1 is the v2 of the jump before.
        across: F.
        by_push: Its derivative by the six numbers of M.
        by_bias: Its derivative by b.
        along: Its covariance if e has a variance of |u|^2 along each thrust u.
        sideways: The same across each thrust.
        by_noise: The 36 x 36 matrix from the covariance of w to its own.
    """

    sizes: Array
    episodes: Array
    follows: Array
    across: Array
    by_push: Array
    by_bias: Array
    along: Array
    sideways: Array
    by_noise: Array


def fix_interval(steps: Experience) -> int:
    """The steps from one fix to the next."""
    ages = steps.after.fix_ages
    return round(1 / ages[ages > 0].min()) if ages.any() else 1


def _measured(
    steps: Experience, rows: Array, motion: PolynomialMotion, chosen: Array
) -> list[Array]:
    """`chosen` has the steps of each interval. Gives `sizes`, and the fields from `across` on."""
    flat, (count, interval) = chosen.ravel(), chosen.shape
    starts, controls = steps.before.deviations[flat], steps.controls[chosen]
    arcs = motion.coast(rows[flat], starts, np.ones(len(flat)), steps.controls[flat])
    sizes = (steps.after.deviations[flat] - arcs.state)[interval - 1 :: interval]
    matrices = arcs.matrix.reshape(count, interval, 6, 6)
    from_ends, across = np.empty_like(matrices), np.eye(6)
    for step in reversed(range(interval)):
        from_ends[:, step] = across
        across = across @ matrices[:, step]
    by_control = from_ends @ arcs.thrust_matrix.reshape(count, interval, 6, 3)
    by_push = np.einsum("nkia,nkb->niab", by_control, steps.before.sun[chosen]).reshape(-1, 6, 6)
    burned = (by_control @ controls[..., None])[..., 0]
    along = burned.mT @ burned
    any_way = np.square(controls).sum(axis=2)[..., None, None] * by_control @ by_control.mT
    entries = from_ends.reshape(count, interval, 36).astype(np.float32)
    by_noise = (entries.mT @ entries).reshape(-1, 6, 6, 6, 6).swapaxes(2, 3).reshape(-1, 36, 36)
    return [
        sizes,
        across,
        by_push,
        burned.sum(axis=1),
        along,
        any_way.sum(axis=1) - along,
        by_noise,
    ]


def measured_jumps(
    steps: Experience, rows: Array, motion: PolynomialMotion, most: int
) -> Jumps | None:
    """The latest, if there are any. `rows` has the place of each step in the `motion`."""
    interval, episodes = fix_interval(steps), steps.is_first.cumsum()
    firsts = np.arange(max(len(episodes) - _MOST_STEPS, 0), len(episodes) - interval + 1)
    lasts = firsts + interval - 1
    is_whole = (steps.before.fix_ages[firsts] == 0) & steps.ends_with_fix[lasts]
    is_near = np.linalg.norm(steps.before.deviations[firsts], axis=1) < _NEAR
    firsts = firsts[is_whole & is_near & (episodes[firsts] == episodes[lasts])][-most:]
    if not len(firsts):
        return None
    chunks = np.split(firsts[:, None] + np.arange(interval), range(_CHUNK, len(firsts), _CHUNK))
    parts = zip(*(_measured(steps, rows, motion, chunk) for chunk in chunks), strict=True)
    sizes, *others = map(np.concatenate, parts)
    follows = np.append(False, np.diff(firsts) == interval) & ~steps.is_first[firsts]
    return Jumps(sizes, episodes[firsts], follows, *others)
