"""What the learner knows of a task, how it is fitted, and how a weight file holds it."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.agents._network import Layers
from cislunar_env.agents.learned_model.briefing import Briefing
from cislunar_env.agents.learned_model.error_fit import ErrorFit, fit_errors
from cislunar_env.agents.learned_model.experience import Chart, Experience, charted
from cislunar_env.agents.learned_model.motion_fit import (
    MotionFit,
    PlaceTable,
    SmoothPart,
    fit_motion,
)
from cislunar_env.agents.learned_model.polynomial import VARIABLES, PolynomialMotion


class Units(NamedTuple):
    """What the fitted numbers are in, as an array of one number."""

    strongest_thrust: Array


class Knowledge(NamedTuple):
    chart: Chart
    motion: MotionFit
    errors: ErrorFit
    units: Units

    def layers(self) -> Layers:
        """A weight file holds arrays in pairs."""
        parts = self.chart, *self.motion, self.errors, self.units
        arrays = [np.array(array) for part in parts for array in part]
        return list(zip(arrays[::2], arrays[1::2], strict=True))

    @classmethod
    def of(cls, layers: Layers) -> "Knowledge":
        """The inverse of `layers`."""
        arrays = itertools.chain.from_iterable(layers)

        def taken(kind: Any) -> Any:
            return kind._make(itertools.islice(arrays, len(kind._fields)))

        chart = taken(Chart)
        motion = MotionFit(taken(SmoothPart), taken(SmoothPart), taken(PlaceTable))
        return cls(chart, motion, taken(ErrorFit), taken(Units))


def fit(briefing: Briefing, steps: Experience) -> Knowledge:
    """The motion first, and then the errors from what that does not explain."""
    chart, rows = charted(steps)
    motion = fit_motion(briefing, steps, chart, rows)
    coefficients = motion.coefficients(chart)
    errors = fit_errors(steps, rows, PolynomialMotion.of(coefficients, motion.table.reaches))
    if steps.ends_with_fix.all() and errors.sun_push.any():  # then the Sun has biased the motion
        by_sun = errors.sun_push.T @ coefficients[:, 6:VARIABLES]
        pushes = np.einsum("ka,kai->ki", steps.before.sun, by_sun[rows])
        motion = fit_motion(briefing, steps, chart, rows, pushes)
        polynomials = PolynomialMotion.of(motion.coefficients(chart), motion.table.reaches)
        errors = fit_errors(steps, rows, polynomials)
    units = Units(np.array([briefing.strongest_thrust]))
    return Knowledge(chart, motion, errors, units)
