"""The steps that the learner has taken, and the places of the reference that they have shown it."""

from typing import NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.agents.learned_model.briefing import Readings

_SMALLEST_SPAN = 1e-6  # of a revolution. A smaller change of the phase is a whole revolution


class Experience(NamedTuple):
    """A row for each step. Those of one episode follow one another.

    Attributes:
        before: What was read at its start.
        after: What was read at its end.
        estimates: What the Kalman filter made of the deviation at its start, if there was one.
        controls: The thrust that was commanded and not blocked, as a share of the strongest.
        costs_m_s: Minus the reward, or NaN if that includes the penalty for failure.
        is_first: Whether it does not follow on from the row before.
    """

    before: Readings
    after: Readings
    estimates: Array
    controls: Array
    costs_m_s: Array
    is_first: Array

    def arrays(self) -> dict[str, Array]:
        """By name, as a checkpoint stores them."""
        named: dict[str, Array] = {}
        for name, value in self._asdict().items():
            parts = value._asdict() if isinstance(value, Readings) else {"": value}
            named |= {f"steps/{name}/{part}": array for part, array in parts.items()}
        return named

    @classmethod
    def of(cls, arrays: dict[str, Array]) -> "Experience":
        """The inverse of `arrays`."""
        ends, others = cls._fields[:2], cls._fields[2:]
        before, after = (
            Readings(*(arrays[f"steps/{end}/{part}"] for part in Readings._fields)) for end in ends
        )
        return cls(before, after, *(arrays[f"steps/{name}/"] for name in others))

    def joined(self, later: "Experience") -> "Experience":
        more = later.arrays()
        return Experience.of({k: np.concatenate([v, more[k]]) for k, v in self.arrays().items()})

    @property
    def ends_with_fix(self) -> Array:
        """Whether the step's end shows a new fix, and not only the motion from its start."""
        return self.after.fix_ages == 0

    @property
    def starts(self) -> Array:
        """The deviations that the ends are regressed on.

        If every step ends with a fix, the noise of the one before would shrink the coefficients.
        That of an estimate does not, since it is uncorrelated with the estimate itself.
        """
        return self.estimates if self.ends_with_fix.all() else self.before.deviations


def _turns(before: Array, after: Array) -> Array:
    """The angles between rows of a cosine and a sine."""
    return np.angle((after @ [1, 1j]) * (before @ [1, -1j]))


def phase_spans(places: Array, next_places: Array) -> Array:
    """The share of a revolution from each place to the next."""
    turns = _turns(places[:, 1::-1], next_places[:, 1::-1])
    return (turns / (2 * np.pi) - _SMALLEST_SPAN) % 1 + _SMALLEST_SPAN


class Chart(NamedTuple):
    """The places from which a step has been taken, with a row for each.

    Attributes:
        places: As `Readings` has them.
        successors: The row of the place at which that step ends, or -1 if that has none yet.
        spans: The share of a revolution that the step takes.
        sun_turns: The angle by which the Sun turns in it.
        prices_m_s: What the strongest thrust costs in it.
    """

    places: Array
    successors: Array
    spans: Array
    sun_turns: Array
    prices_m_s: Array


def _prices_m_s(steps: Experience, rows: Array, count: int) -> Array:
    """From the rewards. A place at which nothing has been burned yet has the mean price."""
    sizes = np.linalg.norm(steps.controls, axis=1)
    burns = np.flatnonzero((sizes > 0) & np.isfinite(steps.costs_m_s))
    prices_m_s = steps.costs_m_s[burns] / sizes[burns]
    mean_m_s = prices_m_s.mean() if len(burns) else 1.0
    sums_m_s = np.bincount(rows[burns], prices_m_s, count) + mean_m_s
    return sums_m_s / (np.bincount(rows[burns], minlength=count) + 1)


def charted(steps: Experience) -> tuple[Chart, Array]:
    """The chart, and the row in it of each step's start."""
    before, after = steps.before, steps.after
    keys = np.ascontiguousarray(before.places).view(f"V{before.places[0].nbytes}")[:, 0]
    _, examples, rows = np.unique(keys, return_index=True, return_inverse=True)
    places, arrivals = before.places[examples], after.places[examples]
    row_of = {place.tobytes(): row for row, place in enumerate(places)}
    chart = Chart(
        places=places,
        successors=np.array([row_of.get(place.tobytes(), -1) for place in arrivals], np.int32),
        spans=phase_spans(places, arrivals),
        sun_turns=_turns(before.sun[examples], after.sun[examples]).astype(np.float32),
        prices_m_s=_prices_m_s(steps, rows, len(places)).astype(np.float32),
    )
    return chart, rows
