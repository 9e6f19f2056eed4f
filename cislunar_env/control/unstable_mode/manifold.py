"""The states that never run away."""

import functools

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.envs import Model
from cislunar_env.envs.reference.model import orbit_by_orbit

_NUDGE = 1e-6  # for differencing transition matrices
_FORGOTTEN = 20.0  # e-foldings after which the far future no longer counts
_MAX_LAPS = 200


def without_first_mode(model: Model) -> Array:
    """The projections that remove the first mode from a deviation."""
    return np.eye(6) - model.from_modes[:, :, :1] @ model.to_modes[:, :1]


def _second_order_kicks(model: Model) -> Array:
    """The second-order part of each step, as a change of the unstable mode at the step's start."""
    nodes = np.arange(len(model))[:, None, None]
    nudges = np.multiply.outer([_NUDGE, -_NUDGE], np.eye(6))
    ahead, behind = model.linearise(nodes, nudges).state_matrices.swapaxes(0, 1)
    at_end = np.einsum("ki,kij->kj", model.to_modes[:, 0], np.linalg.inv(model.state_matrices))
    return np.einsum("ki,kmin->kmn", at_end, ahead - behind) / (4 * _NUDGE)


def _curvature(model: Model) -> Array:
    kicks = _second_order_kicks(model)
    others = without_first_mode(model)
    log_growth = np.log(np.abs(model.growth)).sum()
    laps = int(min(np.ceil(_FORGOTTEN / log_growth), _MAX_LAPS)) if model.is_periodic else 1
    curvature, later = np.empty_like(kicks), np.zeros((6, 6))
    for _ in range(laps):
        for k in reversed(range(len(model))):
            a = model.state_matrices[k]
            from_later = a.T @ later @ a / model.growth[k]
            later = curvature[k] = others[k].T @ (kicks[k] + from_later) @ others[k]
    return curvature


@functools.lru_cache(maxsize=8)
def manifold_curvature(model: Model) -> Array:
    """H[k] such that the states which never run away have eta_1 + z' H[k] z = 0.

    With K[k] the second-order part of step k, and N[k] the projection off the unstable mode,

        H[k] = N[k]' (K[k] + A[k]' H[k+1] A[k] / growth[k]) N[k]
    """
    return orbit_by_orbit(_curvature, model)
