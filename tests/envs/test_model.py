import copy
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cislunar_env import InputError
from cislunar_env.envs import StationKeepingEnv, StationKeepingVectorEnv, load_task

TASKS = ["halo", "halo-elliptic", "halo-ops", "nrho-ops"]


@pytest.mark.parametrize("name", TASKS)
def test_the_linear_model_predicts_the_environments_next_step(name):
    pressure = {"solar_pressure_m_s2": 6e-8, "solar_pressure_error": 0.0}
    exact = dict.fromkeys(["navigation_position_km", "navigation_velocity_m_s"], 0.0)
    exact |= dict.fromkeys(["thrust_magnitude_error", "thrust_direction_error_deg", "z_th_km"], 0.0)
    env = StationKeepingVectorEnv(200, name, random_phase=True, **pressure, **exact)
    task, model = env.task, env.task.model
    seen = env.reset(seed=0, options={"deviation": [1e-6, -2e-6, 1e-6, 0, 2e-6, -1e-6]})[0]
    actions = np.full((200, 3), 0.16)
    after, rewards = env.step(actions)[:2]
    nodes, z, u = model.node(seen), task.deviation(seen), task.control_from_action(actions)
    srp = task.srp(seen)
    linear = sum(
        np.einsum("kij,kj->ki", matrices[nodes], vectors)
        for matrices, vectors in (
            (model.state_matrices, z),
            (model.control_matrices, u),
            (model.srp_matrices, srp),
        )
    )
    reached = task.deviation(after)
    assert (np.abs(linear - reached).max(axis=1) < 0.02 * np.abs(reached).max(axis=1)).all()
    assert model.fly(nodes, z, u, srp) == pytest.approx(reached, rel=1e-5, abs=1e-10)
    assert np.array_equal(model.node(after), model.next_nodes[nodes])
    assert -rewards == pytest.approx(np.linalg.norm(u, axis=1) * model.delta_v_prices_m_s[nodes])


@pytest.mark.parametrize("name", ["halo", "halo-elliptic", "nrho-ops"])
def test_the_unstable_direction_grows_into_the_next_and_the_push_cancels_it(name):
    task = load_task(name)
    model, direction = task.model, task.model.unstable_directions
    grown = np.einsum("kij,kj->ki", model.state_matrices, direction)
    assert grown == pytest.approx(model.growth[:, None] * direction[model.next_nodes], abs=1e-7)
    assert model.growth.prod() == pytest.approx(task.modes.multipliers[0].real)
    assert model.durations.sum() == pytest.approx(task.orbit.period)
    burn = model.push_directions * (model.cancel_prices_m_s / model.delta_v_prices_m_s)[:, None]
    after = grown + np.einsum("kij,kj->ki", model.control_matrices, burn)
    assert np.abs((model.to_modes[model.next_nodes, 0] * after).sum(axis=1)).max() < 1e-7


def test_linearising_over_several_steps_agrees_with_finite_differences(halo):
    model, nodes, about = halo.model, np.array([62]), np.full((1, 6), 1e-4)
    linear, nudge = model.linearise(nodes, about, 5), 1e-7

    def reached(z, u):
        return model.fly(model.ahead(nodes, 1), model.fly(nodes, z, u), steps=4)[0]

    for i, step in enumerate(nudge * np.eye(9)):
        change = reached(about + step[:6], step[6:]) - reached(about - step[:6], -step[6:])
        both = np.hstack([linear.state_matrices[0], linear.control_matrices[0]])
        assert change / (2 * nudge) == pytest.approx(both[:, i], abs=1e-6)


@given(st.floats(0, 1))
def test_the_row_is_the_nearest_to_any_phase(halo, phase):
    node = halo.model.node(StationKeepingEnv(halo).reset(options={"phase": phase})[0])
    assert abs((node / 64 - phase + 0.5) % 1 - 0.5) <= 0.5 / 64 + 1e-7


@pytest.mark.parametrize(
    "clone", [lambda x: x, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_the_model_cannot_be_changed(halo, clone):
    assert halo.model.states.any()
    model = clone(halo.model)
    arrays = [getattr(model, name) for name in dir(model) if not name.startswith("_")]
    arrays = [array for array in arrays if isinstance(array, np.ndarray)]
    assert len(arrays) > 12 and not any(array.flags.writeable for array in arrays)
    with pytest.raises(AttributeError):
        model.states = None


def test_a_deviation_is_not_taken_for_an_observation(halo):
    with pytest.raises(InputError, match="observations"):
        halo.model.node(np.zeros(6))
