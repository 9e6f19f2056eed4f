import numpy as np
import pytest

from cislunar_env import InputError
from cislunar_env.dynamics import Ephemeris, tdb_seconds
from cislunar_env.envs import StationKeepingEnv, StationKeepingVectorEnv, load_task

EXACT = {
    "solar_pressure_error": 0.0,
    "thrust_magnitude_error": 0.0,
    "thrust_direction_error_deg": 0.0,
    "burn_error_m_s": 0.0,
    "momentum_unload_m_s": 0.0,
}


def test_episodes_start_all_through_a_year_and_last_one():
    env = StationKeepingEnv("halo-ephemeris")
    starts = [env.reset(seed=seed)[1]["epoch_tdb_s"] for seed in range(300)]
    days = (np.array(starts) - tdb_seconds("2027-01-01")) / 86400
    assert 0 <= days.min() < 5 and days.max() > 360
    assert env.task.config.steps * env.task.step_days == pytest.approx(368, abs=1)
    assert env.task.observation_parts == load_task("halo-ops").observation_parts


@pytest.mark.parametrize("name", ["halo-ephemeris", "gateway"])
def test_a_step_is_the_public_model_under_the_commanded_thrust(name):
    env, model = StationKeepingEnv(name, **EXACT), Ephemeris()
    before, action = env.reset(seed=4)[1], np.array([0.3, -0.2, 0.1])
    _, reward, _, _, after = env.step(action)
    epoch, duration_s = before["epoch_tdb_s"], after["epoch_tdb_s"] - before["epoch_tdb_s"]
    asked, impulsive = env.task.thrust_from_action(action), name == "gateway"
    turned = model.from_rotating([*asked, 0, 0, 0], epoch + duration_s / 2 * (not impulsive))[:3]
    start = before["state_icrf_km"] + np.append([0, 0, 0], turned / 1e3) * impulsive
    thrust = turned * (not impulsive)
    end = model.propagate(start, epoch, duration_s, thrust_m_s2=thrust, solar_pressure_m_s2=6e-8)
    assert after["state_icrf_km"] == pytest.approx(end, abs=1e-4)
    assert -reward == pytest.approx(np.linalg.norm(asked) * (1 if impulsive else duration_s))


@pytest.mark.parametrize("name", ["halo-ephemeris", "gateway"])
def test_a_policy_can_tell_the_date_from_its_observation(name):
    envs = StationKeepingVectorEnv(2000, name, max_episode_steps=1)
    envs.reset(seed=0)
    observations, _, _, _, info = envs.step(np.zeros((2000, 3)))
    epochs_s = envs.task.decode(observations).epochs * envs.task.system.time_unit_s
    assert epochs_s == pytest.approx(info["epoch_tdb_s"], abs=1e-3)


def test_the_local_unstable_direction_grows_as_the_floquet_mode_does():
    model = load_task("halo-ephemeris").model
    carried = np.einsum("kij,kj->ki", model.state_matrices[:640], model.unstable_directions[:640])
    assert carried == pytest.approx(
        model.growth[:640, None] * model.unstable_directions[1:641], abs=1e-6
    )
    assert model.growth[:640].prod() ** 0.1 == pytest.approx(157, rel=0.05)


def test_gateway_is_phased_like_the_real_one():
    _, info = StationKeepingEnv("gateway").reset(seed=0, options={"deviation": [0] * 6})
    real = [7515.6206033898, 20208.1270104193, -68140.4636066553]
    assert np.linalg.norm(info["state_icrf_km"][:3] - real) < 1000
    assert load_task("gateway").step_days == pytest.approx(6.562, abs=0.002)


def test_the_corridor_at_perilune_holds_the_true_closest_approach():
    def survives(**corridor):
        env = StationKeepingEnv("gateway", **EXACT, **corridor)
        env.reset(seed=0, options={"deviation": deviation})
        return not env.step(np.zeros(3))[2]

    deviation, passes = [0, 0, 3e-5, 0, 4e-5, 0], []
    for offset in (deviation, [0] * 6):
        info = StationKeepingEnv("gateway").reset(seed=0, options={"deviation": offset})[1]
        times = np.arange(2.8 * 86400, 3.8 * 86400, 5.0)
        start = info["state_icrf_km"], info["epoch_tdb_s"]
        path = Ephemeris().propagate(*start, times, solar_pressure_m_s2=6e-8)
        radii = np.linalg.norm(path[:, :3], axis=1)
        passes.append([times[radii.argmin()] / 60, radii.min()])
    minutes, km = np.abs(np.subtract(*passes))
    for key, size in (("perilune_time_minutes", minutes), ("perilune_radius_km", km)):
        assert survives(**{key: 1.1 * size}) and not survives(**{key: 0.9 * size})


def test_a_corridor_at_perilune_needs_the_ephemeris():
    with pytest.raises(InputError, match="needs the ephemeris"):
        load_task("nrho-ops", perilune_radius_km=50)
