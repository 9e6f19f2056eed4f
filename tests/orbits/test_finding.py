import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cislunar_env import InputError
from cislunar_env.dynamics import EARTH_MOON
from cislunar_env.envs import load_task
from cislunar_env.orbits import find_orbit, floquet_modes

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
    guess = known.states(phase * known.period).round(4)
    orbit = find_orbit(state=guess, period=round(known.period, 4))
    assert orbit.closure < 1e-10
    assert orbit.state == pytest.approx(guess, abs=5e-4)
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
        ({"state": [1.1437, 0, 0.1575, 0, -0.2219, 0], "period": 13.93}, "seems to be in days"),
        ({"state": [0.98, 0, 0.01, 0, 0.1, 0], "period": 30}, "did not converge"),
        ({"state": [0.98, 0, 0.01, 0, 0.1, 0]}, "does not come back"),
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


SUN_EARTH = {"mass_ratio": 3.0404e-6, "length_unit_km": 149597870.7, "time_unit_s": 5022635}
SUN_EARTH_HALO = [1.011122, 0, 0.003509, 0, -0.01051, 0]
C1_STATE = [1.1437, 0, 0.1575, 0, -0.2219, 0]


# The right values below are from single shooting with SciPy's DOP853.
@pytest.mark.parametrize("period", [3.09, 3.093, 3.1, None])
def test_a_rough_period_does_not_drag_a_small_systems_state_to_another_orbit(period):
    orbit = find_orbit(state=SUN_EARTH_HALO, period=period, **SUN_EARTH)
    assert (orbit.state[2], orbit.period) == pytest.approx((0.003509, 3.0900), rel=1e-4)
    assert floquet_modes(orbit).stability_index == pytest.approx(617.5, abs=0.1)


def test_families_are_followed_about_phobos():
    orbit = find_orbit(
        family="L2-halo-north",
        period=3.07,
        mass_ratio=1.611e-8,
        length_unit_km=9376,
        time_unit_s=4386,
    )
    assert orbit.state[[0, 2]] == pytest.approx([1.00192293, 0.00069334], abs=1e-8)
    assert floquet_modes(orbit).stability_index == pytest.approx(570.97, abs=0.01)


@settings(max_examples=6)
@given(
    st.floats(-11, -3),
    st.sampled_from([("L1-lyapunov", 3.5), ("L2-halo-south", 3.0), ("DRO", 2.0)]),
)
def test_any_small_systems_orbit_is_found_and_found_again_from_its_state(exponent, member):
    system = {"mass_ratio": 10**exponent, "length_unit_km": 1e6, "time_unit_s": 1e5}
    orbit = find_orbit(family=member[0], period=member[1], **system)
    assert find_orbit(state=orbit.state, **system).period == pytest.approx(member[1], rel=1e-6)


@pytest.mark.parametrize(
    ("state", "least", "laps", "index"),
    [
        ([1.0221, 0, -0.1821, 0, -0.1033, 0], 1.5111, 2, 1.3228),
        ([1.0221, 0, -0.1821, 0, -0.1033, 0], 1.5111, 9, 1.3228),
        (C1_STATE, 3.1416, 3, 77.71),
        (C1_STATE, 3.1416, 0.5, 77.71),
    ],
)
def test_several_revolutions_or_half_of_one_give_the_least_period(state, least, laps, index):
    with pytest.warns(
        UserWarning, match="half a revolution" if laps < 1 else f"{laps} revolutions"
    ):
        orbit = find_orbit(state=state, period=laps * least)
    assert orbit.period == pytest.approx(least, abs=1e-4)
    assert floquet_modes(orbit).stability_index == pytest.approx(index, rel=2e-4)


def test_a_task_keeps_the_revolution_that_it_was_stored_with_and_says_so():
    with pytest.warns(UserWarning, match="2 revolutions"):
        task = load_task(
            "nrho-ops", orbit={"state": [1.022, 0, -0.1821, 0, -0.1033, 0], "period": 3.0222}
        )
    assert task.orbit.period == pytest.approx(3.0222, abs=1e-4)


def test_arenstorfs_older_mass_ratio_gets_earth_moon_units():
    state = [0.994, 0, 0, 0, -2.00158510637908, 0]
    with pytest.warns(UserWarning, match="older Earth-Moon value"):
        orbit = find_orbit(state=state, period=17.06521656, mass_ratio=0.012277471)
    assert orbit.jacobi == pytest.approx(2.856413, abs=1e-6)
    assert orbit.system.length_unit_km == EARTH_MOON.length_unit_km
