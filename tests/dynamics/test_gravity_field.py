"""The Moon's spherical harmonics and the Earth's oblateness."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.special import lpmv

from cislunar_env.dynamics import Ephemeris
from cislunar_env.dynamics.gravity_field import COEFFICIENTS_FILE, FIELD_RADIUS, field_gradient

DAY_S = 86400
GATEWAY_S = 852607928.723
GATEWAY = [
    7515.6206033898,
    20208.1270104193,
    -68140.4636066553,
    -0.0736747576144,
    -0.0151307748977,
    -0.0126132987093,
]


class Number(float):
    """A float with the `sqrt` that the formulas ask of their numbers."""

    def __rtruediv__(self, other):
        return Number(other / float(self))

    def __mul__(self, other):
        return Number(float(self) * other)

    def __add__(self, other):
        return Number(float(self) + other)

    def sqrt(self):
        return math.sqrt(self)


def potential(position, degree):
    """The textbook sum, with SciPy's Legendre functions."""
    coefficients, radius = np.load(COEFFICIENTS_FILE), np.linalg.norm(position)
    coefficients[2, [0, 2], 0] = 0
    longitude, total = np.arctan2(position[1], position[0]), 0.0
    for n in range(2, degree + 1):
        for m in range(n + 1):
            norm = (2 - (m == 0)) * (2 * n + 1) * math.factorial(n - m) / math.factorial(n + m)
            legendre = (-1) ** m * math.sqrt(norm) * lpmv(m, n, position[2] / radius)
            waves = coefficients[n, m] @ [np.cos(m * longitude), np.sin(m * longitude)]
            total += (FIELD_RADIUS / radius) ** n * legendre * waves
    return total / radius


@given(seed=st.integers(0, 999), degree=st.sampled_from([3, 8, 20]))
def test_the_acceleration_is_the_gradient_of_the_textbook_potential(seed, degree):
    position = np.random.default_rng(seed).normal(size=3)
    position *= 1.1 * FIELD_RADIUS / np.linalg.norm(position)
    nudge = 1e-5 * FIELD_RADIUS
    expected = [
        (potential(position + step, degree) - potential(position - step, degree)) / (2 * nudge)
        for step in nudge * np.eye(3)
    ]
    found = field_gradient(degree, [Number(axis) for axis in position])
    assert found == pytest.approx(expected, abs=1e-6 * np.linalg.norm(expected))


@pytest.mark.parametrize(
    ("degree", "expected_km"),
    [(8, [18417.6861, 32091.4345, -60875.6881]), (20, [18417.6880, 32091.4387, -60875.6850])],
)
def test_a_revolution_of_the_nrho_ends_where_an_independent_model_does(degree, expected_km):
    end = Ephemeris(moon_degree=degree).propagate(GATEWAY, GATEWAY_S, 6.5 * DAY_S)
    assert np.linalg.norm(end[:3] - expected_km) < 0.002


def test_it_follows_capstone_through_perilune(cislunar):
    """Both states are from JPL Horizons."""
    position = "326.489947122,-1822.462388576,2894.284995184"
    start = f"{position},-1.000209490016,-1.178322806793,-0.600092822874"
    given = "--epoch", "2023-03-05T13:00:00 TDB", f"--state={start}", "--days", 11 / 24
    misses_km = []
    for degree in (2, 20):
        end = cislunar(
            "propagate", *given, "--solar-pressure", 1.2e-7, "--moon-degree", degree, "--json"
        ).json
        misses_km.append(
            math.dist(end["state_icrf_km"][:3], [-11924.756174, 12.774083, -24311.360218])
        )
    assert misses_km[0] > 0.2 and misses_km[1] < 0.02
    assert cislunar("propagate", *given, "--moon-degree", 21).refused("moon-degree")


def test_the_transition_matrix_holds_the_harmonics():
    model, start = Ephemeris(moon_degree=8), np.array([1900.0, 0, 300, 0, 1.2, 1.1])
    nudges = np.diag([1e-3] * 3 + [1e-6] * 3)
    ahead, behind = (model.propagate(start + sign * nudges, GATEWAY_S, 7200) for sign in (1, -1))
    expected = (ahead - behind).T / (2 * nudges.diagonal())
    found, coarse = (
        each.transition_matrix(start, GATEWAY_S, 7200) for each in (model, Ephemeris())
    )
    assert np.abs(found / expected - 1).max() < 1e-3 * np.abs(coarse / expected - 1).max()


def test_the_earths_oblateness_moves_a_low_orbit_as_scipy_does():
    gm, radius_km, j2 = 398600.435507, 6378.1366, 1.08262539e-3
    pole = np.array([np.sin(0.00292), 0, np.cos(0.00292)])

    def rates(_, state):
        r, size = state[:3], np.linalg.norm(state[:3])
        up = r @ pole / size
        flattening = (
            1.5 * j2 * (radius_km / size) ** 2 * ((1 - 5 * up**2) * r + 2 * up * size * pole)
        )
        return np.append(state[3:], -gm / size**3 * (r + flattening))

    start = [7000.0, 0, 0, 0, 5.0, 5.6]
    expected = solve_ivp(rates, (0, 6000), start, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    alone = Ephemeris(moon=False, sun=False, j2=False, c22=False, earth_j2=True)
    assert alone.propagate(start, GATEWAY_S, 6000, centre="earth") == pytest.approx(
        expected, abs=1e-4
    )


def test_with_the_oblateness_the_two_centres_agree_better():
    """It is over half of what the real Moon feels beyond the point masses."""
    gaps_km = []
    for model in (Ephemeris(), Ephemeris(earth_j2=True)):
        later_s, start = GATEWAY_S + 2 * DAY_S, model.recentre(GATEWAY, GATEWAY_S, "moon", "earth")
        end = model.propagate(start, GATEWAY_S, 2 * DAY_S, centre="earth")
        gap = model.recentre(end, later_s, "earth", "moon") - model.propagate(
            GATEWAY, GATEWAY_S, 2 * DAY_S
        )
        gaps_km.append(np.linalg.norm(gap[:3]))
    assert gaps_km[1] < 0.5 * gaps_km[0]
