import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cislunar_env import InputError
from cislunar_env.dynamics import EARTH_MOON
from cislunar_env.orbits import find_orbit

KNOWN = {
    "C1": (np.pi, 1.143749298238152, 0.157507529812996, -0.221868721418707),
    "E1": (2 * np.pi, 1.14520420172683, 0.160866031682418, -0.220906628223459),
    "NRHO": (1.511105462873046, 1.022021083434163, -0.1820964877979059, -0.10325542020688042),
}


@pytest.mark.parametrize("name", KNOWN)
def test_builtin_orbits_match_an_independent_model_and_close(name, scipy_flow):
    orbit, (period, x, z, vy) = find_orbit(name), KNOWN[name]
    assert orbit.period == pytest.approx(period, abs=1e-14)
    assert orbit.state == pytest.approx([x, 0, z, 0, vy, 0], abs=1e-11)
    assert orbit.closure < 1e-10
    forward, backward = (scipy_flow(orbit.system, orbit.state, 0, s * period / 2) for s in (1, -1))
    assert forward == pytest.approx(backward, abs=1e-10)


@settings(max_examples=12)
@given(st.sampled_from(["C1", "NRHO"]), st.floats(0, 0.4) | st.floats(0.6, 1))
def test_four_digits_from_anywhere_on_an_orbit_are_enough(name, phase):
    known = find_orbit(name)
    rough = known.states(phase * known.period).round(4)
    orbit = find_orbit(state=rough, period=round(known.period, 4))
    assert orbit.closure < 1e-10
    assert orbit.state == pytest.approx(rough, abs=5e-4)
    assert orbit.jacobi == pytest.approx(known.jacobi, abs=5e-4)


# Rows of the NASA/JPL Three-Body Periodic Orbits catalog.
@pytest.mark.parametrize(
    ("settings", "state"),
    [
        (
            {"family": "L2-halo-north", "period": np.pi},
            [1.143749298, 0, 0.15750753, 0, -0.221868721, 0],
        ),
        (
            {"family": "l2 south halo", "period": KNOWN["NRHO"][0]},
            [1.022021083, 0, -0.182096488, 0, -0.10325542, 0],
        ),
        (
            {"family": "L1-lyapunov", "jacobi": 2.9096694360190898},
            [0.644789215, 0, 0, 0, 0.764426366, 0],
        ),
    ],
)
def test_continuation_finds_published_members(settings, state):
    assert find_orbit(**settings).state == pytest.approx(state, abs=1e-8)


@pytest.mark.parametrize(
    ("family", "jacobi", "x_range", "z_sign"),
    [
        ("L1-halo-north", 3.1, (0.8, 0.9), 1),
        ("L1-halo-south", 3.1, (0.8, 0.9), -1),
        ("L2-lyapunov", 3.1, (1.16, 1.25), 0),
        ("DRO", 2.93, (0.75, 0.85), 0),
    ],
)
def test_each_family_gives_a_closed_orbit_on_its_own_side(
    family, jacobi, x_range, z_sign, scipy_flow
):
    orbit = find_orbit(family=family, jacobi=jacobi)
    assert orbit.jacobi == pytest.approx(jacobi, abs=1e-12)
    assert x_range[0] < orbit.state[0] < x_range[1]
    assert np.sign(orbit.state[2]) == z_sign
    assert scipy_flow(orbit.system, orbit.state, 0, orbit.period) == pytest.approx(
        orbit.state, abs=1e-9
    )


def test_a_users_resonant_orbit_continues_into_the_elliptic_problem():
    orbit = find_orbit(state=[1.1437, 0, 0.1575, 0, -0.2219, 0], period=3.1416, eccentricity=0.0549)
    assert orbit.state == pytest.approx(find_orbit("E1").state, abs=1e-10)


def test_another_system_keeps_its_own_units():
    units = {"length_unit_km": 1195677.15191758, "time_unit_s": 212238.272684231}
    orbit = find_orbit(
        family="DRO", period=2.2365274428311634, mass_ratio=2.366393158331484e-4, **units
    )
    assert orbit.jacobi == pytest.approx(2.99991417019942, abs=1e-9)
    assert orbit.period_days == pytest.approx(2.2365274428 * 212238.2727 / 86400)
    assert orbit.system.secondary_radius_km == 0


def test_one_earth_moon_unit_gives_the_other():
    system = find_orbit("C1", length_unit_km=384400.0).system
    assert system.time_unit_s == pytest.approx(375190, abs=5)
    assert system.mass_ratio == EARTH_MOON.mass_ratio


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"name": "C2"}, "unknown orbit 'C2'"),
        ({"state": [445722.9, 0, 61381.2, 0, -0.2258, 0], "period": 3.14}, "seems to be in km"),
        ({"state": [1.1, 0, 0.1, 0, -0.2, 0], "period": 3.0}, "did not converge"),
        ({"state": [1.1437, 0, 0.1575, 0, -0.2219, 0], "period": 3.1}, "different orbit"),
        (
            {"state": [1.15568216544488, 0, 0, 0, 0, 0], "period": 3.0},
            "equilibrium|did not converge",
        ),
        ({"state": [1.1437, 0, 0.1575], "period": 3.14}, "six numbers"),
        ({"family": "L2-halo-north", "period": 9.0}, "followed from"),
        ({"family": "L2-halo-north"}, "give one of"),
        ({"family": "L2-hallo-north", "period": 3.0}, "did you mean 'L2-halo-north'"),
        ({"name": "NRHO", "eccentricity": 0.05}, "only a resonant orbit"),
        ({"family": "DRO", "period": 2.0, "mass_ratio": 2e-4}, "Moon's units do not apply"),
    ],
)
def test_a_bad_orbit_names_its_cause(settings, cause):
    with pytest.raises(InputError, match=cause):
        find_orbit(**settings)
