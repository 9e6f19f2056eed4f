"""Far from its ends, a ring unrolled into a chain must give what the ring gives."""

import copy
import dataclasses

import numpy as np
import pytest

from cislunar_env.control import LQRWeights, forced_response, held_thrust_gains
from cislunar_env.control.manifold import manifold_curvature
from cislunar_env.envs import load_task
from cislunar_env.envs.model import Linearisation

LAPS = 40


@pytest.fixture(scope="module")
def tasks():
    ring = load_task("halo-ops", steps_per_revolution=16)
    nodes = np.tile(ring.model._nodes, LAPS)
    nodes["next"] = np.minimum(np.arange(len(nodes)) + 1, len(nodes) - 1)
    linear = Linearisation(*(np.tile(m, (LAPS, 1, 1)) for m in vars(ring.model._linear).values()))
    chain = copy.copy(ring)
    chain.model = dataclasses.replace(
        ring.model,
        _nodes=nodes,
        _linear=linear,
        _srp=np.tile(ring.model._srp, (LAPS, 1, 1)),
    )
    return ring, chain


def test_looking_ahead_wraps_around_a_ring_and_stops_at_the_end_of_a_chain(tasks):
    ring, chain = (task.model for task in tasks)
    assert ring.is_periodic and not chain.is_periodic
    assert ring.ahead(14, range(4)).tolist() == [14, 15, 0, 1]
    assert chain.ahead(638, range(4)).tolist() == [638, 639, 639, 639]


def test_gains_and_curvature_on_a_long_chain_are_the_rings(tasks):
    ring, chain = (task.model for task in tasks)
    gains = [held_thrust_gains(model, LQRWeights()) for model in (ring, chain)]
    assert gains[1][:16] == pytest.approx(gains[0], abs=1e-8)
    assert np.abs(gains[1][-16:] - gains[0]).max() > 0.1
    assert manifold_curvature(chain)[:16] == pytest.approx(manifold_curvature(ring), abs=1e-4)


def test_the_forced_motion_along_a_chain_obeys_the_model_and_is_the_rings_in_the_middle(tasks):
    ring, chain = map(forced_response, tasks)
    model = tasks[1].model
    turn = model.sun_turns[0]
    turned = chain[1:] @ [[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]
    stepped = (model.state_matrices @ chain + model.srp_matrices)[:-1]
    assert stepped == pytest.approx(turned, abs=1e-7)
    assert np.abs(chain[320:336] - ring).max() < 0.2 * np.abs(ring).max()


def test_near_a_resonance_with_the_sun_there_is_no_motion_to_hold():
    # SRP that stands still in the rotating frame resonates with the drift along the orbit.
    resonant = load_task("halo-ops", sun_rate=-1e-3)
    assert forced_response(load_task("halo-ops")).any()
    assert not forced_response(resonant).any()
    assert not forced_response(resonant, as_observed=True).any()
