"""One grid of nodes serves periodic and non-periodic references, uneven steps and many orbits."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cislunar_env import InputError
from cislunar_env.control import LQRWeights, forced_response, held_thrust_gains
from cislunar_env.control.unstable_mode.manifold import manifold_curvature
from cislunar_env.envs import load_task
from cislunar_env.envs.reference._periodic_model import periodic_model
from cislunar_env.envs.reference.model import joined_model

OTHER_HALO = {"state": [1.172, 0, -0.086, 0, -0.188, 0], "period": 3.354}
UNEVEN = np.array([0, 0.5, 2, 2.25, 4, 5.5, 6, 7.75])


@pytest.fixture(scope="module")
def two_orbits():
    orbits = "C1", OTHER_HALO
    return [load_task("halo", orbit=orbit, steps_per_revolution=16).model for orbit in orbits]


def test_looking_ahead_wraps_round_an_orbit_and_stops_at_the_end_of_an_ephemeris(two_orbits):
    periodic, dated = two_orbits[0], load_task("gateway").model
    last = len(dated) - 1
    assert periodic.is_periodic and not dated.is_periodic
    assert periodic.ahead(14, range(4)).tolist() == [14, 15, 0, 1]
    assert dated.ahead(last - 1, range(3)).tolist() == [last - 1, last, last]


@given(node=st.integers(0, 7), steps=st.integers(1, 10))
def test_uneven_steps_fly_as_scipy_does(halo, scipy_flow, node, steps):
    model = periodic_model(halo.modes, UNEVEN, sun_rate=-0.925, impulsive=False)
    deviation, nodes = 1e-6 * np.arange(1, 7), np.array([node])
    duration = model.durations[model.ahead(node, range(steps))].sum()
    end = scipy_flow(halo.system, model.states[node] + deviation, 0.0, duration)
    expected = end - model.states[model.ahead(node, steps)]
    assert model.time_ahead(nodes, steps)[0] == pytest.approx(duration)
    assert model.fly(nodes, deviation, steps=steps)[0] == pytest.approx(expected, abs=1e-8)


def test_lqr_gains_on_uneven_steps_make_the_orbit_stable(halo):
    model = periodic_model(halo.modes, UNEVEN, sun_rate=-0.925, impulsive=False)
    closed_loop = model.state_matrices - model.control_matrices @ held_thrust_gains(
        model, LQRWeights()
    )
    assert np.abs(np.linalg.eigvals(np.linalg.multi_dot(closed_loop[::-1]))).max() < 1


@pytest.mark.parametrize(
    "solve", [manifold_curvature, lambda m: held_thrust_gains(m, LQRWeights())]
)
def test_each_orbit_of_a_joined_grid_is_as_it_is_alone(two_orbits, solve):
    joined = joined_model(two_orbits)
    assert joined.ahead([15, 31], 1).tolist() == [0, 16]
    assert solve(joined) == pytest.approx(np.concatenate([solve(each) for each in two_orbits]))
    deviation = np.full(6, 1e-5)
    assert np.array_equal(
        joined.fly(np.array([30]), deviation, steps=5),
        two_orbits[1].fly(np.array([14]), deviation, steps=5),
    )


def test_joined_orbits_may_differ_in_their_steps_but_not_in_their_system(two_orbits, halo):
    joined = joined_model([two_orbits[0], halo.model])
    assert [len(orbit) for orbit in joined.each_orbit] == [16, len(halo.model)]
    with pytest.raises(InputError, match="have the same system"):
        joined_model([halo.model, load_task("halo-elliptic").model])


def test_the_forced_motion_repeats_as_the_sun_turns():
    task = load_task("halo-ops", steps_per_revolution=16)
    model, forced = task.model, forced_response(task)
    cos, sin = np.cos(model.sun_turns[0]), np.sin(model.sun_turns[0])
    turned = forced[model.next_nodes] @ [[cos, -sin], [sin, cos]]
    assert model.state_matrices @ forced + model.srp_matrices == pytest.approx(turned, abs=1e-7)


def test_near_a_resonance_with_the_sun_there_is_no_motion_to_hold():
    # SRP that stands still in the rotating frame resonates with the drift along the orbit.
    resonant = load_task("halo-ops", sun_rate=-1e-3)
    assert forced_response(load_task("halo-ops")).any()
    assert not forced_response(resonant).any()
    assert not forced_response(resonant, as_observed=True).any()


def test_gains_along_an_ephemeris_reference_are_near_those_of_its_periodic_orbit():
    periodic, dated = (load_task(name).model for name in ("halo-ops", "halo-ephemeris"))
    expected = held_thrust_gains(periodic, LQRWeights())
    mean = held_thrust_gains(dated, LQRWeights())[: 26 * 64].reshape(26, 64, 3, 6).mean(axis=0)
    assert np.linalg.norm(mean - expected) < 0.1 * np.linalg.norm(expected)
