import numpy as np
import pytest
import torch

from cislunar_env.envs import DifferentiableEnv, StationKeepingVectorEnv

TASKS = ["halo", "halo-elliptic", "nrho-ops", "halo-ephemeris", "gateway", "halo-faults"]


def plan(name):
    steps = 2 if name == "gateway" else 11  # past a navigation fix
    directions = np.random.default_rng(1).normal(size=(steps, 2, 3))
    return 0.4 * directions / np.linalg.norm(directions, axis=2, keepdims=True)


def make(name):
    return DifferentiableEnv(name, 2, z_th_km=0.0, corridor_km=3000.0)


def outcome(env, actions, start=None):
    env.reset(3, start)
    steps = [env.step(action) for action in actions]
    weights = torch.sin(torch.arange(env.task.observation_size) + 1.0)
    seen = sum((step.observation * weights).sum() for step in steps[-2:])
    return torch.stack([sum(s.reward.sum() for s in steps), 1e4 * env.deviation.sum(), seen])


@pytest.mark.parametrize("name", TASKS)
def test_gradients_by_the_actions_and_the_start_match_finite_differences(name):
    env, random = make(name), np.random.default_rng(0)
    point = torch.tensor(plan(name)), torch.tensor(random.normal(0, 2e-6, (2, 6)))
    jacobians = torch.autograd.functional.jacobian(lambda *x: outcome(env, *x), point)
    for which, size in ((0, 1e-3), (1, 1e-7)):
        nudge = torch.tensor(random.normal(0, size, point[which].shape))
        ahead, behind = (
            outcome(env, *(x + side * nudge if i == which else x for i, x in enumerate(point)))
            for side in (1, -1)
        )
        predicted = [float((by[which] * nudge).sum()) for by in zip(*jacobians, strict=True)]
        found = ((ahead - behind) / 2).tolist()
        assert predicted[0] == pytest.approx(found[0], rel=2e-3, abs=1e-12)
        assert predicted[1] == pytest.approx(found[1], rel=1e-4)
        assert predicted[2] == pytest.approx(found[2], rel=1e-2, abs=5e-6)  # from float32
        assert abs(found[1]) > 1e-5


@pytest.mark.parametrize("name", ["halo-faults", "gateway"])
def test_its_values_are_those_of_the_vector_environment(name):
    env, other = DifferentiableEnv(name, 2), StationKeepingVectorEnv(2, name)
    assert np.array_equal(env.reset(5), other.reset(seed=5)[0])
    for action in plan(name):
        ours, theirs = env.step(torch.tensor(action, requires_grad=True)), other.step(action)
        for tensor, array in zip(ours, theirs, strict=False):
            assert np.array_equal(tensor.detach(), array)


def test_a_control_below_the_weakest_is_not_delivered_and_still_has_a_gradient():
    env = DifferentiableEnv("halo-ops")
    env.reset(0)
    control = torch.full((1, 3), env.task.scaled.weakest_control / 10, requires_grad=True)
    step = env.step_controls(control)
    assert step.reward.item() == 0
    (gradient,) = torch.autograd.grad(env.deviation[0, 3], control)
    assert gradient[0, 0].item() == pytest.approx(env.task.model.durations[0], rel=0.02)
    assert not env.detach().requires_grad


def test_an_episode_that_is_over_stands_still():
    env = DifferentiableEnv("halo-ops", revolutions=2 / 64)
    env.reset(0)
    action = torch.full((1, 3), 0.3, requires_grad=True)
    _, last, beyond = (env.step(action) for _ in range(3))
    assert last.truncated.item() and env.over.item()
    assert torch.equal(last.observation, beyond.observation) and beyond.reward.item() == 0
    assert not torch.autograd.grad(beyond.reward, action)[0].any()


def test_gradients_on_gateway_hold_its_momentum_unloads():
    env = DifferentiableEnv("gateway", 8, corridor_km=3000.0, momentum_unload_m_s=0.03)

    def end(start):
        env.reset(0, start)
        env.step(torch.zeros(8, 3))
        return env.deviation.sum(dim=1)

    start = torch.zeros(8, 6, dtype=torch.float64, requires_grad=True)
    (gradients,) = torch.autograd.grad(end(start).sum(), start)
    nudge = torch.full((8, 6), 3e-8, dtype=torch.float64)
    found = (end(nudge) - end(-nudge)) / 2
    assert (gradients * nudge).sum(dim=1).tolist() == pytest.approx(found.tolist(), rel=2e-5)


@pytest.mark.parametrize("name", ["halo-elliptic", "gateway"])
def test_with_no_disturbance_its_derivatives_are_the_models_transition_matrices(name):
    calm = {"momentum_unload_m_s": 0.0, "solar_pressure_error": 0.0, "random_phase": False}
    env = DifferentiableEnv(name, **calm)

    def end(start):
        env.reset(0, start)
        env.step(torch.zeros(1, 3))
        return env.deviation[0]

    found = torch.autograd.functional.jacobian(end, torch.zeros(1, 6, dtype=torch.float64))[:, 0]
    expected = env.task.model.state_matrices[0]
    assert np.abs(found.numpy() - expected).max() < 1e-5 * np.abs(expected).max()
