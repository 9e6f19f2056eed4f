"""Every name that commit 42548da made public, called as a program of that time would call it."""

import math
from pathlib import Path

import gymnasium
import numpy as np
import pytest

import cislunar_env
from cislunar_env import dynamics, envs, evaluation, orbits
from cislunar_env.agents import load_policy
from cislunar_env.baselines import MPC, FloquetLQR, LQRSolution, LQRWeights, solve_lqr

EXPECTED = np.load(Path(__file__).with_name("v1") / "expected.npz")
START = {"phase": 0.25, "deviation": [2.5e-4, 1e-4, -1e-4, 5e-5, 0, 1e-4]}
FLAGS = {
    "compare": "task episodes seed set mpc optimum no-optimum out workers scheduler json",
    "benchmark": "seed steps episodes mpc out json",
    "train": "task seed seeds steps residual-on imitate set resume out workers scheduler json",
    "tune": "task generations episodes out json",
    "orbit": "row state family period jacobi eccentricity mass-ratio length-unit-km time-unit-s "
    "secondary-radius-km plot write-task conditions json",
    "reproduce": "starts out workers json",
    "speed": "only json",
}


@pytest.mark.parametrize("name", ["Halo", "HaloElliptic", "HaloOps", "NrhoOps"])
def test_each_id_starts_and_flies_as_it_did(name):
    env, rows = gymnasium.make(f"cislunar/{name}-v0"), []
    env.reset(seed=7, options=None if name.endswith("Ops") else START | {"phase": 0.0})
    for step in range(8):
        observation, reward, *_, info = env.step(0.3 * np.sin(step + np.arange(3)))
        rows.append([*observation, reward, *info["state"], info["time"], info["delta_v_m_s"]])
    assert info["delta_v_m_s"] > 0 and set(info) >= {"state", "time", "control", "delta_v_m_s"}
    assert np.array(rows) == pytest.approx(EXPECTED[f"{name}/flight"], rel=1e-6, abs=1e-6)
    assert np.array(rows)[:, -9:] == pytest.approx(EXPECTED[f"{name}/flight"][:, -9:], abs=1e-9)
    starts = [env.reset(seed=seed)[0] for seed in range(4)]
    assert np.array(starts) == pytest.approx(EXPECTED[f"{name}/starts"], rel=1e-6, abs=1e-6)


def test_dynamics():
    system = dynamics.System(
        mass_ratio=0.01215058560962404,
        length_unit_km=389703.264829278,
        time_unit_s=382981.289129055,
        secondary_radius_km=1737.1,
        primary_radius_km=6378.1,
        eccentricity=0.0,
    )
    assert system == dynamics.EARTH_MOON
    assert system.velocity_unit_m_s == pytest.approx(1017.5517)
    assert system.acceleration_unit_m_s2 * system.time_unit_days == pytest.approx(0.01177722)
    state, push = [1.1437, 0, 0.1575, 0, -0.2219, 0], {"time": 0.0, "control": (1e-3, 0, 0)}
    end = dynamics.propagate(system, state, duration=1e-5, sunlight=(0, 0), sun_rate=0.0, **push)
    arc = dynamics.transition(system=system, state=state, duration=1e-5, **push)
    assert isinstance(arc, dynamics.Transition) and arc.state == pytest.approx(end)
    rates = dynamics.state_derivative(system, state, **push)
    assert (end - state) / 1e-5 == pytest.approx(rates, abs=1e-4)
    slopes = dynamics.jacobian(system, state, time=0.0)
    assert (arc.matrix - np.eye(6)) / 1e-5 == pytest.approx(slopes, abs=1e-4)
    assert arc.control_matrix[3:] == pytest.approx(1e-5 * np.eye(3), abs=1e-9)
    assert arc.closest_approach == pytest.approx(0.2216, abs=1e-4)
    assert dynamics.jacobi_constant(system, state=state) == pytest.approx(3.0622, abs=1e-4)
    assert dynamics.lagrange_points(system)[1, 0] == pytest.approx(1.155682)
    time = dynamics.time_from_true_anomaly(true_anomaly=1.0, eccentricity=0.1)
    assert dynamics.true_anomaly_from_time(time=time, eccentricity=0.1) == pytest.approx(1)


def test_orbits(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "id,x0,y0,z0,vx0,vy0,vz0,jacobi,period,stability\n7,1.1437,0,0.1575,0,-0.2219,0,3.06,3.1416,78"
    )
    (row,) = orbits.read_catalog(path=path)
    assert isinstance(row, orbits.CatalogRow)
    assert (row.id, row.jacobi, row.stability_index, row.system) == ("7", 3.06, 78, {})
    for orbit in (
        orbits.find_orbit(name="C1"),
        orbits.find_orbit(file=path, row=0),
        orbits.find_orbit(state=row.state, period=row.period, eccentricity=0.0),
    ):
        assert isinstance(orbit, orbits.PeriodicOrbit) and orbit.system == dynamics.EARTH_MOON
        facts = orbit.period, orbit.period_days, orbit.jacobi, np.trace(orbit.monodromy)
        assert facts == pytest.approx((math.pi, 13.926, 3.0622, 156.96), rel=2e-3)
        assert orbit.closure < 1e-10 and orbit.collision is None and orbit.closest_approach_km > 3e4
        assert orbit.states(time=0.0) == pytest.approx(orbit.state) == orbit.nodes[0]
    modes = orbits.floquet_modes(orbit=orbit)
    assert isinstance(modes, orbits.FloquetModes) and modes.orbit is orbit
    assert (modes.unstable_count, modes.signs[0]) == (1, 1)
    assert modes.stability_index == pytest.approx(modes.multipliers[0].real / 2, rel=1e-3)
    assert modes.exponents[0] == pytest.approx(modes.exponent_matrix[0, 0])
    assert np.linalg.norm(modes.basis(time=0.0), axis=0) == pytest.approx(np.ones(6))


def test_envs():
    task = envs.load_task(config=envs.TaskConfig(orbit="C1"), revolutions=1)
    assert isinstance(task, envs.Task) and envs.Task(task.config).config.steps == 64
    assert task.config.replace(z_th_km=5).plain()["z_th_km"] == 5
    assert task.config.perfect_knowledge and not task.config.operational
    assert (task.failure_penalty_m_s, task.step_days) == pytest.approx((14, 0.2175874))
    assert task.modes.orbit is task.orbit and task.system is task.orbit.system
    single = envs.StationKeepingEnv(config=task, render_mode=None, z_th_km=0)
    observation, _ = single.reset(seed=0, options=START)
    assert task.deviation(observation=observation) == pytest.approx(START["deviation"], abs=1e-10)
    assert task.phase(observation=observation) == pytest.approx(0.25)
    assert task.observation_parts["push"] == slice(18, 21)
    action = task.action_from_thrust(thrust_m_s2=[1e-6, 0, 0])
    assert task.thrust_from_action(action=action) == pytest.approx([1e-6, 0, 0])
    first = gymnasium.make("cislunar/StationKeeping-v0", config="halo").reset(seed=1)[0]
    vector = envs.StationKeepingVectorEnv(num_envs=2, config="halo", num_threads=2, revolutions=1)
    baselines3 = envs.StationKeepingVecEnv(config="halo", num_envs=2, num_threads=1, revolutions=1)
    baselines3.seed(0)
    assert np.array_equal(vector.reset(seed=0)[0][1], first)
    assert np.array_equal(baselines3.reset()[1], first)
    with pytest.raises(ValueError) as refusal:
        envs.load_task("halo", u_min_m_s2=-1)
    assert refusal.type is cislunar_env.InputError and cislunar_env.__version__


def test_baselines_and_evaluation():
    task = envs.load_task("halo", revolutions=1)
    weights = LQRWeights(beta_r=2, beta_v=1, alpha=3, gamma=(100, 0, 0, 0, 0, 0))
    solution = solve_lqr(modes=task.modes, weights=weights)
    assert isinstance(solution, LQRSolution) and solution.weights == weights
    assert solution.gain(time=0.0) == pytest.approx(solution.riccati(time=0.0)[3:] / 3)
    assert np.abs(solution.closed_loop_multipliers).max() < 1
    lqr = FloquetLQR(env=task, weights=weights)
    assert lqr.solution.gain(0.0) == pytest.approx(solution.gain(0.0)) and lqr.task is task
    settings = {"horizon_days": 30, "fine_steps": 6, "coarse_stages": 20, "near_radius": 0.9}
    mpc = MPC(env=task, far_radius=0.8, replan_burns=1, slack_burns=0, **settings)
    readings, start = [], START | {"phase": 0.0}

    def spring(craft):
        readings.append(craft)
        return -4e-11 * craft.position_error_m - 1e-5 * craft.velocity_error_m_s

    least = evaluation.optimum_m_s(env=task, seeds=[0], options=start)
    controller = evaluation.Controller(function=spring, env=task)
    for policy in (lqr, mpc, controller, load_policy(name="pretrained", env=task)):
        flown = evaluation.evaluate(policy=policy, env=task, seeds=[0], options=start)
        assert isinstance(flown, evaluation.Episodes) and policy.method
        assert flown.is_success[0] and flown.delta_v_m_s[0] > 0.99 * least[0] > 0
        assert (flown.seed[0], flown.fallbacks[0], flown.solves[0] > 0) == (0, 0, policy is mpc)
        assert 0 < flown.active_fraction[0] <= 1 and 100 < flown.max_deviation_km[0] < 300
        assert flown.max_thrust_m_s2[0] > 0 < flown.decision_time_s[0] < flown.days[0]
    craft = readings[0]
    assert isinstance(craft, evaluation.Reading) and hasattr(evaluation.Policy, "predict")
    assert (craft.phase, craft.thrusting, craft.gate_open, craft.memory) == (0, False, True, {})
    keywords = {"state": None, "episode_start": None, "deterministic": True}
    assert lqr.predict(observation=craft.observation, **keywords)[0].shape == (3,)


@pytest.mark.parametrize("command", FLAGS)
def test_each_command_keeps_its_flags(cislunar, command):
    for flag in FLAGS[command].split():
        said = cislunar(command, f"--{flag}", "--help", "--help")
        assert said.status == 0, said.err
    assert cislunar(command, "--never-a-flag", "--help").refused("--never-a-flag")
