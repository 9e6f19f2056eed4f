import numpy as np
import pytest

from cislunar_env import InputError
from cislunar_env.agents import load_policy
from cislunar_env.control import SolverError, Stages, least_delta_v
from cislunar_env.control.planning import _cone_program as _cone
from cislunar_env.envs import load_task
from cislunar_env.evaluation import evaluate, optimum_m_s


def test_from_the_papers_start_it_is_0_181(halo):
    start = {"phase": 0.0, "deviation": 1e-7 * halo.modes.basis(0.0)[:, 0]}
    assert optimum_m_s(halo, [0], start)[0] == pytest.approx(0.181, abs=5e-4)


@pytest.mark.parametrize("task", ["halo", "halo-elliptic"])
@pytest.mark.long
def test_no_successful_policy_undercuts_it_beyond_the_linearisation_error(task):
    optimum = optimum_m_s(task, range(12))
    for name in ("mpc", "pretrained", "tuned-lqr"):
        flown = evaluate(load_policy(name, task), task, range(12))
        assert flown.is_success.sum() >= 11
        assert (flown.delta_v_m_s > 0.99 * optimum)[flown.is_success].all()


def test_the_cone_program_finds_a_known_answer(halo):
    """A particle at speed v, with room for a quarter of its drift, must shed 3v/4 at once."""
    count, speed, step = 40, 1e-4, 0.1
    a, b = np.eye(6) + step * np.eye(6, k=3), np.eye(6, 3, k=-3) * step + np.eye(6, 3) * step**2
    task = load_task(halo, deviation_norm="position")
    cost, room = (
        np.full(count, step * task.system.velocity_unit_m_s),
        np.full(count, speed * count * step / 4),
    )
    stages = Stages(
        np.tile(a, (count, 1, 1)),
        np.tile(b, (count, 1, 1)),
        np.zeros((count, 6)),
        cost,
        np.ones(count),
        room,
    )
    plan = least_delta_v(task, np.array([0, 0, 0, 0.6, 0.8, 0]) * speed, stages)
    assert plan.delta_v_m_s == pytest.approx(0.75 * speed * task.system.velocity_unit_m_s, rel=1e-3)


def test_a_start_that_needs_no_burn_costs_exactly_zero_with_the_gate_open():
    task = load_task("halo", z_th_km=0, revolutions=1)
    assert optimum_m_s(task, range(4)).tolist() == [0, 0, 0, 0]
    assert optimum_m_s(task, [0], {"phase": 0.3, "deviation": [1e-4, 0, 0, 0, 0, 0]})[0] > 0.05


def test_a_solver_that_gives_up_is_not_taken_for_infeasibility(cislunar, monkeypatch):
    usual = _cone.clarabel.DefaultSettings

    def impatient():
        settings = usual()
        settings.max_iter = 2
        return settings

    arguments = ("compare", "coast", "--episodes", 3, "--workers", 1, "--set", "revolutions=4")
    hopeless = cislunar(*arguments, "--set", "u_max_m_s2=1e-7", "--json").json
    monkeypatch.setattr(_cone.clarabel, "DefaultSettings", impatient)
    with pytest.raises(SolverError, match="seed 5"):
        optimum_m_s("halo", [5])
    unsolved = cislunar(*arguments, "--json").json
    assert (hopeless["optimum_infeasible"], hopeless["optimum_unsolved"]) == (3, 0)
    assert (unsolved["optimum_infeasible"], unsolved["optimum_unsolved"]) == (0, 3)
    assert "3 episodes where its solver gave up" in " ".join(cislunar(*arguments).out.split())


def test_it_is_zero_with_nothing_to_do_nan_when_hopeless_and_refused_under_noise():
    assert optimum_m_s(load_task("halo", revolutions=0.5), [0])[0] == 0
    assert np.isnan(optimum_m_s(load_task("halo", u_max_m_s2=1e-7, revolutions=4), [0])[0])
    with pytest.raises(InputError, match="no navigation"):
        optimum_m_s("halo-ops", [0])
