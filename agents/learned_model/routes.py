"""Routes: the places of a reference in the order in which they are flown, each with its motion."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from cislunar_env._arrays import Array
from cislunar_env.agents.learned_model.experience import Chart, phase_spans
from cislunar_env.agents.learned_model.knowledge import Knowledge
from cislunar_env.agents.learned_model.polynomial import VARIABLES

_RECENT_SHARE = 0.5  # of a route on real dates: it is not continued from these, its last places


class Route(NamedTuple):
    """The arrays have an entry for each step.

    Attributes:
        places: Where it starts, as `Readings` has it.
        coefficients: Of its polynomial.
        reaches: The largest deviation that this was fitted to.
        sun_turns: The angle by which the Sun turns in it.
        prices_m_s: What the strongest thrust costs in it.
        steps_per_revolution: That of the whole route.
        known: How many of the first steps are the reference's own. Any others continue it.
    """

    places: Array
    coefficients: Array
    reaches: Array
    sun_turns: Array
    prices_m_s: Array
    steps_per_revolution: int
    known: int

    @property
    def is_periodic(self) -> bool:
        return self.known == len(self.places)


def _followed(successors: Array, first: int) -> list[int]:
    """The rows from this one, up to the last that is known or until they repeat."""
    rows = [first]
    while len(rows) < len(successors) and successors[rows[-1]] not in (-1, first):
        rows.append(int(successors[rows[-1]]))
    return rows


def _loops(successors: Array) -> list[Array]:
    loops, is_seen = [], np.zeros(len(successors), bool)
    for first in range(len(successors)):
        if not is_seen[first]:
            rows = _followed(successors, first)
            is_seen[rows] = True
            if successors[rows[-1]] == first:
                loops.append(np.array(rows))
    return loops


def _continued(chart: Chart, rows: list[int], steps: int) -> Array:
    """A reference on real dates goes on as it did from the earlier place that is most alike."""
    earlier = rows[: max(round(len(rows) * (1 - _RECENT_SHARE)), 1)]
    alike = int(np.linalg.norm(chart.places[earlier] - chart.places[rows[-1]], axis=1).argmin())
    return np.append(rows, np.resize(rows[alike + 1 :] or rows, steps))


def _peak_last(coefficients: Array) -> Array:
    """An order of a loop's steps whose last follows the one that magnifies errors most.

    A planner makes its stages end at the last, since errors peak there.
    """
    peak = np.linalg.norm(coefficients[:, :VARIABLES], axis=(1, 2)).argmax()
    return np.roll(np.arange(len(coefficients)), -(peak + 2))


def known_routes(knowledge: Knowledge, is_dated: bool, beyond: int) -> list[Route]:
    """Every orbit that has been seen all round, or else the longest known stretch of dates.

    Args:
        knowledge: What has been learned.
        is_dated: Whether the reference is on real dates.
        beyond: For how many steps it is then continued, so that a plan can look past its end.
    """
    chart = knowledge.chart
    coefficients = knowledge.motion.coefficients(chart)
    columns = (
        chart.places,
        coefficients,
        knowledge.motion.table.reaches,
        chart.sun_turns,
        chart.prices_m_s,
    )

    def route(rows: Array, known: int) -> Route:
        steps_per_revolution = round(1 / chart.spans[rows].mean())
        return Route._make([*(column[rows] for column in columns), steps_per_revolution, known])

    if not is_dated:
        loops = _loops(chart.successors)
        return [route(rows[_peak_last(coefficients[rows])], len(rows)) for rows in loops]
    firsts = np.setdiff1d(np.arange(len(chart.places)), chart.successors)
    rows = max((_followed(chart.successors, int(first)) for first in firsts), key=len)
    return [route(_continued(chart, rows, beyond), len(rows))]


def new_route(knowledge: Knowledge, places: Array) -> Route:
    """For an orbit of a family that training never met, from its places in one revolution."""
    chart, motion = knowledge.chart, knowledge.motion
    spans = phase_spans(places, np.roll(places, -1, axis=0))
    coefficients = motion.smooth_coefficients(places, spans)
    nearest = KDTree(chart.places).query(places)[1]
    stretch = spans / chart.spans[nearest]
    sun_turns, prices_m_s = chart.sun_turns[nearest] * stretch, chart.prices_m_s[nearest] * stretch
    columns = places, coefficients, motion.table.reaches[nearest], sun_turns, prices_m_s
    order = _peak_last(coefficients)
    return Route._make([*(column[order] for column in columns), len(places), len(places)])
