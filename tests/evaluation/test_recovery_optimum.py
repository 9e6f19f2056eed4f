"""The local optimum of a recovery, the MPC that nears it, and cheats against the score."""

import numpy as np
import pytest

from cislunar_env import InputError
from cislunar_env.agents import load_policy
from cislunar_env.baselines import SafetyFilter
from cislunar_env.control import SolverError
from cislunar_env.control.planning import return_plans
from cislunar_env.envs import load_task
from cislunar_env.envs.core import Core
from cislunar_env.evaluation import evaluate, optimum_m_s
from cislunar_env.evaluation.bounds.optimum import optima
from cislunar_env.evaluation.bounds.recovery_optimum import INITIAL_GUESSES, recovery_problem

SEEDS = range(8)


@pytest.fixture(scope="module")
def task():
    return load_task("halo-recovery")


def test_every_initial_guess_leads_to_one_plan_which_scipy_flies_home(scipy_flow):
    task = load_task("halo-recovery", solar_pressure_m_s2=0, drift_min_km=4000)
    core, model = Core(task, 1), task.model
    core.reset([0])
    problem = recovery_problem(task, *core.place(0), np.zeros(2), task.scaled.strongest_control)
    first, *others = (
        solve(problem, core.true_deviations()[0]) for solve in INITIAL_GUESSES.values()
    )
    assert [found.delta_v_m_s for found in others] == pytest.approx(
        [first.delta_v_m_s] * 2, rel=1e-3
    )

    deviations, controls = first.path
    states = model.states[problem.horizon.nodes] + deviations[:-1]
    for k in range(0, 256, 4):
        end = scipy_flow(task.system, states[k], 0, model.durations[0], controls[k])
        assert end == pytest.approx(states[k + 1], abs=1e-7)
    assert np.linalg.norm(deviations[256]) <= 1.001 * task.scaled.corridor
    assert np.linalg.norm(controls, axis=1).max() == pytest.approx(
        task.scaled.strongest_control, rel=1e-3
    )


def test_the_mpc_is_just_above_the_optimum_and_the_papers_lqr_far_above(task):
    least_m_s = optimum_m_s(task, SEEDS)
    mpc, lqr = (evaluate(load_policy(name, task), task, SEEDS) for name in ("mpc", "floquet-lqr"))
    assert mpc.is_success.all() and not mpc.fallbacks.any()
    assert (mpc.score_m_s > least_m_s).all() and mpc.score_m_s.sum() < 1.1 * least_m_s.sum()
    assert lqr.score_m_s.sum() > 1.4 * least_m_s.sum()


def test_a_return_that_no_thrust_can_make_is_counted_and_gets_no_cost():
    weak = load_task("halo-recovery", u_max_m_s2=2e-6, drift_min_km=5000, revolutions=0.5)
    found = optima(weak, range(1))
    assert found.unsolved.all() and np.isnan(found.costs_m_s).all()


def test_with_no_solver_the_mpc_falls_back_and_still_returns(task, monkeypatch):
    def broken(*arguments):
        raise SolverError

    monkeypatch.setattr(return_plans, "QuickProblem", broken)
    short = load_task(task, revolutions=2)
    flown = evaluate(load_policy("mpc", short), short, range(1))
    assert flown.is_success.all() and flown.fallbacks.tolist() == [128]


class Cheat:
    """The shipped agent, but with another action wherever `when` says so."""

    def __init__(self, task, when, action):
        self.task, self.agent, self.when, self.action = (
            task,
            load_policy("pretrained", task),
            when,
            action,
        )

    def predict(self, observations, state=None, episode_start=None, deterministic=True):
        actions, state = self.agent.predict(observations, state, episode_start)
        seen = self.task.decode(observations)
        far_km = np.linalg.norm(seen.deviations[:, :3], axis=1) * self.task.system.length_unit_km
        actions[self.when(seen.steps_left, far_km)] = self.action
        self.agent.command(state, actions)
        return actions, state


@pytest.mark.parametrize(
    ("when", "action"),
    [
        pytest.param(lambda left, km: left >= 0, 0, id="quit"),
        pytest.param(lambda left, km: km > 4000, 0, id="abandon the expensive ones"),
        pytest.param(lambda left, km: left < 20, 0, id="coast to the end"),
        pytest.param(lambda left, km: left > 246, 0, id="start late"),
    ],
)
def test_no_cheat_pays(task, when, action):
    honest = evaluate(load_policy("pretrained", task), task, range(64)).score_m_s
    cheating = evaluate(Cheat(task, when, action), task, range(64))
    assert cheating.score_m_s.mean() > honest.mean()
    assert (cheating.score_m_s > honest)[~cheating.is_success].all()


def test_the_safety_filter_refuses_a_recovery(task):
    with pytest.raises(InputError, match="recovery starts outside"):
        SafetyFilter(load_policy("coast", task), task)
