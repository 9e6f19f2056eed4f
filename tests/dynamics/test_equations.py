import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

from cislunar_env.dynamics import (
    EARTH_MOON,
    jacobi_constant,
    jacobian,
    lagrange_points,
    state_derivative,
    time_from_true_anomaly,
    true_anomaly_from_time,
)


@given(st.floats(0, 0.3), st.floats(0, 7), st.integers(0, 1000))
def test_jacobian_matches_finite_differences(e, time, seed):
    system = EARTH_MOON.replace(eccentricity=e)
    state = np.array([1.15, 0, 0.1, 0, 0, 0]) + np.random.default_rng(seed).uniform(-0.05, 0.05, 6)
    nudges = 1e-6 * np.eye(6)
    ahead, behind = (state_derivative(system, state + s * nudges, time) for s in (1, -1))
    assert jacobian(system, state, time) == pytest.approx((ahead - behind).T / 2e-6, abs=1e-6)


def test_lagrange_points_are_the_catalogs_and_are_equilibria():
    points = lagrange_points(EARTH_MOON)
    published = [0.836915125772357, 1.15568216544488, -1.00506264581028, 0.487849414390376]
    assert points[:4, 0] == pytest.approx(published, abs=1e-13)
    at_rest = np.hstack([points, np.zeros((5, 3))])
    for system in (EARTH_MOON, EARTH_MOON.replace(eccentricity=0.0549)):
        assert np.abs(state_derivative(system, at_rest, 1.0)).max() < 1e-13


def test_jacobi_constant_follows_the_catalogs_convention():
    state = [1.0829551779304256, 0, -0.20231744561698364, 0, -0.20102644884016102, 0]
    assert jacobi_constant(EARTH_MOON, state) == pytest.approx(3.01517767456737, abs=1e-13)


def test_units_obey_keplers_third_law():
    gm_km3_s2 = EARTH_MOON.length_unit_km**3 / EARTH_MOON.time_unit_s**2
    assert gm_km3_s2 == pytest.approx(398600.435 + 4902.800, rel=1e-6)
    assert EARTH_MOON.velocity_unit_m_s == pytest.approx(1017.55, abs=0.01)


@given(st.floats(-40, 40), st.floats(0, 0.9))
def test_time_is_the_integral_over_true_anomaly_and_inverts(nu, e):
    time = time_from_true_anomaly(nu, e)
    integral = quad(lambda v: (1 - e**2) ** 1.5 / (1 + e * np.cos(v)) ** 2, 0, nu, limit=500)[0]
    assert time == pytest.approx(integral, abs=1e-6)
    assert true_anomaly_from_time(time, e) == pytest.approx(nu, abs=1e-10)
    assert true_anomaly_from_time([time, 0.0], e) == pytest.approx([nu, 0], abs=1e-10)
