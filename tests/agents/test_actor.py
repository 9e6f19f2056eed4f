import numpy as np
import pytest

from cislunar_env import InputError
from cislunar_env.agents.design import Design
from cislunar_env.agents.sb3._steering import Steering
from cislunar_env.agents.sb3.actor import Actor
from cislunar_env.agents.sb3.networks import TanhNetwork
from cislunar_env.control import Pipeline, forced_response
from cislunar_env.dynamics import propagate
from cislunar_env.envs import StationKeepingEnv, StationKeepingVectorEnv, load_task


@pytest.mark.parametrize("name", ["halo-ops", "nrho-ops"])
def test_the_forced_response_is_a_motion_that_needs_no_thrust(name):
    task = load_task(name)
    forced, model, srp = forced_response(task), task.model, np.array([1e-6, 0.0])
    starts = model.states + forced @ srp
    ends = propagate(task.system, starts, model.durations, srp=srp, sun_rate=-0.925)
    turn = model.sun_turns[0]
    expected = forced[model.next_nodes] @ (1e-6 * np.array([np.cos(turn), np.sin(turn)]))
    missed = ends - model.states[model.next_nodes] - expected
    assert np.abs(missed).max() < 5e-3 * np.abs(expected).max()


@pytest.mark.parametrize("name", ["halo", "halo-elliptic"])
@pytest.mark.parametrize("tilt", [(0.0, 0.0), (0.3, -0.2)])
def test_a_steered_burn_cancels_the_unstable_mode_however_it_is_tilted(name, tilt):
    env = StationKeepingEnv(name, z_th_km=0.0, u_min_m_s2=1e-12, corridor_km=2000.0)
    task, steering = env.task, Steering(env.task)
    observation = env.reset(
        options={"deviation": task.modes.basis(0.0) @ [1e-4, 0, 2e-4, 0, 2e-4, 0]}
    )[0]
    for step in range(5 + 96):
        controls = steering.controls(np.array([[0, *tilt]]), task.decode(observation))
        action = task.action_from_control(controls[0])
        observation = env.step(action * (step < 5))[0]
    # In 1.5 revolutions the mode grows 1,900-fold; the linear burn alone leaves far more.
    assert abs(observation[task.observation_parts["modes"]][0]) * 2000 / 3 < 10


def test_steering_refuses_an_orbit_without_one_unstable_mode():
    stable = {"state": [0.808933, 0, 0, 0, 0.515641, 0], "period": 3.141593}
    with pytest.raises(InputError, match="exactly one unstable mode"):
        Steering(load_task("halo", orbit=stable))


@pytest.mark.parametrize("design", [{}, {"residual_on": "lqr"}, {"steering": True}])
def test_a_mirrored_network_answers_the_opposite_deviation_with_the_opposite_thrust(design):
    task, deviation = load_task("halo", z_th_km=0), np.array([1, 2, 0, -1, 0, 1]) * 1e-6
    answer = [(np.full((3, task.observation_size), 0.05), np.full(3, 0.3))]
    actor = Actor(task, Design(mirror=True, **design), TanhNetwork(answer))
    seen, _ = StationKeepingVectorEnv(2, task).reset(options={"deviation": [deviation, -deviation]})
    actions, _ = Pipeline(*actor.pipeline_parts()).predict(seen)
    assert actions[0] == pytest.approx(-actions[1], abs=1e-3) and np.abs(actions).max() > 0.1
