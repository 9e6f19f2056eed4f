import copy

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

from cislunar_env import InputError
from cislunar_env.agents.design import Design
from cislunar_env.agents.sb3.actor import Actor
from cislunar_env.control import Pipeline, forced_response
from cislunar_env.envs import StationKeepingEnv, StationKeepingVecEnv, StationKeepingVectorEnv
from cislunar_env.evaluation import Wrapped, evaluate
from cislunar_env.wrappers import FixHistory, KalmanObservation, MirrorSymmetry, corridor_cost

SHORT = {"config": "halo-ops", "revolutions": 0.5}
COUNT, STEPS = 3, 32


def helped(env):
    return MirrorSymmetry(FixHistory(KalmanObservation(env), fixes=2))


def law(shown):
    """Any function that feels all that it is shown."""
    return np.tanh(shown[..., 18:21] + 0.02 * shown.sum(axis=-1, keepdims=True))


def single_episodes(seed):
    """What two episodes in a row show, the last observation of each included."""
    env, episodes = helped(StationKeepingEnv(SHORT)), []
    for first in (seed, None):
        shown = [env.reset(seed=first)[0]]
        for _ in range(STEPS):
            shown.append(env.step(law(shown[-1]))[0])
        episodes.append(shown)
    return episodes


@pytest.fixture(scope="module")
def expected():
    """[episode, step, spacecraft]"""
    return np.array([single_episodes(seed) for seed in range(COUNT)]).transpose(1, 2, 0, 3)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_a_vector_environment_shows_what_single_ones_do(expected, mode):
    env = helped(StationKeepingVectorEnv(COUNT, SHORT, autoreset_mode=mode))
    shown, _ = env.reset(seed=0)
    for episode in expected:
        for before in episode[:-1]:
            assert shown == pytest.approx(before, abs=1e-5) and shown in env.observation_space
            shown, _, _, _, info = env.step(law(shown))
        last = np.stack(info["final_obs"]) if mode == AutoresetMode.SAME_STEP else shown
        assert last == pytest.approx(episode[-1], abs=1e-5)
        if mode == AutoresetMode.NEXT_STEP:
            shown = env.step(law(shown))[0]
        for i in range(COUNT * (mode == AutoresetMode.DISABLED)):
            shown = env.reset(options={"reset_mask": np.arange(COUNT) == i})[0]


@pytest.mark.parametrize(
    "inner",
    [
        lambda: StationKeepingVecEnv(SHORT, COUNT),
        lambda: DummyVecEnv([lambda: StationKeepingEnv(SHORT)] * COUNT),
    ],
)
def test_a_vec_env_shows_what_single_ones_do(expected, inner):
    env = helped(inner())
    env.seed(0)
    shown = env.reset()
    for episode in expected:
        for before in episode[:-1]:
            assert shown == pytest.approx(before, abs=1e-5)
            shown, _, _, infos = env.step(law(shown))
        last = np.array([info["terminal_observation"] for info in infos])
        assert last == pytest.approx(episode[-1], abs=1e-5)


def test_the_shipped_agents_get_the_same_help(expected):
    env = StationKeepingVectorEnv(COUNT, SHORT)
    actor = Actor(env.task, Design(kalman_filter=True, history=2, mirror=True))
    pipeline, memory, (observations, _) = Pipeline(*actor.pipeline_parts()), {}, env.reset(seed=0)
    for step, shown in enumerate(expected[0][:-1]):
        starts = np.full(COUNT, step == 0)
        estimate = pipeline.observe(observations, memory, starts)
        inputs = actor.inputs(estimate, memory, starts)
        assert inputs == pytest.approx(shown, abs=1e-5)
        decision = actor.decision(law(inputs), inputs, estimate, memory, starts)
        observations = env.step(pipeline.actuate(decision, estimate, memory, starts))[0]


def test_the_kalman_observation_is_nearer_the_truth_than_the_fix():
    errors = []
    for wrap in (lambda env: env, KalmanObservation):
        env, misses = (
            wrap(StationKeepingEnv("halo-ops", solar_pressure_m_s2=0, insertion_position_km=1)),
            [],
        )
        task = env.unwrapped.task
        assert not forced_response(task).any()
        for seed in range(20):
            env.reset(seed=seed)
            for _ in range(27):
                shown, _, _, _, info = env.step(np.zeros(3))
            truth = info["state"] - task.model.states[task.model.node(shown)]
            misses.append(np.linalg.norm(task.deviation(shown) - truth))
        errors.append(np.mean(misses))
    assert errors[1] < 0.6 * errors[0]


def test_the_mirror_shows_two_opposite_starts_alike_and_thrusts_them_apart():
    start, flown = np.array([3e-4, 0, 1e-4, 2e-4, 0, 0]), []
    for sign in (1, -1):
        env = MirrorSymmetry(StationKeepingEnv("halo"))
        shown = env.reset(seed=0, options={"phase": 0.0, "deviation": sign * start})[0]
        flown.append((shown, env.step(np.array([0.5, 0.1, 0]))[4]["control"]))
    assert flown[0][0] == pytest.approx(flown[1][0], abs=1e-6)
    assert flown[0][1].any() and flown[0][1] == pytest.approx(-flown[1][1])


def test_the_history_holds_the_jump_of_each_fix_and_the_action_before_it():
    env = FixHistory(StationKeepingEnv("halo-ops", solar_pressure_m_s2=0, insertion_position_km=1))
    task, shown = env.unwrapped.task, [env.reset(seed=0)[0]]
    for step in range(18):
        shown.append(env.step(np.array([0.01 * step, 0, 0]))[0])  # too short to thrust
    before = task.decode(shown[8])
    jump = task.deviation(shown[9]) - task.model.fly(before.nodes, before.deviations)[0]
    newest, older = shown[9][24:34], shown[18][34:44]
    in_sigmas = 4 * np.sinh(newest[:6] / 2)
    assert in_sigmas == pytest.approx(jump / task.scaled.navigation_errors, abs=0.1)
    assert newest[7:] == pytest.approx([0.08, 0, 0]) and np.array_equal(older, newest)
    assert not shown[8][24:-1].any()


@pytest.mark.filterwarnings("ignore")
def test_they_pass_the_checker_and_survive_a_copy_and_a_spec():
    env = helped(gymnasium.make("cislunar/HaloOps-v0", revolutions=1))
    check_env(env, skip_render_check=True)
    env.reset(seed=0)
    twins = [env, copy.deepcopy(env), gymnasium.make(env.spec)]
    twins[2].reset(seed=0)
    assert len({twin.step(np.full(3, 0.3))[0].tobytes() for twin in twins}) == 1


@pytest.mark.parametrize(
    "inner", [StationKeepingEnv, StationKeepingVecEnv, lambda t: StationKeepingVectorEnv(2, t)]
)
def test_a_model_is_scored_behind_them_and_in_the_estimate_track(inner):
    model = PPO("MlpPolicy", helped(StationKeepingEnv(SHORT)), seed=0)
    model.policy.action_net.weight.data *= 60
    model.track, env = "observation", helped(StationKeepingEnv(SHORT))
    shown, _ = env.reset(seed=1)
    over = [False]
    while not any(over):
        shown, _, *over, info = env.step(model.predict(shown, deterministic=True)[0])
    policy = Wrapped(model, helped(inner(SHORT)))
    flown = evaluate(policy, SHORT, range(3))
    assert flown.delta_v_m_s[1] == pytest.approx(info["delta_v_m_s"], rel=1e-3) != 0
    assert policy.track == "estimate"


def test_a_wrong_order_is_refused():
    env = StationKeepingEnv("halo-ops")
    with pytest.raises(InputError, match="apply it first"):
        KalmanObservation(FixHistory(env))
    with pytest.raises(InputError, match="apply FixHistory first"):
        FixHistory(MirrorSymmetry(env))
    with pytest.raises(InputError, match="NormalizeObservation changes"):
        MirrorSymmetry(gymnasium.wrappers.NormalizeObservation(env))


def test_the_cost_is_one_on_leaving_the_corridor_and_zero_at_the_time_limit():
    for revolutions, total in ((0.5, 0), (5, 1)):
        task = {"config": "halo-ops", "revolutions": revolutions}
        single, vector = StationKeepingEnv(task), corridor_cost(StationKeepingVectorEnv(1, task))
        vec_env, costs, over = corridor_cost(StationKeepingVecEnv(task)), [], [False]
        single.reset(seed=0), vector.reset(seed=0), vec_env.seed(0), vec_env.reset()
        while not any(over):
            _, _, *over, info = single.step(np.zeros(3))
            batched = vector.step(np.zeros((1, 3)))[4], vec_env.step(np.zeros((1, 3)))[3][0]
            costs.append([info["cost"], batched[0]["cost"][0], batched[1]["cost"]])
        assert np.sum(costs, axis=0).tolist() == costs[-1] == [total] * 3


def test_a_vector_wrapper_reads_its_own_batchs_autoreset_mode():
    def batch(mode):
        making = {"vectorization_mode": "sync", "vector_kwargs": {"autoreset_mode": mode}}
        return gymnasium.make_vec("cislunar/HaloOps-v0", 2, revolutions=2 / 64, **making)

    def seen(envs):
        return [envs.reset(seed=0)[0], *(envs.step(np.zeros((2, 3)))[0] for _ in range(5))]

    modes = gymnasium.vector.AutoresetMode
    alone = seen(FixHistory(batch(modes.SAME_STEP), fixes=2))
    first, _ = batch(modes.SAME_STEP), batch(modes.NEXT_STEP)
    assert np.array_equal(seen(FixHistory(first, fixes=2)), alone)
