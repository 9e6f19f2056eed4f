"""The penalties' gradient against differences, and the exact burns against SciPy."""

import numpy as np
import pytest

from cislunar_env._compiled import run
from cislunar_env.agents.gradient.exact_burns import ExactBurns
from cislunar_env.agents.gradient.penalties import Reached, adding_penalties
from cislunar_env.control import Estimator
from cislunar_env.control.linear.perilune import corridor_constraints
from cislunar_env.envs import StationKeepingVectorEnv, load_task

AIDS = {"soft_corridor_m_s": 0.03, "soft_corridor_start": 0.4, "shut_gate_m_s": 0.002}


def soft_corridor_m_s(share):
    """The square of the depth beyond the start, with a wall in the outer quarter."""
    depth = max((share - 0.4) / 0.6, 0)
    return 0.03 * (depth**2 + 40 * max(depth - 0.75, 0) ** 2)


def charge_m_s(task, matrix, deviation, is_linear):
    """Written out apart from the package."""
    shares = matrix @ deviation
    size, gate = np.linalg.norm(shares[:6]), task.scaled.gate / task.scaled.corridor
    total_m_s = 0.03 * np.hypot(size, 0.1) if is_linear else soft_corridor_m_s(size)
    if gate:
        total_m_s += 0.002 * max(1.15 - size / gate, 0)
    return total_m_s + sum(soft_corridor_m_s(abs(share)) for share in shares[6:])


@pytest.mark.parametrize(
    ("name", "is_linear"), [("halo", False), ("halo-ops", True), ("gateway", False)]
)
def test_the_penalties_gradient_matches_differences_of_their_charge(name, is_linear):
    task, random, count = load_task(name, **AIDS), np.random.default_rng(0), 60
    constraints, nodes = corridor_constraints(task), np.arange(count)
    deviations = random.normal(size=(count, 6))
    shares = np.einsum("kij,kj->ki", constraints[nodes], deviations)
    largest = np.maximum(np.linalg.norm(shares[:, :6], axis=1), np.abs(shares[:, 6:]).max(axis=1))
    deviations *= (random.uniform(0.1, 1.3, count) / largest)[:, None]
    weights, finished = random.choice([0.0, 1.0, 300.0], count), nodes % 7 == 0

    costates, reached = np.ones((count, 6)), Reached(nodes, deviations, weights)
    run([adding_penalties(task, constraints, reached, finished, costates, is_linear)])

    expected = np.zeros((count, 6))
    for e in np.flatnonzero(~finished):
        nudge = 1e-6 * np.linalg.norm(deviations[e])
        for axis, change in enumerate(nudge * np.eye(6)):
            ahead, behind = (
                charge_m_s(task, constraints[e], deviations[e] + sign * change, is_linear)
                for sign in (1, -1)
            )
            expected[e, axis] = weights[e] * (ahead - behind) / (2 * nudge)
    assert (np.abs(expected).max(axis=1) > 1).sum() > 15
    assert costates - 1 == pytest.approx(expected, rel=1e-4, abs=1e-8 * np.abs(expected).max())


def burns_for(task, deviations):
    """The nodes, the burns that cancel the unstable mode to first order, and the exact ones."""
    count, model = len(deviations), task.model
    starts = {"deviation": deviations, "phase": np.arange(count) / 8}
    observations, _ = StationKeepingVectorEnv(count, task).reset(seed=0, options=starts)
    estimate = Estimator().estimate(task.decode(observations), {})
    nodes = estimate.nodes
    modes = np.einsum("ki,ki->k", model.to_modes[nodes, 0], estimate.deviations)
    sizes = modes * model.cancel_prices_m_s[nodes] / model.delta_v_prices_m_s[nodes]
    exact = (linear := sizes[:, None] * model.push_directions[nodes]).copy()
    run([ExactBurns(task).making(estimate, exact)])
    return nodes, linear, exact


def test_an_exact_burn_holds_the_orbit_where_the_linear_one_loses_it(scipy_flow):
    task = load_task("halo", z_th_km=0)
    model, nodes = task.model, 8 * np.arange(4)
    deviations = 3e-5 * model.unstable_directions[nodes] + 1e-4 * model.from_modes[nodes, :, 2]
    found, linear, exact = burns_for(task, deviations)
    assert found.tolist() == nodes.tolist()

    def final_km(e, control):
        time, step = model.times[nodes[e]], model.durations[0]
        state = scipy_flow(task.system, model.states[nodes[e]] + deviations[e], time, step, control)
        state = scipy_flow(task.system, state, time + step, 2.5 * task.orbit.period - step)
        return np.linalg.norm(state - model.states[nodes[e] + 32]) * task.system.length_unit_km

    by_exact, by_linear = (max(map(final_km, range(4), burns)) for burns in (exact, linear))
    assert by_exact < 100 and by_linear > task.config.corridor_km


def test_a_remainder_below_the_smallest_burn_waits_and_a_due_one_is_topped_up():
    task = load_task("halo", z_th_km=0)
    model, nodes, weakest = task.model, np.array([0, 8]), task.scaled.weakest_control
    per_burn = weakest * model.delta_v_prices_m_s[nodes] / model.cancel_prices_m_s[nodes]
    deviations = ([0.3, 0.95] * per_burn)[:, None] * model.unstable_directions[nodes]
    _, linear, (waiting, due) = burns_for(task, deviations)
    assert not waiting.any()
    assert weakest <= np.linalg.norm(due) < 1.3 * weakest
    assert due @ model.push_directions[8] == pytest.approx(np.linalg.norm(linear[1]), rel=0.01)
