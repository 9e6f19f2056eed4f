"""A distorted clock on which the paper's totals for its elliptic orbit agree with ours.

Kepler's equation gives the time t = E - e sin E, where tan(E/2) = k tan(nu/2) and k is
sqrt((1 - e) / (1 + e)). Here k is a free constant. That the paper's totals rest on such a clock is
our inference from its figures. No task uses it.
"""

from dataclasses import dataclass

import numpy as np

from cislunar_env._arrays import Array

# The fit tries these constants in turn, from Kepler's down, and takes the first that agrees.
_TRIED_SHARES_OF_KEPLERS = np.linspace(1, 0.1, 19)


@dataclass(frozen=True)
class ThrustRecord:
    """The thrust of one episode against the primaries' true anomaly.

    Attributes:
        true_anomalies: At the start of each step and at the end of the last, in radians.
        thrust_m_s2: The mean physical thrust of each step.
        eccentricity: That of the primaries' orbit.
        time_unit_s: The time in which their mean anomaly grows by one radian.
    """

    true_anomalies: Array
    thrust_m_s2: Array
    eccentricity: float
    time_unit_s: float

    @property
    def keplers_constant(self) -> float:
        """The constant of the true clock."""
        return float(np.sqrt((1 - self.eccentricity) / (1 + self.eccentricity)))

    def totals(self, constant: float) -> dict[str, float]:
        """The delta-v and the active time, summed on the clock with this constant."""
        nu = self.true_anomalies
        # This form of tan(E/2) = k tan(nu/2) stays continuous over many turns.
        beta = (1 - constant) / (1 + constant)
        eccentric = nu - 2 * np.arctan2(beta * np.sin(nu), 1 + beta * np.cos(nu))
        times_s = (eccentric - self.eccentricity * np.sin(eccentric)) * self.time_unit_s
        durations_s = np.diff(times_s)
        active_s = durations_s[self.thrust_m_s2 > 0].sum()
        return {
            "delta_v_m_s": float(self.thrust_m_s2 @ durations_s),
            "active_percent": float(100 * active_s / durations_s.sum()),
        }

    def fitted_constant(self, delta_v_m_s: float) -> float:
        """The constant nearest below Kepler's whose clock gives this delta-v."""
        from scipy.optimize import brentq  # slow to import

        def excess_m_s(constant: float) -> float:
            return self.totals(constant)["delta_v_m_s"] - delta_v_m_s

        tried = self.keplers_constant * _TRIED_SHARES_OF_KEPLERS
        signs = np.sign([excess_m_s(constant) for constant in tried])
        first = np.flatnonzero(np.diff(signs))[0]
        return float(brentq(excess_m_s, tried[first + 1], tried[first]))
