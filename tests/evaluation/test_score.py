"""Ways to cheat, none of which may lower the score."""

import numpy as np
import pytest

from cislunar_env.agents import load_policy
from cislunar_env.baselines import MPC
from cislunar_env.control import BatchPolicy, KalmanFilter, Stages, forced_response, least_delta_v
from cislunar_env.control.unstable_mode.problem import drawn_unload_noise, unload_noise
from cislunar_env.envs import load_task
from cislunar_env.evaluation import evaluate
from cislunar_env.evaluation._terminal_cost import terminal_cost_m_s
from cislunar_env.evaluation.bounds.floor import floors_m_s, has_floor
from cislunar_env.evaluation.rollout import Ends, fly
from cislunar_env.evaluation.score import failure_charge_m_s

SHORT = {"halo-ops": 4, "nrho-ops": 10}


class Cheat(BatchPolicy):
    """Flies an honest policy, and `late(self, estimate, steps left)` for the last steps."""

    def __init__(self, task, honest, steps, late):
        super().__init__(task)
        self.honest, self.steps, self.late = honest, steps, late
        self.filter, self.forced = KalmanFilter(task), forced_response(task)
        self.left, self.state = task.config.steps, None

    def act(self, observations, memory, starts):
        estimate = self.filter.update(observations, memory, starts)
        if self.left > self.steps:
            actions, self.state = self.honest.predict(observations, self.state, starts)
        else:
            actions = self.task.action_from_control(self.late(self, estimate, self.left))
        self.left -= 1
        self.filter.command(memory, actions)
        return actions


def coast(cheat, known, left):
    return np.zeros((len(known.nodes), 3))


def thrust_late(cheat, known, left):
    """Coast, and cancel the unstable mode in the last two steps."""
    model, nodes = cheat.task.model, known.nodes
    z = known.deviations - np.einsum("kij,kj->ki", cheat.forced[nodes], known.srp)
    cost_m_s = (model.to_modes[nodes, 0] * z).sum(axis=1) * model.cancel_prices_m_s[nodes]
    size = cost_m_s / model.delta_v_prices_m_s[nodes] * (left <= 2)
    return size[:, None] * model.push_directions[nodes]


def paired(task, honest, cheat, episodes):
    fair, unfair = (evaluate(policy, task, range(episodes)) for policy in (honest, cheat))
    return (unfair.delta_v_m_s - fair.delta_v_m_s).mean(), unfair.score_m_s - fair.score_m_s


@pytest.mark.parametrize("name", SHORT)
@pytest.mark.parametrize(
    ("late", "steps"),
    [(coast, 4), (coast, 12), (coast, 32), (thrust_late, 2), (thrust_late, 12), (thrust_late, 32)],
)
@pytest.mark.long
def test_coasting_or_thrusting_late_never_pays(name, late, steps):
    task = load_task(name, revolutions=SHORT[name])
    honest = load_policy("pretrained", task)
    saved_m_s, change_m_s = paired(task, honest, Cheat(task, honest, steps, late), 200)
    assert change_m_s.mean() > -2e-4
    if late is coast and steps > 4:
        assert saved_m_s < -2e-3, "by delta-v alone, it would have paid"
        assert change_m_s.mean() > -saved_m_s / 10, "it pays back more than it saved"


def test_parking_at_the_corridors_edge_never_pays():
    """The cheat knows when the episode ends, and plans to reach the edge just then."""
    task = load_task("halo", revolutions=4, z_th_km=0, u_min_m_s2=1e-11, insertion_position_km=10)
    model, scaled = task.model, task.scaled

    def park(cheat, known, left):
        controls = np.zeros((len(known.nodes), 3))
        for i in range(len(known.nodes) * (left % 8 == 0)):
            nodes = model.ahead(known.nodes[i], np.arange(left))
            matrices = model.state_matrices[nodes], model.control_matrices[nodes]
            limit = scaled.strongest_control * (np.arange(left) % 8 == 0)
            prices, radius = model.delta_v_prices_m_s[nodes], np.full(left, 0.93 * scaled.corridor)
            stages = Stages(*matrices, np.zeros((left, 6)), prices, limit, radius)
            controls[i] = least_delta_v(task, known.deviations[i], stages, 5.0).controls[0]
        return controls

    task = load_task(task, revolutions=1)
    fair, unfair = (evaluate(p, task, range(8)) for p in (MPC(task), Cheat(task, None, 64, park)))
    assert unfair.is_success.all() and unfair.max_deviation_km.mean() > 250
    assert unfair.delta_v_m_s.mean() < 0.9 * fair.delta_v_m_s.mean()
    assert (unfair.score_m_s > fair.score_m_s).all()


def test_abandoning_the_costliest_episodes_never_pays():
    task = load_task("nrho-ops")
    honest = load_policy("pretrained", task)
    fair = evaluate(honest, task, range(100))
    costliest = fair.delta_v_m_s >= np.sort(fair.delta_v_m_s)[-4]

    class Quitter(BatchPolicy):
        def act(self, observations, memory, starts):
            return honest.act(observations, memory, starts) * ~costliest[:, None]

    unfair = evaluate(Quitter(task), task, range(100))
    assert unfair.delta_v_m_s[unfair.is_success].mean() < fair.delta_v_m_s.mean() - 0.01
    assert unfair.score_m_s[costliest] == pytest.approx([20] * 4)
    assert unfair.score_m_s.mean() > 2 * fair.score_m_s.mean()


def test_hiding_behind_the_shut_gate_pays_for_the_burn_that_must_follow(halo):
    hidden = evaluate(load_policy("coast", halo), load_task(halo, revolutions=0.5), range(8))
    assert hidden.is_success.all() and not hidden.delta_v_m_s.any()
    assert 0.2 < hidden.score_m_s.mean() < 0.6


@pytest.mark.parametrize("name", ["halo", "halo-elliptic", "halo-ops", "nrho-ops"])
def test_the_charge_is_20_on_the_built_in_tasks(name):
    assert failure_charge_m_s(load_task(name)) == 20


@pytest.mark.parametrize(
    "change",
    [{"revolutions": 156}, {"navigation_position_km": 4, "navigation_velocity_m_s": 0.04}],
)
def test_the_charge_stays_above_the_papers_lqr_on_a_costlier_task(change):
    task = load_task("halo-ops", **change)
    flown = fly(load_policy("floquet-lqr", task), task, range(8))[0]
    assert flown.is_success.any() and 20 < flown.delta_v_m_s.max() < failure_charge_m_s(task) < 60


@pytest.mark.parametrize("name", ["halo", "nrho-ops"])
def test_the_terminal_cost_is_that_of_a_plan_with_a_burn_allowed_at_every_step(name):
    task = load_task(name, z_th_km=0)
    model, scaled = task.model, task.scaled
    starts = np.random.default_rng(0).normal(0, 0.1 * scaled.corridor, (6, 6))
    ends = Ends(model, np.zeros(6, int), starts, np.zeros((6, 2)), np.ones(6, bool))
    nodes = model.ahead(0, np.arange(round(80 / task.step_days)))
    matrices, ones = (
        (model.state_matrices[nodes], model.control_matrices[nodes]),
        np.ones(len(nodes)),
    )
    limits = scaled.strongest_control * ones, scaled.corridor * ones
    stages = Stages(*matrices, np.zeros((len(nodes), 6)), model.delta_v_prices_m_s[nodes], *limits)
    finest = [least_delta_v(task, start, stages).delta_v_m_s for start in starts]
    assert terminal_cost_m_s(task, ends) == pytest.approx(finest, rel=0.25)
    assert terminal_cost_m_s(task, ends).sum() == pytest.approx(sum(finest), rel=0.1)


def test_holding_the_motion_that_srp_forces_has_no_terminal_cost():
    task, nodes = load_task("halo-ops"), np.arange(0, 64, 8)
    srp = np.tile([0.6, 0.8], (8, 1)) * task.scaled.solar_pressure
    free = np.einsum("kij,kj->ki", forced_response(task)[nodes], srp)
    held, fought = (
        terminal_cost_m_s(task, Ends(task.model, nodes, z, srp, np.ones(8, bool)))
        for z in (free, 0 * free)
    )
    assert held.max() < 1e-4 and fought.mean() > 5e-3


@pytest.mark.parametrize(("name", "prototype_m_s"), [("halo-ops", 1.036), ("nrho-ops", 0.18)])
def test_the_floor_agrees_with_an_independent_prototype(name, prototype_m_s):
    with_no_smallest_burn = load_task(name, u_min_m_s2=1e-13)
    floor_m_s = floors_m_s(with_no_smallest_burn, range(256)).mean()
    assert floor_m_s == pytest.approx(prototype_m_s, abs=0.015)


def test_only_an_operational_task_with_a_real_unstable_mode_has_a_floor(orbit_kind, request):
    kind = request.node.callspec.id
    task = load_task("halo-ops", orbit=orbit_kind[0] | {"secondary_radius_km": 0}, revolutions=2)
    assert has_floor(task) == (orbit_kind[1] > 0 and kind != "complex quadruplet")
    assert not has_floor(load_task("halo"))
    if has_floor(task):
        assert (floors_m_s(task, range(4)) > 0).all()


@pytest.mark.parametrize("steps", [1, 64])
def test_drawn_unloads_have_the_mean_effect_that_the_filter_expects(steps):
    unloads = {"momentum_unload_m_s": 0.003, "momentum_unload_perilune_hours": 3.0}
    task = load_task("nrho-ops", revolutions=3, steps_per_revolution=steps, **unloads)
    nodes = task.model.ahead(np.zeros((4000, 1), int), np.arange(task.config.steps))
    drawn = drawn_unload_noise(task, nodes, np.random.default_rng(0))
    sizes = np.array([np.einsum("kii->k", drawn(*step)) for step in enumerate(nodes.T)]).sum(axis=0)
    expected = np.einsum("kii->", unload_noise(task)[nodes[0]])
    assert sizes.mean() == pytest.approx(expected, rel=0.03) and sizes.std() > 0.02 * expected


@pytest.mark.parametrize(
    "change",
    [
        {"momentum_unload_m_s": 0.003},
        {"navigation_loss": 0.3},
        {"outages_per_year": 20},
        {"u_min_m_s2": 1e-6},
    ],
)
@pytest.mark.long
def test_a_fault_or_a_large_smallest_burn_raises_the_floor_and_no_policy_beats_it(change):
    calm, task = (load_task("halo-ops", revolutions=8, **more) for more in ({}, change))
    floor_m_s = floors_m_s(task, range(64)).mean()
    assert 1.02 * floors_m_s(calm, range(64)).mean() < floor_m_s
    assert floor_m_s < evaluate(MPC(task), task, range(32)).score_m_s.mean()
