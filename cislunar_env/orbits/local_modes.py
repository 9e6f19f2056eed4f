"""Modes along a path that never repeats, named and scaled after those of a periodic orbit."""

import numpy as np

from cislunar_env._arrays import Array


def _dominant_subspace(matrices: Array, first: Array) -> Array:
    """At every node, an orthonormal basis of the subspace that these matrices grow fastest."""
    bases = np.empty((len(matrices) + 1, *first.shape))
    bases[0] = first
    for k, matrix in enumerate(matrices):
        later = matrix @ bases[k]
        bases[k + 1] = (
            later / np.sqrt((later**2).sum()) if first.shape[1] == 1 else np.linalg.qr(later)[0]
        )
    return np.linalg.qr(bases)[0]


def local_modes(matrices: Array, templates: Array, unstable: int) -> Array:
    """At every node: columns for the unstable, then the stable, then the neutral directions.

    `matrices` lead from node to node. The unstable subspace is what grows out of the past, and the
    stable one what grows out of the future. Each column of `templates`, the periodic orbit's modes
    at the same phases, is projected onto its own subspace and keeps its length.
    """
    if not unstable:
        return templates
    inverses, duals, columns = np.linalg.inv(matrices), np.linalg.inv(templates).mT, []
    up, down, neutral = (
        slice(unstable),
        slice(unstable, 2 * unstable),
        templates[..., 2 * unstable :],
    )
    rising = _dominant_subspace(matrices, templates[0, :, up])
    rising_dual = _dominant_subspace(matrices[::-1].mT, duals[-1, :, up])[::-1]
    falling = _dominant_subspace(inverses[::-1], templates[-1, :, down])[::-1]
    falling_dual = _dominant_subspace(inverses.mT, duals[0, :, down])
    for basis, dual, own in ((rising, rising_dual, up), (falling, falling_dual, down)):
        columns.append(basis @ basis.mT @ templates[..., own])
        neutral = neutral - basis @ np.linalg.solve(dual.mT @ basis, dual.mT @ neutral)
    modes = np.concatenate([*columns, neutral], axis=-1)
    return modes * (np.linalg.norm(templates, axis=1) / np.linalg.norm(modes, axis=1))[:, None]
