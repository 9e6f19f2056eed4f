"""The states that never run away, to second order."""

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.envs import Model

_NUDGE = 1e-6  # for differencing transition matrices
_FORGOTTEN = 20.0  # e-foldings after which the far future no longer counts
_MAX_LAPS = 200


def _second_order_kicks(model: Model) -> Array:
    """The second-order part of each step, as a change of the unstable mode at the step's start."""
    rows = np.arange(len(model))[:, None, None]
    nudges = np.multiply.outer([_NUDGE, -_NUDGE], np.eye(6))
    ahead, behind = model.linearise(rows, nudges).state_matrices.swapaxes(0, 1)
    at_end = np.einsum("ki,kij->kj", model.to_modes[:, 0], np.linalg.inv(model.state_matrices))
    return np.einsum("ki,kmin->kmn", at_end, ahead - behind) / (4 * _NUDGE)


def manifold_curvature(model: Model) -> Array:
    """H[k] such that the states which never run away have eta_1 + z' H[k] z = 0."""
    kicks, matrices = _second_order_kicks(model), model.state_matrices
    other_modes = np.eye(6) - model.from_modes[:, :, :1] @ model.to_modes[:, :1]
    log_growth = np.log(np.abs(model.growth)).sum()
    laps = min(np.ceil(_FORGOTTEN / log_growth), _MAX_LAPS) if model.is_ring else 1
    curvature, later = np.empty_like(kicks), np.zeros((6, 6))
    for k in list(reversed(range(len(model)))) * int(laps):
        carried = matrices[k].T @ later @ matrices[k] / model.growth[k]
        later = curvature[k] = other_modes[k].T @ (kicks[k] + carried) @ other_modes[k]
    return curvature
