"""Fitting the motion: the coefficients of each place's polynomial, by Bayesian least squares.

They are a sum of three parts, each fitted to what the earlier ones leave. The first two vary
smoothly with the place, so they pool the data of nearby places, and reach those that were never
visited. One is linear, and the other quadratic. The third is a table that corrects each place.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from cislunar_env._arrays import Array
from cislunar_env.agents.learned_model.briefing import CORRIDOR, PHASE_SIZE, Briefing
from cislunar_env.agents.learned_model.experience import Chart, Experience
from cislunar_env.agents.learned_model.polynomial import TERM_COUNTS, TERM_GROUPS, terms
from cislunar_env.agents.learned_model.regression import Sums, most_probable

_LINEAR, _QUADRATIC = TERM_COUNTS[:2]  # the second is quadratic in the deviation alone
_CENTRES = {_LINEAR: 24, _QUADRATIC: 12}
_CENTRES_AMONG_MANY = {_LINEAR: 450, _QUADRATIC: 60}  # for a family, or many dates
_MANY_PLACES = 500
_STEPS_A_COEFFICIENT = 8  # of a smooth part
_WIDTH = 2.0  # of a Gaussian, in distances between centres
_STEPS_A_TERM, _NOISY_STEPS_A_TERM = 8, 40  # at a place, for its table to have that term
_FIX_WEIGHT = 1e-6  # of a step that ends with a fix, if others show the motion with no noise


class SmoothPart(NamedTuple):
    """Coefficients that are a constant plus a sum of Gaussians of the place.

    Attributes:
        centres: The places on which the Gaussians lie.
        widths: Their width along each coordinate. It is infinite for one that plays no part.
        weights: Of shape (centres + 1, terms, 6).
    """

    centres: Array
    widths: Array
    weights: Array

    def features(self, places: Array, spans: Array) -> Array:
        """A longer step changes the deviation by more."""
        squares = cdist(places / self.widths, self.centres / self.widths, "sqeuclidean")
        return np.column_stack([np.ones(len(places)), np.exp(-squares / 2)]) * spans[:, None]

    def at(self, places: Array, spans: Array) -> Array:
        return np.tensordot(self.features(places, spans), self.weights, 1)


class PlaceTable(NamedTuple):
    """With an entry for each row of the chart.

    Attributes:
        corrections: Of shape (rows, terms, 6).
        reaches: The largest deviation in the data behind each.
    """

    corrections: Array
    reaches: Array


def _total(*parts: Array) -> Array:
    """The sum of coefficients for different counts of terms."""
    total = np.zeros((len(parts[0]), max(part.shape[1] for part in parts), 6))
    for part in parts:
        total[:, : part.shape[1]] += part
    return total


def _standing_still(count: int) -> Array:
    return np.tile(np.eye(6), (count, 1, 1))


class MotionFit(NamedTuple):
    linear: SmoothPart
    quadratic: SmoothPart
    table: PlaceTable

    def smooth_coefficients(self, places: Array, spans: Array) -> Array:
        """At any places, of shape (places, terms, 6)."""
        parts = self.linear.at(places, spans), self.quadratic.at(places, spans)
        return _total(_standing_still(len(places)), *parts)

    def coefficients(self, chart: Chart) -> Array:
        """At every row of the chart."""
        return _total(self.smooth_coefficients(chart.places, chart.spans), self.table.corrections)


def _gaussians(briefing: Briefing, places: Array, steps: int, count: int) -> SmoothPart:
    """For so many terms, with no weights yet. Each centre is as far as can be from the others."""
    most = (_CENTRES_AMONG_MANY if len(places) > _MANY_PLACES else _CENTRES)[count]
    most = min(most, steps // (_STEPS_A_COEFFICIENT * count))
    scales = np.ones(places.shape[1])
    if briefing.is_family:  # the reference's state says more than its phase
        scales[:PHASE_SIZE] = np.inf
    points, chosen, spacing = places / scales, [0], 1.0
    gaps = np.linalg.norm(points - points[0], axis=1)
    while len(chosen) < most and gaps.max() > 0:
        chosen.append(int(gaps.argmax()))
        spacing = gaps.max()
        gaps = np.minimum(gaps, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return SmoothPart(places[chosen], scales * spacing * _WIDTH, np.empty(0))


class _Data(NamedTuple):
    """The steps, as a regression takes them."""

    variables: Array
    ends: Array  # the deviation after each
    weights: Array
    by_row: list[Array]  # the steps from each row of the chart

    def sums(self, count: int, known: Array) -> Iterator[Sums]:
        """At each row, for `count` terms to explain what its `known` coefficients do not."""
        for own, coefficients in zip(self.by_row, known, strict=True):
            roots = np.sqrt(self.weights[own, None])
            inputs = terms(self.variables[own], max(count, len(coefficients))) * roots
            targets = self.ends[own] * roots - inputs[:, : len(coefficients)] @ coefficients
            yield Sums.of(inputs[:, :count], targets)


def _data(steps: Experience, rows: Array, pushes: Array | float) -> _Data:
    """A polynomial errs most far from the reference, so steps beyond the corridor count less."""
    weights = 1 / (1 + np.square(steps.starts / CORRIDOR).sum(axis=1)) ** 2
    if not steps.ends_with_fix.all():
        weights[steps.ends_with_fix] *= _FIX_WEIGHT
    by_row = np.split(rows.argsort(kind="stable"), np.bincount(rows).cumsum()[:-1])
    variables = np.hstack([steps.starts, steps.controls])
    return _Data(variables, steps.after.deviations - pushes, weights, by_row)


def _smooth_weights(data: _Data, features: Array, count: int, known: Array) -> Array:
    """The inputs are each feature times each term, so their sums follow from those at each row."""
    grams, crosses, squares, counts = map(np.array, zip(*data.sums(count, known), strict=True))
    width = features.shape[1]
    gram = np.empty((width, count, width, count))
    for i in range(count):
        for j in range(i + 1):
            gram[:, i, :, j] = gram[:, j, :, i] = (features.T * grams[:, i, j]) @ features
    cross = np.tensordot(features.T, crosses, 1).reshape(-1, 6)
    sums = Sums(gram.reshape(len(cross), -1), cross, squares.sum(), counts.sum())
    return most_probable(sums, np.tile(TERM_GROUPS[:count], width)).reshape(width, count, 6)


def _table(data: _Data, count: int, known: Array) -> PlaceTable:
    corrections = np.zeros((len(known), count, 6), np.float32)
    sizes = np.linalg.norm(data.variables[:, :6], axis=1)
    if not count:
        return PlaceTable(corrections, np.full(len(known), sizes.max(), np.float32))
    for row, sums in enumerate(data.sums(count, known)):
        if sums.rows > 2 * _LINEAR:
            corrections[row] = most_probable(sums, TERM_GROUPS[:count])
    return PlaceTable(corrections, np.array([sizes[own].max() for own in data.by_row], np.float32))


def fit_motion(
    briefing: Briefing, steps: Experience, chart: Chart, rows: Array, pushes: Array | float = 0.0
) -> MotionFit:
    """A family has no table, since that would not serve the orbits on which it is tested.

    Args:
        briefing: The task's rules.
        steps: The data.
        chart: Their places.
        rows: Each step's row in the chart.
        pushes: What solar radiation pressure added to each step's end.
    """
    data, known, parts = _data(steps, rows, pushes), _standing_still(len(chart.places)), []
    for count in (_LINEAR, _QUADRATIC):
        part = _gaussians(briefing, chart.places, len(rows), count)
        features = part.features(chart.places, chart.spans)
        parts.append(part._replace(weights=_smooth_weights(data, features, count, known)))
        known = _total(known, parts[-1].at(chart.places, chart.spans))
    is_noisy = steps.ends_with_fix.all() and steps.before.sun.any()
    most_terms = len(rows) / len(known) / (_NOISY_STEPS_A_TERM if is_noisy else _STEPS_A_TERM)
    affordable = [count for count in TERM_COUNTS if count <= most_terms and not briefing.is_family]
    linear, quadratic = parts
    return MotionFit(linear, quadratic, _table(data, max(affordable, default=0), known))
