import gymnasium
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

from cislunar_env import InputError
from cislunar_env.agents import load_policy
from cislunar_env.envs import StationKeepingEnv, load_task

KM = 1 / 389703.264829278
COAST, BURN = np.zeros(3), np.array([0.5, 0, 0])


def started(x_km=0.0, config="halo", phase=0.0, **overrides):
    env = StationKeepingEnv(config, **overrides)
    return env, *env.reset(
        seed=0, options={"phase": phase, "deviation": [0, 0, x_km * KM, 0, 0, 0]}
    )


def fly(env, policy, seed=0):
    observation, _ = env.reset(seed=seed)
    rewards = []
    while True:
        observation, reward, terminated, truncated, info = env.step(policy(observation))
        rewards.append(reward)
        if terminated or truncated:
            return rewards, terminated, truncated, info


@pytest.mark.parametrize("config", ["halo", "halo-elliptic"])
@pytest.mark.parametrize("phase", [0.0, 0.3])
def test_steps_follow_scipy_from_what_info_reports(config, phase, scipy_flow):
    env, observation, info = started(120, config, phase)
    orbit = env.task.orbit
    assert info["time"] == pytest.approx(phase * orbit.period)
    assert env.task.phase(observation) == pytest.approx(phase, abs=1e-7)
    assert info["state"] - orbit.states(info["time"]) == pytest.approx(
        [0, 0, 120 * KM, 0, 0, 0], abs=1e-14
    )
    for _ in range(5):
        observation, *_, after = env.step(BURN)
        expected = scipy_flow(
            orbit.system,
            info["state"],
            info["time"],
            after["time"] - info["time"],
            after["control"],
        )
        assert after["control"][0] > 0
        assert after["state"] == pytest.approx(expected, abs=1e-11)
        assert env.task.deviation(observation) == pytest.approx(
            expected - orbit.states(after["time"]), abs=1e-10
        )
        info = after


def test_the_thruster_starts_only_beyond_z_th():
    assert not started(99)[0].step(BURN)[4]["control"].any()
    assert started(101)[0].step(BURN)[4]["control"].any()


def test_a_running_thruster_stays_on_inside_z_th_but_cannot_restart_there():
    env = StationKeepingEnv("halo")
    env.reset(options={"deviation": [0, 0, 0, 0, 0, 101 * KM]})
    observation = env.step([0, 0, -0.9])[0]
    assert np.linalg.norm(env.task.deviation(observation)) < 100 * KM
    fired = [env.step(action)[4]["control"].any() for action in ([0.26, 0, 0], [0.24, 0, 0], BURN)]
    assert fired == [True, False, False]


@pytest.mark.parametrize(
    ("action", "m_s2"), [(0.25, 1e-7), (0.625, 1e-6), (1.0, 1e-5), (7.0, 1e-5)]
)
def test_thrust_runs_logarithmically_from_u_min_to_u_max(action, m_s2):
    env = started(150)[0]
    _, reward, *_, info = env.step([0, -action, 0])
    assert info["control"] * env.task.system.acceleration_unit_m_s2 == pytest.approx([0, -m_s2, 0])
    assert -reward == pytest.approx(m_s2 * env.task.step_days * 86400)


def test_an_action_outside_the_box_is_clipped_to_it():
    outside, edge = (started(150)[0].step(a)[4]["control"] for a in ([5, 0.5, -9], [1, 0.5, -1]))
    assert np.array_equal(outside, edge)


@given(
    st.floats(-8, -4), st.tuples(*[st.floats(-1, 1)] * 3).filter(lambda v: np.linalg.norm(v) > 0.1)
)
def test_thrust_survives_the_round_trip_through_an_action(halo, exponent, direction):
    unit, size = np.array(direction) / np.linalg.norm(direction), 10.0**exponent
    expected = unit * min(size, 1e-5) * (size >= 1e-7 * (1 - 1e-9))
    assert halo.thrust_from_action(halo.action_from_thrust(unit * size)) == pytest.approx(
        expected, abs=3e-6 * size
    )
    assert halo.thrust_from_action(halo.action_from_thrust(unit * 1e-7)).any()


def test_elliptic_delta_v_and_peak_thrust_are_physical():
    env, e = started(150, "halo-elliptic", revolutions=1 / 128)[0], 0.0549
    info = env.step([0.625, 0, 0])[4]

    def rate(nu):
        return (
            (1 + e * np.cos(nu)) ** 3
            / (1 - e**2) ** 2
            * (1 - e**2) ** 1.5
            / (1 + e * np.cos(nu)) ** 2
        )

    seconds = quad(rate, 0, info["time"])[0] * env.task.system.time_unit_s
    assert info["delta_v_m_s"] == pytest.approx(1e-6 * seconds)
    assert info["max_thrust_m_s2"] == pytest.approx(1e-6 * (1 + e) ** 3 / (1 - e**2) ** 2)


@pytest.mark.parametrize("config", ["halo", "halo-elliptic"])
def test_a_successful_episode_returns_minus_its_delta_v(config):
    env = StationKeepingEnv(config)
    policy = load_policy("floquet-lqr", env)
    rewards, terminated, truncated, info = fly(env, lambda seen: policy.predict(seen)[0])
    assert (len(rewards), terminated, truncated, info["is_success"]) == (640, False, True, True)
    assert sum(rewards) == pytest.approx(-info["delta_v_m_s"], abs=1e-12)
    assert info["active_fraction"] == pytest.approx(np.mean(np.array(rewards) < 0), abs=0.03)
    assert 100 < info["max_deviation_km"] < 300


def test_leaving_early_costs_more_than_any_success_and_the_last_step_can_fail():
    rewards, terminated, _, info = fly(StationKeepingEnv("halo"), lambda _: COAST)
    assert terminated and not info["is_success"] and info["max_deviation_km"] > 300
    assert -sum(rewards) > 1e-5 * 10 * np.pi * 382981.289
    last = fly(StationKeepingEnv("halo", revolutions=len(rewards) / 64), lambda _: COAST)
    assert last[1:3] == (True, False) and not last[3]["is_success"]


def test_impact_inside_a_step_is_a_failure():
    def passes(radius_km):
        orbit = {"name": "NRHO", "secondary_radius_km": radius_km}
        env = StationKeepingEnv(
            "halo", orbit=orbit, steps_per_revolution=15, deviation_norm="position"
        )
        env.reset(options={"phase": 7 / 15, "deviation": [0, 40 * KM, 0, 0, 0, 0]})
        return not env.step(COAST)[2]

    assert passes(3000.0) and not passes(3290.0)


def test_starts_lie_along_the_unstable_mode_over_one_revolutions_growth(halo):
    env = gymnasium.make_vec("cislunar/Halo-v0", 2000)
    deviations = halo.deviation(env.reset(seed=0)[0])
    sizes = deviations @ halo.modes.basis(0.0)[:, 0]
    assert np.linalg.norm(deviations, axis=1) == pytest.approx(np.abs(sizes), rel=1e-5)
    spread = np.log(np.abs(sizes) / 1e-7) / np.log(155)
    assert np.percentile(spread, [0, 25, 75, 100]) == pytest.approx(
        [-0.5, -0.25, 0.25, 0.5], abs=0.03
    )
    assert np.mean(sizes > 0) == pytest.approx(0.5, abs=0.04)


def test_the_observations_parts_mean_what_they_say():
    env, observation, _ = started(150, phase=0.25)
    task, parts = env.task, env.task.observation_parts
    basis = task.modes.basis(np.pi / 4)
    assert observation[parts["deviation"]] == pytest.approx([0, 0, 1.5, 0, 0, 0], abs=1e-6)
    assert basis @ observation[parts["modes"]] == pytest.approx([0, 0, 1.5, 0, 0, 0], abs=1e-6)
    assert observation[parts["phase"].start : parts["distance"].stop] == pytest.approx(
        [1, 0, 0, 1, 1.5], abs=1e-6
    )
    push = observation[parts["push"]] / np.linalg.norm(observation[parts["push"]])
    pushed, coasted = env.step(0.4 * push)[0], started(150, phase=0.25)[0].step(COAST)[0]
    assert abs(pushed[parts["unstable"]]) < abs(coasted[parts["unstable"]])


@pytest.mark.parametrize(
    "action", [[np.nan, 0, 0], [0, np.inf, 0], [0, 0], [[0, 0, 0]], "up", None]
)
def test_a_bad_action_is_refused_and_leaves_the_episode_alone(action):
    env, twin = started(150)[0], started(150)[0]
    with pytest.raises(InputError, match="action"):
        env.step(action)
    assert np.array_equal(env.step(BURN)[0], twin.step(BURN)[0])


def test_stepping_outside_an_episode_asks_for_a_reset():
    env = StationKeepingEnv("halo", revolutions=1 / 64)
    with pytest.raises(ResetNeeded, match="before reset"):
        env.step(COAST)
    env.reset()
    env.step(COAST)
    with pytest.raises(ResetNeeded, match="over"):
        env.step(COAST)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"fase": 0.5}, "did you mean 'phase'"),
        ({"phase": 3.0}, "fraction of the period"),
        ({"deviation": [1e-7]}, "6 numbers"),
        ({"deviation": [50, 0, 0, 0, 0, 0]}, "seems to be in km"),
    ],
)
def test_a_bad_reset_option_names_its_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        StationKeepingEnv("halo").reset(options=options)


def test_shaping_changes_the_reward_by_a_potential_and_nothing_else():
    policy = load_policy("floquet-lqr", "halo")
    plain, shaped = (
        fly(
            gymnasium.make("cislunar/Halo-v0", shaping=weight), lambda seen: policy.predict(seen)[0]
        )
        for weight in (0.0, 1.0)
    )
    assert np.array_equal(plain[3]["state"], shaped[3]["state"])
    credit = np.cumsum(np.subtract(shaped[0], plain[0]))  # minus the cost of cancelling the mode
    assert -0.6 < credit.min() < -0.1 and credit.max() < 1e-3


@pytest.mark.parametrize(
    ("aid", "charged_km", "free_km"), [("soft_corridor_m_s", 250, 120), ("shut_gate_m_s", 50, 120)]
)
def test_a_soft_charge_applies_in_its_own_region(aid, charged_km, free_km):
    assert started(charged_km, **{aid: 1.0})[0].step(COAST)[1] < -0.3
    assert started(free_km, **{aid: 1.0})[0].step(COAST)[1] == 0


def test_wide_starts_cover_every_phase_and_mode_inside_the_corridor():
    task = load_task("halo")
    seen = gymnasium.make_vec("cislunar/Halo-v0", 2000, wide_starts=0.5).reset(seed=0)[0]
    distance = seen[:, task.observation_parts["distance"]][:, 0]
    wide = seen[distance > 0.01]
    assert len(wide) / 2000 == pytest.approx(0.5, abs=0.04) and distance.max() < 3
    assert len(np.unique(task.phase(wide).round(4))) == 64
    assert (wide[:, task.observation_parts["modes"]].std(axis=0) > 0.2).all()
