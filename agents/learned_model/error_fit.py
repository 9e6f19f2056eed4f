"""Fitting the errors to the jumps at navigation fixes. `jumps.py` has the equation and its symbols.

Two jumps in a row share the error of one fix, which tells that error from the others. So pairs of
jumps give the variances of what is drawn afresh. Whole episodes then give the Sun's push, and the
sizes of the errors that last.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import minimize
from scipy.sparse.linalg import splu

from cislunar_env._arrays import Array
from cislunar_env.agents.learned_model.briefing import CORRIDOR
from cislunar_env.agents.learned_model.experience import Experience
from cislunar_env.agents.learned_model.jumps import Jumps, fix_interval, measured_jumps
from cislunar_env.agents.learned_model.polynomial import PolynomialMotion

_MOST_JUMPS, _MOST_PAIRS, _FEWEST_PAIRS = 25_000, 2500, 8
_PREDICTABLE = 1e-4 * CORRIDOR  # smaller jumps are only the motion's own misfit
_FIRST_THRUST_ERROR = 0.03
_LOG_RANGE = 16  # a variance stays within so many e-foldings of its first guess
_ITERATIONS = 60
_LOWER = np.tril_indices(6)
_REAL_PUSH = 30.0  # the chi-squared, of six degrees of freedom, above which a push counts as real
_REAL_ERROR = 2.0  # the standard errors by which a lasting error must stand out


class ErrorSizes(NamedTuple):
    """Standard deviations. The first two are in thirds of the corridor, and the rest are shares."""

    fix_position: float = 0.0
    fix_velocity: float = 0.0
    thrust_size: float = 0.0
    thrust_direction: float = 0.0
    pressure: float = 0.0
    thrust_bias: float = 0.0


class ErrorFit(NamedTuple):
    """The errors of a task.

    Attributes:
        sizes: An `ErrorSizes`, as an array.
        sun_push: M, of shape (3, 2), in shares of the strongest thrust.
        process_noise: The covariance of w.
        fix_interval: The steps from one fix to the next, as an array of one number.
    """

    sizes: Array
    sun_push: Array
    process_noise: Array
    fix_interval: Array


class _Fresh(NamedTuple):
    """The errors that are drawn afresh."""

    variances: Array  # the first four of `ErrorSizes`, squared
    noise: Array  # the covariance of w

    def covariances(self, jumps: Jumps) -> tuple[Array, Array]:
        """Of each jump with itself, and with the one before."""
        position, velocity, size, direction = self.variances
        of_fix = np.diag(np.repeat([position, velocity], 3))
        own = of_fix + jumps.across @ of_fix @ jumps.across.mT
        own += size * jumps.along + direction * jumps.sideways
        if self.noise.any():
            own += (jumps.by_noise @ self.noise.ravel().astype(np.float32)).reshape(-1, 6, 6)
        return own, -(jumps.across @ of_fix) * jumps.follows[:, None, None]


class _PairLikelihood:
    """Of pairs of jumps in a row, as if the pairs were independent and Gaussian.

    Its parameters are the logarithms of the four variances, and then any triangle T. The covariance
    of w is (L T) (L T)', where L L' is that of the jumps, so that every parameter is of order one.
    """

    def __init__(self, jumps: Jumps, residuals: Array, interval: int) -> None:
        seconds = np.flatnonzero(jumps.follows)
        seconds = seconds[:: -(-len(seconds) // _MOST_PAIRS)]
        chosen = np.column_stack([seconds - 1, seconds]).ravel()
        paired, self._residuals = Jumps(*(part[chosen] for part in jumps)), residuals[chosen]
        self._by_noise = paired.by_noise.reshape(-1, 36).astype(float)
        each_alone = (_Fresh(unit, np.zeros(1)).covariances(paired) for unit in np.eye(4))
        self._by_variances = np.array([self._in_pairs(*blocks) for blocks in each_alone])
        spread = self._residuals.T @ self._residuals / len(chosen) / interval
        self._root = np.linalg.cholesky(spread + _PREDICTABLE**2 * np.eye(6))
        typical = np.median(np.abs(self._residuals), axis=0) + _PREDICTABLE
        self._first = 2 * np.log([typical[:3].min(), typical[3:].min(), *[_FIRST_THRUST_ERROR] * 2])

    @staticmethod
    def _in_pairs(own: Array, with_earlier: Array) -> Array:
        return np.block([[own[::2], with_earlier[1::2].mT], [with_earlier[1::2], own[1::2]]])

    def _noise_root(self, parameters: Array) -> Array:
        triangle = np.zeros((6, 6))
        if len(entries := parameters[4:]):
            triangle[_LOWER] = entries
        return self._root @ triangle

    def _cost(self, parameters: Array) -> tuple[float, Array]:
        """Minus twice the mean log-likelihood, and its gradient."""
        variances, root = np.exp(parameters[:4]), self._noise_root(parameters)
        noise = (self._by_noise @ (root @ root.T).ravel()).reshape(-1, 6, 6)
        covariances = np.tensordot(variances, self._by_variances, 1)
        covariances += self._in_pairs(noise, np.zeros_like(noise))
        inverses, residuals = np.linalg.inv(covariances), self._residuals.reshape(-1, 12, 1)
        scaled = inverses @ residuals
        cost = np.linalg.slogdet(covariances)[1].sum() + np.vdot(scaled, residuals)

        slopes = inverses - scaled * scaled.mT
        by_logs = variances * np.tensordot(self._by_variances, slopes, 3)
        own_slopes = np.stack([slopes[:, :6, :6], slopes[:, 6:, 6:]], axis=1)
        by_triangle = 2 * self._root.T @ (own_slopes.ravel() @ self._by_noise).reshape(6, 6) @ root
        gradient = np.append(by_logs, by_triangle[_LOWER])[: len(parameters)]
        return cost / len(inverses), gradient / len(inverses)

    def _optimum(self, triangle: Array) -> tuple[float, Array]:
        """Its Bayesian information criterion, and its parameters."""
        bounds = [(first - _LOG_RANGE, first + _LOG_RANGE) for first in self._first]
        found = minimize(
            self._cost,
            np.append(self._first, triangle),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds + [(None, None)] * len(triangle),
            options={"maxiter": _ITERATIONS, "ftol": 1e-6},
        )
        count = len(self._residuals) / 4  # of pairs that share no jump, at the least
        return count * found.fun + len(found.x) * np.log(count), found.x

    def best(self) -> _Fresh:
        """It has a w only if the data need one."""
        candidates = self._optimum(np.empty(0)), self._optimum(np.eye(6)[_LOWER] / 2)
        _, parameters = min(candidates, key=lambda candidate: candidate[0])
        root = self._noise_root(parameters)
        return _Fresh(np.exp(parameters[:4]), root @ root.T)


class _WholeEpisodes:
    """Generalised least squares, with the block-tridiagonal covariance of all the jumps."""

    def __init__(self, jumps: Jumps, fresh: _Fresh) -> None:
        own, with_earlier = fresh.covariances(jumps)
        rows, shape = np.arange(len(own) + 1), (jumps.sizes.size,) * 2
        below = sparse.bsr_array((with_earlier, np.maximum(rows[:-1] - 1, 0), rows), shape)
        whole = sparse.bsr_array((own, rows[:-1], rows), shape) + below + below.T
        self._jumps, self._factors = jumps, splu(whole.tocsc(), permc_spec="NATURAL")

    def sun_push(self) -> Array:
        """The six numbers of M, or zeros if they may be chance."""
        by_push = self._jumps.by_push.reshape(-1, 6)
        weighted = self._factors.solve(by_push)
        information = by_push.T @ weighted
        push = np.linalg.lstsq(information, weighted.T @ self._jumps.sizes.ravel())[0]
        return push * (push @ information @ push > _REAL_PUSH)

    def lasting_error(self, effects: Array, residuals: Array) -> float:
        """The standard deviation of a factor on these `effects` that each episode draws once.

        An episode's score a has the variance h + (deviation h)^2, where h is its information.
        """
        weighted = self._factors.solve(effects.ravel()).reshape(-1, 6)
        scores = np.bincount(self._jumps.episodes, (weighted * residuals).sum(axis=1))
        information = np.bincount(self._jumps.episodes, (weighted * effects).sum(axis=1))
        excess, squares = (scores**2 - information).sum(), np.square(information).sum()
        return (
            float(np.sqrt(excess / squares)) if excess > _REAL_ERROR * np.sqrt(2 * squares) else 0.0
        )


def fit_errors(steps: Experience, rows: Array, motion: PolynomialMotion) -> ErrorFit:
    """`rows` has the place of each step in the `motion`. With no Sun, a task shows no fixes."""
    interval = fix_interval(steps)
    none = ErrorFit(
        np.array(ErrorSizes()), np.zeros((3, 2)), np.zeros((6, 6)), np.array([interval])
    )
    jumps = measured_jumps(steps, rows, motion, _MOST_JUMPS) if steps.before.sun.any() else None
    if jumps is None or jumps.follows.sum() < _FEWEST_PAIRS:
        return none
    if (typical := np.median(np.abs(jumps.sizes))) < _PREDICTABLE:
        return none

    rough = _Fresh(np.array([typical**2, typical**2, 0, 0]), typical**2 / interval * np.eye(6))
    residuals = jumps.sizes - jumps.by_push @ _WholeEpisodes(jumps, rough).sun_push()
    fresh = _PairLikelihood(jumps, residuals, interval).best()
    episodes = _WholeEpisodes(jumps, fresh)
    push = episodes.sun_push()
    pushed = jumps.by_push @ push
    lasting = [episodes.lasting_error(own, jumps.sizes - pushed) for own in (pushed, jumps.by_bias)]
    sizes = np.append(np.sqrt(fresh.variances), lasting)
    return none._replace(sizes=sizes, sun_push=push.reshape(3, 2), process_noise=fresh.noise)
