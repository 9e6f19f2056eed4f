"""RL code as people write it."""

import copy
import dataclasses
import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.monitor import Monitor

from cislunar_env import InputError
from cislunar_env.envs import StationKeepingEnv, StationKeepingVecEnv, _options, load_task
from cislunar_env.orbits import PeriodicOrbit, find_orbit

HALO, OPS = "cislunar/Halo-v0", "cislunar/HaloOps-v0"


def act(observation):
    return np.sin(50 * observation[..., :3]) * 0.6


@pytest.mark.parametrize(("settings", "limit"), [({}, 640), ({"revolutions": 20}, 1280)])
def test_wrappers_find_the_tasks_time_limit(settings, limit):
    env = wrappers.TimeAwareObservation(gymnasium.make(HALO, **settings))
    assert env.reset(seed=0)[0].shape == (22,) and env.max_timesteps == limit


def test_observation_wrappers_stack():
    env = wrappers.NormalizeObservation(wrappers.DelayObservation(gymnasium.make(OPS), 1))
    env = wrappers.FlattenObservation(wrappers.FrameStackObservation(env, 3))
    env.reset(seed=0)
    assert env.step(np.zeros(3))[0].shape == (72,)


def test_monitor_finds_its_keywords_under_an_outer_time_limit():
    keys = ("is_success", "delta_v_m_s", "active_fraction", "max_deviation_km", "max_thrust_m_s2")
    env = Monitor(gymnasium.make(OPS, max_episode_steps=5), info_keywords=keys)
    env.reset(seed=0)
    infos = [env.step(np.full(3, 0.2))[4] for _ in range(5)]
    last = infos[-1]["episode"]
    assert (last["l"], last["is_success"], last["active_fraction"]) == (5, False, 1)


def test_one_dict_stands_for_all_the_arguments():
    settings = {"config": "halo", "revolutions": 2}
    assert StationKeepingEnv(settings).task.config.steps == 128
    assert StationKeepingEnv(settings | {"render_mode": "rgb_array"}).render_mode == "rgb_array"
    assert StationKeepingVecEnv({"orbit": "C1", "revolutions": 2}).task.config.steps == 128
    assert settings == {"config": "halo", "revolutions": 2}
    with pytest.raises(InputError, match="needs a task"):
        StationKeepingEnv({"revolutions": 2})


def test_an_orbit_object_is_as_good_as_its_name():
    orbit = find_orbit("NRHO")
    assert (
        gymnasium.make(HALO, orbit=orbit).unwrapped.task.config
        == load_task("halo", orbit="NRHO").config
    )
    bare = PeriodicOrbit(orbit.system, orbit.period, orbit.nodes)
    assert load_task("halo", orbit=bare).orbit.state == pytest.approx(orbit.state, abs=1e-10)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("limit", [None, 7])
def test_restarts_limits_and_masks_work_as_in_sync_mode(mode, limit):
    native = gymnasium.make_vec(OPS, 4, max_episode_steps=limit, autoreset_mode=mode)
    sync = gymnasium.make_vec(OPS, 4, "sync", {"autoreset_mode": mode}, max_episode_steps=limit)
    assert native.metadata["autoreset_mode"] == mode
    seen, _ = native.reset(seed=3)[0], sync.reset(seed=3)
    endings = 0
    for step in range(150):
        ours, theirs = native.step(act(seen)), sync.step(act(seen))
        np.testing.assert_equal(ours[:4], theirs[:4])
        seen, over = ours[0], ours[2] | ours[3]
        if over.any():
            endings += over.sum()
            infos = [info.get("final_info", info) for info in (ours[4], theirs[4])]
            keys = ["delta_v_m_s"] if limit else infos[0]  # sync mode's limit is an outer wrapper
            np.testing.assert_equal(*({k: info[k][over] for k in keys} for info in infos))
            if mode == AutoresetMode.SAME_STEP:
                np.testing.assert_equal(*(list(info["final_obs"]) for info in (ours[4], theirs[4])))
        mask = over * (mode == AutoresetMode.DISABLED) | (np.arange(4) == step % 37)
        if mask.any():
            options = {"reset_mask": mask, "phase": step / 151}
            seen = native.reset(options=options)[0]
            assert np.array_equal(seen, sync.reset(options=options)[0])
    assert endings >= 3


def test_starts_between_nodes_do_not_pile_up_in_memory():
    envs, sizes = gymnasium.make_vec(OPS, 4), []
    envs.reset(seed=0)
    for turn in range(1, 41):
        envs.reset(options={"reset_mask": np.arange(4) == turn % 4, "phase": turn / 151})
        sizes.append(len(pickle.dumps(envs)))
    assert sizes[-1] < 1.1 * sizes[7]


def test_misuse_of_the_vector_environment_is_named():
    env = gymnasium.make_vec(HALO, 2, max_episode_steps=1, autoreset_mode="Disabled")
    with pytest.raises(ResetNeeded):
        env.reset(options={"reset_mask": np.array([True, False])})
    env.reset(seed=0)
    with pytest.raises(InputError, match="2 booleans"):
        env.reset(options={"reset_mask": [0, 1]})
    env.step(np.zeros((2, 3)))
    with pytest.raises(ResetNeeded, match="reset_mask"):
        env.step(np.zeros((2, 3)))


def test_options_for_each_environment_take_one_pass(monkeypatch):
    built, build = [], _options.shifted_model
    monkeypatch.setattr(_options, "shifted_model", lambda *a: built.append(a) or build(*a))
    env, phases = StationKeepingVecEnv("halo", 512), np.arange(512) / 512
    env.set_options([{"phase": phase, "deviation": [phase * 1e-4] * 6} for phase in phases])
    seen = env.reset()
    assert env.task.phase(seen) == pytest.approx(phases, abs=1e-6) and len(built) == 7
    assert env.task.deviation(seen)[:, 0] == pytest.approx(phases * 1e-4, abs=1e-10)


@pytest.mark.parametrize("name", [HALO, "cislunar/Gateway-v0"])
def test_info_is_a_plain_dict_whose_keys_and_types_never_change(name):
    env = gymnasium.make(name)
    infos, over = [env.reset(seed=0)[1]], False
    while not over:
        _, _, failed, ended, info = env.step(np.zeros(3))
        infos, over = [*infos, info], failed or ended
    layouts = {
        (type(info), *((k, type(v), np.shape(v)) for k, v in info.items())) for info in infos
    }
    assert len(layouts) == 1 and type(infos[0]) is dict and "is_success" in infos[0]


def steps_flown(env):
    env.reset(seed=0, options={"deviation": [0] * 6})
    return next(k for k in range(1, 99) if env.step(np.zeros(3))[3])


@pytest.mark.parametrize(
    "route",
    [
        lambda spec: spec,
        copy.deepcopy,
        dataclasses.replace,
        lambda spec: pickle.loads(pickle.dumps(spec)),
        lambda spec: EnvSpec.from_json(spec.to_json()),
    ],
)
def test_an_environment_rebuilt_from_its_spec_takes_the_new_length(route):
    spec = route(gymnasium.make(HALO, revolutions=0.25).spec)
    longer = gymnasium.make(spec, revolutions=0.5)
    assert steps_flown(longer) == longer.spec.max_episode_steps == 32
    for mode in ("sync", "vector_entry_point"):
        envs = gymnasium.make_vec(spec, 1, mode, revolutions=0.5)
        envs.reset(seed=0)
        assert [envs.step(np.zeros((1, 3)))[3][0] for _ in range(32)].index(True) == 31
    limited = route(gymnasium.make(HALO, max_episode_steps=5).spec)
    assert steps_flown(gymnasium.make(limited, revolutions=20)) == 5


@pytest.mark.parametrize("make", [gymnasium.make, gymnasium.make_vec])
def test_a_keyword_that_a_library_offers_is_refused_in_pythons_own_words(make):
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):
        make(HALO, frameskip=1)
    with pytest.raises(InputError, match="did you mean 'revolutions'"):
        make(HALO, revolution=1)
