import numpy as np
import pytest
from scipy.linalg import expm

from cislunar_env.dynamics import state_derivative, transition
from cislunar_env.orbits import find_orbit, floquet_modes


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("C1", [1.6062, -1.6062, 0.5720j, -0.5720j, 0, 0]),
        ("E1", [1.6088, -1.6088, 0.4296j, -0.4296j, 0.0036j, -0.0036j]),
    ],
)
def test_exponents_match_an_independent_model(name, expected):
    assert floquet_modes(find_orbit(name)).exponents == pytest.approx(expected, abs=6e-5)


def test_c1_has_the_reference_unstable_vector_and_its_flow_as_fifth_mode():
    orbit = find_orbit("C1")
    basis = floquet_modes(orbit).basis(0.0)
    expected = [0.45707072, -0.07157545, 0.08909814, 0.6152461, -0.40605703, 0.48437048]
    assert basis[:, 0] == pytest.approx(expected, abs=1e-7)
    flow = state_derivative(orbit.system, orbit.state)
    assert abs(basis[:, 4] @ flow) == pytest.approx(np.linalg.norm(flow))


def test_the_nrho_has_a_negative_multiplier():
    modes = floquet_modes(find_orbit("NRHO"))
    assert modes.multipliers[0] == pytest.approx(-2.18875, abs=1e-5)
    assert modes.stability_index == pytest.approx(1.322815, abs=1e-6)
    assert modes.signs.tolist() == [-1, -1, 1, 1, 1, 1]


def test_the_elliptic_multiplier_published_by_peng_and_xu_is_matched():
    state = [0.851666641652152, 0, 0.183285539178136, 0, 0.25828972225268, 0]
    orbit = find_orbit(state=state, period=4 * np.pi, mass_ratio=0.0122, eccentricity=0.0554)
    assert floquet_modes(orbit).multipliers[0] == pytest.approx(1.5427e6, rel=5e-5)


def test_the_real_decomposition_gives_the_transition_matrix_of_every_kind_of_orbit(orbit_kind):
    orbit = find_orbit(**orbit_kind[0])
    modes = floquet_modes(orbit)
    assert modes.unstable_count == orbit_kind[1]
    assert modes.exponent_matrix.dtype == modes.basis(0.3).dtype == np.float64
    for time in orbit.period * np.array([0.03, 0.31, 0.77, 0.999, 1.0, 1.2]):
        exact = transition(orbit.system, orbit.state, time).matrix
        built = (
            modes.basis(time) @ expm(time * modes.exponent_matrix) @ np.linalg.inv(modes.basis(0.0))
        )
        assert np.abs(built - exact).max() < 1e-8 * np.abs(exact).max()


def test_every_column_has_no_jump_where_the_period_wraps(orbit_kind):
    modes = floquet_modes(orbit := find_orbit(**orbit_kind[0]))
    seam = orbit.period * (1 - 0.5 / len(orbit.nodes))  # past it, the first node takes over
    assert modes.basis(seam - 1e-10) == pytest.approx(modes.basis(seam + 1e-10), abs=1e-6)
    assert modes.basis(0.2 + orbit.period) == pytest.approx(
        modes.basis(0.2) * modes.signs, abs=1e-9
    )
