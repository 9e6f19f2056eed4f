import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cislunar_env import InputError
from cislunar_env.dynamics import (
    EARTH_MOON,
    jacobi_constant,
    propagate,
    time_from_true_anomaly,
    transition,
)
from cislunar_env.orbits import find_orbit

C1 = np.array([1.143749298238152, 0, 0.157507529812996, 0, -0.221868721418707, 0])


@pytest.mark.parametrize(("name", "steps"), [("C1", 32), ("E1", 64), ("NRHO", 15), ("NRHO", 64)])
def test_a_steps_error_is_below_1e_11_all_around_the_orbit(name, steps, scipy_flow):
    orbit, random = find_orbit(name), np.random.default_rng(0)
    duration = orbit.period / steps
    times = np.arange(steps) * duration
    starts = orbit.states(times) + random.normal(0, 1e-4, (steps, 6))
    controls = random.normal(0, 2e-3, (steps, 3))
    ends = propagate(orbit.system, starts, duration, time=times, control=controls)
    for start, time, control, end in zip(starts, times, controls, ends, strict=True):
        assert np.abs(end - scipy_flow(orbit.system, start, time, duration, control)).max() < 1e-11


@pytest.mark.parametrize("e", [0.0, 0.2])
def test_sunlight_turns_with_physical_time_and_scales_with_the_frame(e, scipy_flow):
    system, start, rate = EARTH_MOON.replace(eccentricity=e), 0.7, -0.925

    def push(nu):
        elapsed = time_from_true_anomaly(nu, e) - time_from_true_anomaly(start, e)
        angle = (1 + rate) * elapsed - (nu - start)
        size = 1e-2 * (1 - e**2) ** 2 / (1 + e * np.cos(nu)) ** 3
        return size * np.array([np.cos(angle), np.sin(angle), 0])

    end = propagate(system, C1, 0.9, time=start, srp=(1e-2, 0), sun_rate=rate)
    assert end == pytest.approx(scipy_flow(system, C1, start, 0.9, extra=push), abs=1e-12)


@given(st.floats(-3, 3), st.integers(0, 1000))
def test_coasting_conserves_the_jacobi_constant_and_reverses(duration, seed):
    start = C1 + np.random.default_rng(seed).normal(0, 1e-4, 6)
    end = propagate(EARTH_MOON, start, duration)
    assert jacobi_constant(EARTH_MOON, end) == pytest.approx(
        jacobi_constant(EARTH_MOON, start), abs=1e-13
    )
    assert propagate(EARTH_MOON, end, -duration) == pytest.approx(start, abs=1e-11)


@given(st.integers(1, 20), st.integers(0, 1000))
def test_a_result_does_not_depend_on_its_batch(count, seed):
    random = np.random.default_rng(seed)
    starts, durations = C1 + random.normal(0, 1e-2, (count, 6)), random.uniform(-2, 2, count)
    alone = [propagate(EARTH_MOON, *arc) for arc in zip(starts, durations, strict=True)]
    assert np.array_equal(propagate(EARTH_MOON, starts, durations), alone)


@pytest.mark.parametrize("e", [0.0, 0.0549])
def test_transition_matrices_match_finite_differences_of_scipy(e, scipy_flow):
    system = EARTH_MOON.replace(eccentricity=e)
    arc = transition(system, C1, 1.0, time=0.4)
    columns = [
        scipy_flow(system, C1 + n[:6], 0.4, 1.0, n[6:])
        - scipy_flow(system, C1 - n[:6], 0.4, 1.0, -n[6:])
        for n in 1e-6 * np.eye(9)
    ]
    assert np.hstack([arc.matrix, arc.control_matrix]) == pytest.approx(
        np.array(columns).T / 2e-6, abs=1e-7
    )
    assert np.linalg.det(arc.matrix) == pytest.approx(1, abs=1e-12)


def test_closest_approach_is_found_between_taylor_steps():
    orbit = find_orbit("NRHO")
    perilune = orbit.states(orbit.period / 2)[:3] - (1 - EARTH_MOON.mass_ratio, 0, 0)
    found = transition(EARTH_MOON, orbit.state, 0.9).closest_approach
    assert found == pytest.approx(np.linalg.norm(perilune), rel=1e-6)


def test_a_start_at_the_moons_centre_gives_nan_and_spares_its_neighbours():
    ends = propagate(EARTH_MOON, [[1 - EARTH_MOON.mass_ratio, 0, 0, 0, 0, 0], C1], 0.1)
    assert np.isnan(ends[0]).all()
    assert np.array_equal(ends[1], propagate(EARTH_MOON, C1, 0.1))


def test_bad_arguments_are_named():
    with pytest.raises(InputError, match="state must be 6 numbers"):
        propagate(EARTH_MOON, [1, 2, 3], 1.0)
    with pytest.raises(InputError, match="duration holds NaN"):
        propagate(EARTH_MOON, C1, np.nan)
