import copy
import multiprocessing
import pickle
import subprocess
import sys
import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.wrappers.vector import NormalizeObservation, RecordEpisodeStatistics
from stable_baselines3.common.env_checker import check_env as check_sb3_env

from cislunar_env import InputError
from cislunar_env._manifest import TASKS
from cislunar_env.envs import StationKeepingVecEnv

IDS = {task: f"cislunar/{entry.id}" for task, entry in TASKS.items()}


def act(observation):
    """A bad policy that depends on what it sees, so that episodes end at different times."""
    return np.sin(50 * observation[..., :3]) * 0.6


@pytest.mark.parametrize("env_id", IDS.values())
def test_both_checkers_pass_without_warnings(env_id):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gymnasium.make(env_id).unwrapped)
        check_sb3_env(gymnasium.make(env_id))


@pytest.mark.parametrize("task", IDS)
def test_the_native_vector_environment_equals_single_ones_through_restarts(task):
    native = gymnasium.make_vec(IDS[task], 5)
    singles = gymnasium.make_vec(IDS[task], 5, vectorization_mode="sync")
    observations, endings = native.reset(seed=11)[0], 0
    assert np.array_equal(observations, singles.reset(seed=11)[0])
    for _ in range(400):
        ours, theirs = native.step(act(observations)), singles.step(act(observations))
        assert all(map(np.array_equal, ours[:4], theirs[:4]))
        observations, ended = ours[0], ours[2] | ours[3]
        endings += ended.sum()
        for name, values in ours[4].items():
            assert np.array_equal(values[ended], theirs[4][name][ended])
    assert endings >= 10


@pytest.mark.parametrize("task", IDS)
def test_the_sb3_environment_equals_a_single_one_through_restarts(task):
    batch, single = StationKeepingVecEnv(task, 3), gymnasium.make(IDS[task])
    batch.seed(20)
    observations, expected, endings, total = batch.reset(), single.reset(seed=22)[0], 0, 0.0
    for _ in range(400):
        assert np.array_equal(observations[2], expected)
        expected, reward, terminated, truncated, info = single.step(act(expected))
        observations, rewards, dones, infos = batch.step(act(observations))
        assert (rewards[2], dones[2]) == (np.float32(reward), terminated or truncated)
        total += reward
        if dones[2]:
            assert np.array_equal(infos[2]["terminal_observation"], expected)
            assert infos[2]["TimeLimit.truncated"] == truncated
            assert (infos[2]["delta_v_m_s"], infos[2]["episode"]["r"]) == (
                info["delta_v_m_s"],
                total,
            )
            expected, endings, total = single.reset()[0], endings + 1, 0.0
    assert endings >= 2


def test_the_sb3_environment_takes_options_for_each_episode():
    batch = StationKeepingVecEnv("halo", 3)
    batch.set_options([{"phase": 0.3}, {}, {"phase": 0.71}])
    batch.reset()
    phases = batch.task.phase(batch.step(np.zeros((3, 3)))[0])
    assert phases == pytest.approx(np.array([0.3, 0, 0.71]) + 1 / 64, abs=1e-6)


def trace(env, steps=60):
    observations = env.reset(seed=0)[0]
    for _ in range(steps):
        observations, rewards, *_ = env.step(act(observations))
    return np.column_stack([observations, rewards])


def test_threads_change_nothing_and_a_bad_action_moves_no_episode():
    one, three = (gymnasium.make_vec(IDS["halo-ops"], 301, num_threads=n) for n in (1, 3))
    assert np.array_equal(trace(one), trace(three))
    actions = np.zeros((301, 3))
    actions[-1] = np.nan
    with pytest.raises(InputError, match="NaN"):
        three.step(actions)
    actions[-1] = 0
    assert np.array_equal(one.step(actions)[0], three.step(actions)[0])


@pytest.mark.filterwarnings("ignore:.*fork")
def test_threads_already_in_use_still_work_in_a_forked_child():
    env, context = (
        gymnasium.make_vec(IDS["halo-ops"], 64, num_threads=2),
        multiprocessing.get_context("fork"),
    )
    expected, results = trace(env), context.Queue()
    child = context.Process(target=lambda: results.put(trace(env)), daemon=True)
    child.start()
    assert np.array_equal(results.get(timeout=60), expected)


@pytest.mark.parametrize("method", ["fork", "forkserver", "spawn"])
@pytest.mark.long
def test_worker_processes_give_the_same_episodes(method):
    options = {"vectorization_mode": "async", "vector_kwargs": {"context": method}}
    workers = gymnasium.make_vec(f"cislunar_env:{IDS['halo-ops']}", 2, **options)
    try:
        assert np.array_equal(trace(workers), trace(gymnasium.make_vec(IDS["halo-ops"], 2)))
    finally:
        workers.close()


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize(
    "make", [gymnasium.make, lambda name: gymnasium.make_vec(name, 4, num_threads=2)]
)
def test_a_copy_continues_the_episode_on_its_own(make, clone):
    env = make(IDS["halo-ops"])
    observation = env.reset(seed=5, options={"phase": 0.123})[0]
    action = act(env.step(act(observation) / 2)[0]) / 2
    twin = clone(env)
    ahead = [twin.step(action) for _ in range(10)]
    for expected in ahead:
        np.testing.assert_equal(env.step(action), expected)
    assert np.array_equal(env.reset()[0], twin.reset()[0])


def test_gymnasiums_vector_wrappers_work_on_the_native_environment():
    env = NormalizeObservation(
        RecordEpisodeStatistics(gymnasium.make_vec(IDS["halo"], 8, revolutions=0.125))
    )
    env.reset(seed=0, options={"deviation": [0, 0, 3e-4, 0, 0, 0]})
    for _ in range(8):
        observations, *_, info = env.step(np.full((8, 3), 0.15))
    assert info["_episode"].all() and (info["episode"]["l"] == 8).all()
    assert info["episode"]["r"] == pytest.approx(-info["delta_v_m_s"])
    assert info["delta_v_m_s"].min() > 0 and np.isfinite(observations).all()


def test_using_an_environment_loads_no_heavy_library():
    program = (
        "import sys, gymnasium\n"
        "env = gymnasium.make('cislunar_env:cislunar/Halo-v0', render_mode='rgb_array')\n"
        "env.reset(); env.step(env.action_space.sample())\n"
        "print([name for name in ('torch', 'matplotlib', 'pygame') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"
