"""A Kalman filter that also estimates the sizes of the errors, by recursive maximum likelihood.

Its parameters t are the logarithms of three variances, each over that of the task's median size.
Beside the filter fly three probes, each with one of those a little larger. The differences between
a probe and the filter give the derivatives of each innovation v, and of the logarithm of its
variance S. Summed over the six components of a fix, the slope and the information of t are

    g = sum (d log S) (v^2 / S - 1) / 2 - (d v) v / S
    J = sum (d log S) (d log S)' / 2 + (d v) (d v)' / S

Each fix then makes one step of Fisher's scoring (Ljung and Soderstrom, Theory and Practice of
Recursive Identification, 1983). The information I fades towards that of the ranges, I0:

    I <- I0 + fading (I - I0) + J,        t <- t + inverse(I) g
"""

import dataclasses
import math
import sys
from typing import NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._c_data import CData
from cislunar_env._compiled import Call, inlined, kernel, local_array, subkernel
from cislunar_env.control._policy import Memory
from cislunar_env.control.estimation._covariance import (
    PADDED,
    WITH_THRUSTER,
    Plant,
    correct,
    predicting,
    transition,
)
from cislunar_env.control.estimation._estimator import Estimate
from cislunar_env.control.estimation._fix_model import FixModel
from cislunar_env.control.estimation._kalman import FilterState, KalmanFilter, Seen, filter_state
from cislunar_env.control.estimation._unloads import unload_noise
from cislunar_env.envs import Task
from cislunar_env.envs.controller_input import ControllerInput
from cislunar_env.envs.navigation.covariance import has_correlated_fixes

ADAPTED_SIZES = "navigation_position_km", "navigation_velocity_m_s", "momentum_unload_m_s"
POSITION, VELOCITY, UNLOAD, PROBES = range(len(ADAPTED_SIZES) + 1)
_FILTERS = PROBES + 1
NUDGE = 0.05  # of a probe's own parameter
FADING = 0.97  # at each fix, so that an estimate rests on some 30 fixes
LARGEST_MOVE = 1.0  # of a parameter at one fix
LARGEST_SCALE = 8.0  # of the error scale, or of its inverse
_BEYOND_RANGE = 2.0  # an estimate may leave its range by this factor
_LEAST_SHARE = 0.01  # of its top, for a range that starts from zero
_PINNED = 1e9  # the information on a size that has no range


class Prior(NamedTuple):
    """What the ranges say of each parameter."""

    first: Array
    lowest: Array
    highest: Array
    information: Array


class _SizeEstimates(NamedTuple):
    """What the filter carries beside its `FilterState`. The first index is the spacecraft's."""

    log_variances: Array  # t
    information: Array  # I
    error_scales: Array
    probe_offsets: Array  # each probe's mean, less the filter's
    probe_covariances: Array


def can_adapt(task: Task) -> bool:
    """A delay or a full covariance mixes the errors of position and velocity, so it cannot."""
    config = task.config
    has_range = any(key in config.size_ranges for key in ADAPTED_SIZES)
    return has_range and config.has_navigation_error and not has_correlated_fixes(config)


def _prior(task: Task) -> Prior:
    """It starts halfway to the top of each range, since too much trust in a fix does most harm."""
    first, lowest, highest = np.zeros((3, PROBES))
    prior = Prior(first, lowest, highest, np.full(PROBES, _PINNED))
    for i, key in enumerate(ADAPTED_SIZES):
        low, high = task.config.size_ranges.get(key, (1.0, 1.0))
        if low < high:
            ends = np.array([max(low, _LEAST_SHARE * high), high]) / getattr(task.config, key)
            prior.lowest[i], prior.highest[i] = 2 * np.log(
                ends * [1 / _BEYOND_RANGE, _BEYOND_RANGE]
            )
            prior.first[i] = np.log(ends[1])
            prior.information[i] = 12 / (2 * np.log(ends[1] / ends[0])) ** 2  # of a uniform one
    return prior


@inlined
def _factor(log_variances: Array, size: int, probe: int) -> float:
    """On the variance of one size, in one probe. The filter itself counts as probe `PROBES`."""
    return math.exp(log_variances[size] + NUDGE * (size == probe))


@inlined
def _fix_factors(log_variances: Array, probe: int) -> tuple[float, float]:
    return _factor(log_variances, POSITION, probe), _factor(log_variances, VELOCITY, probe)


@inlined
def _add_unloads(factor: float, noise: Array, covariance: Array) -> None:
    """The prediction has added those of the median size."""
    for i in range(6):
        for j in range(6):
            covariance[i, j] += (factor - 1) * noise[i, j]


@kernel
def _finish_predictions(
    plant: Plant, unloads: Array, state: FilterState, own: _SizeEstimates
) -> None:
    """Give each covariance its own unloads, and move the probes' offsets one step on."""
    size = 6 + len(plant.walk_variances)
    transposed, moved = local_array((WITH_THRUSTER, PADDED)), local_array((6,))
    for e in range(len(state.nodes)):
        k, logs = state.nodes[e], own.log_variances[e]
        a, b, by_srp = plant.state_matrices[k], plant.control_matrices[k], plant.srp_matrices[k]
        transition(a, b, by_srp, state.srp[e], state.commands[e], size, transposed)
        _add_unloads(_factor(logs, UNLOAD, PROBES), unloads[k], state.covariances[e])
        for probe in range(PROBES):
            _add_unloads(_factor(logs, UNLOAD, probe), unloads[k], own.probe_covariances[e, probe])
            offset = own.probe_offsets[e, probe]
            moved[:] = 0.0
            for j in range(size):
                for i in range(6):
                    moved[i] += transposed[j, i] * offset[j]
            for i in range(6):
                offset[i] = moved[i]


@subkernel
def _begin(prior: Prior, covariance: Array, own: _SizeEstimates, e: int) -> None:
    """The covariance holds that of a fix of the median size."""
    own.information[e] = 0.0
    own.probe_offsets[e] = 0.0
    for i in range(PROBES):
        own.log_variances[e, i], own.information[e, i, i] = prior.first[i], prior.information[i]
    own.error_scales[e] = 1.0
    for probe in range(_FILTERS):
        target = own.probe_covariances[e, probe] if probe < PROBES else covariance
        for i in range(len(covariance)):
            factor = _factor(prior.first, i // 3, probe) if i < 6 else 1.0
            for j in range(len(covariance)):
                target[i, j] = factor * covariance[i, j]


@inlined
def _error_scale(mode: Array, covariance: Array) -> float:
    variance = 0.0
    for i in range(6):
        for j in range(6):
            variance += mode[i] * covariance[i, j] * mode[j]
    return min(math.sqrt(max(variance, LARGEST_SCALE**-2)), LARGEST_SCALE)


@inlined
def _solve(matrix: Array, vector: Array) -> None:
    """By elimination, which spoils the matrix and leaves the solution in the vector."""
    for i in range(PROBES):
        for other in range(PROBES):
            share = matrix[other, i] / matrix[i, i] * (other != i)
            vector[other] -= share * vector[i]
            for j in range(PROBES):
                matrix[other, j] -= share * matrix[i, j]
    for i in range(PROBES):
        vector[i] /= matrix[i, i]


@subkernel
def _learn(prior: Prior, innovations: Array, log_variances: Array, information: Array) -> None:
    """One step of scoring, from the `innovations` of each probe and then of the filter."""
    slope, spare = local_array((PROBES,)), local_array((PROBES, PROBES))
    by_log, by_value = local_array((PROBES,)), local_array((PROBES,))  # d log S, and d v / root S
    for i in range(PROBES):
        slope[i] = 0.0
        for j in range(PROBES):
            information[i, j] *= FADING
        information[i, i] += (1 - FADING) * prior.information[i]
    for axis in range(6):
        value, spread = innovations[PROBES, axis, 0], innovations[PROBES, axis, 1]
        sigmas = value / spread
        for i in range(PROBES):
            by_log[i] = 2 * math.log(innovations[i, axis, 1] / spread) / NUDGE
            by_value[i] = (innovations[i, axis, 0] - value) / spread / NUDGE
            slope[i] += by_log[i] * (sigmas**2 - 1) / 2 - by_value[i] * sigmas
        for i in range(PROBES):
            for j in range(PROBES):
                information[i, j] += by_log[i] * by_log[j] / 2 + by_value[i] * by_value[j]
    for i in range(PROBES):
        for j in range(PROBES):
            spare[i, j] = information[i, j]
    _solve(spare, slope)
    for i in range(PROBES):
        moved = log_variances[i] + min(max(slope[i], -LARGEST_MOVE), LARGEST_MOVE)
        log_variances[i] = min(max(moved, prior.lowest[i]), prior.highest[i])


@subkernel
def _take_in_fix(
    fixes: FixModel, fix: Array, state: FilterState, own: _SizeEstimates, e: int, innovations: Array
) -> None:
    """In the filter and in each probe. Meanwhile the offsets hold the probes' whole means."""
    node, srp, mean, offsets = state.nodes[e], state.srp[e], state.means[e], own.probe_offsets[e]
    for probe in range(PROBES):
        for i in range(len(mean)):
            offsets[probe, i] += mean[i]
        factors = _fix_factors(own.log_variances[e], probe)
        covariance = own.probe_covariances[e, probe]
        correct(fixes, node, srp, fix, offsets[probe], covariance, factors, innovations[probe])
    factors = _fix_factors(own.log_variances[e], PROBES)
    correct(fixes, node, srp, fix, mean, state.covariances[e], factors, innovations[PROBES])
    for probe in range(PROBES):
        for i in range(len(mean)):
            offsets[probe, i] -= mean[i]


@kernel
def _take_in_fixes(
    fixes: FixModel,
    prior: Prior,
    modes: Array,
    state: FilterState,
    own: _SizeEstimates,
    seen: Seen,
    starts: Array,
) -> None:
    innovations = local_array((_FILTERS, 6, 2))
    for e in range(len(seen.nodes)):
        if starts[e]:
            _begin(prior, state.covariances[e], own, e)
        elif seen.fix_ages[e] == 0:
            own.error_scales[e] = _error_scale(modes[seen.nodes[e]], state.covariances[e])
            _take_in_fix(fixes, seen.fixes[e], state, own, e, innovations)
            _learn(prior, innovations, own.log_variances[e], own.information[e])


def _size_estimates(memory: Memory) -> _SizeEstimates:
    return _SizeEstimates(*(memory[key] for key in _SizeEstimates._fields))


class AdaptiveFilter(KalmanFilter):
    """For a task that `can_adapt`.

    Attributes:
        prior: From the task's ranges.
        unloads: At each node, what unloads of the median size add to the covariance.
        modes: At each node, the row from z to the first mode, in the standard deviations that the
            median errors leave it with before a fix.
    """

    method = "with an adaptive Kalman filter"

    def __init__(self, task: Task, thrust_scale_error: float = 0.0) -> None:
        super().__init__(task, thrust_scale_error)
        self.prior, self.unloads = _prior(task), unload_noise(task)
        rows = task.model.to_modes[:, 0]
        variances = np.einsum("ni,nij,nj->n", rows, self.settled_covariances(), rows)
        self.modes = rows / np.sqrt(variances)[:, None]

    def _empty_memory(self, count: int) -> Memory:
        own = _SizeEstimates(
            log_variances=np.zeros((count, PROBES)),
            information=np.zeros((count, PROBES, PROBES)),
            error_scales=np.ones(count),
            probe_offsets=np.zeros((count, PROBES, self._size)),
            probe_covariances=np.zeros((count, PROBES, self._size, self._size)),
        )
        return super()._empty_memory(count) | own._asdict()

    def _predicting(self, memory: Memory) -> list[Call]:
        state, own = filter_state(memory), _size_estimates(memory)
        step = self.plant, state.nodes, state.srp, state.commands
        return [
            *super()._predicting(memory),
            predicting(*step, own.probe_covariances),
            Call(_finish_predictions, (self.plant, self.unloads, state, own)),
        ]

    def _correcting(self, seen: Seen, memory: Memory, starts: Array) -> Call:
        tables = self.fixes, self.prior, self.modes
        arguments = *tables, filter_state(memory), _size_estimates(memory), seen, starts
        return Call(_take_in_fixes, arguments)

    def _reporting(self, inputs: ControllerInput, memory: Memory) -> tuple[Estimate, Call]:
        (estimate, call), own = super()._reporting(inputs, memory), _size_estimates(memory)
        estimate = dataclasses.replace(
            estimate, error_scale=own.error_scales, log_variances=own.log_variances
        )
        return estimate, call


def add_adaptation(data: CData, kalman: KalmanFilter) -> bool:
    """Whether the filter adapts. If so, the data get what the template adaptive.c needs."""
    if not isinstance(kalman, AdaptiveFilter):
        return False
    names = "POSITION VELOCITY UNLOAD PROBES NUDGE FADING LARGEST_MOVE LARGEST_SCALE"
    data.add_named(sys.modules[__name__], names)
    prior = kalman.prior
    data.table("first_log_variances", "t, at a start", prior.first, True)
    data.table("lowest_log_variances", "the least t", prior.lowest, True)
    data.table("highest_log_variances", "the greatest t", prior.highest, True)
    data.table("prior_information", "I0, which is diagonal", prior.information, True)
    data.table("unload_noise", "from momentum unloads of the median size", kalman.unloads)
    data.table("scaled_first_mode", "from z to it, in its usual uncertainty", kalman.modes)
    return True
