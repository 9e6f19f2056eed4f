"""The gymnax interface flies the very episodes of the NumPy batch."""

import shutil
import subprocess
import sys
from pathlib import Path

import gymnax.wrappers
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cislunar_env.jax
from cislunar_env import InputError
from cislunar_env._manifest import TASKS
from cislunar_env.envs import StationKeepingVectorEnv

EXAMPLE = Path(__file__).parent.parent / "examples" / "jax_es.py"
STEPS = 40
LEARNER = """
import jax, numpy as np, cislunar_env.jax
def spend(run, steps):
    env, params = cislunar_env.jax.make(run.task)
    def fly(key):
        step = lambda state, _: env.step(key, state, np.zeros(3), params)[1:3]
        return jax.lax.scan(step, env.reset(key, params)[1], length=steps)[1]
    return jax.jit(jax.vmap(fly))(jax.random.split(jax.random.key(0), 8)).block_until_ready()
def within(run):
    spend(run, 10)
    return lambda observation: np.zeros(3)
def beyond(run):
    run.report(lambda observation: np.zeros(3))
    spend(run, 1000)
"""


def rollout(env, params):
    def fly(key, actions):
        def step(state, action):
            observation, state, *outcome, info = env.step(key, state, action, params)
            return state, (observation, *outcome, info["final_observation"])

        first, state = env.reset(key, params)
        return first, jax.lax.scan(step, state, actions)[1]

    return fly


@pytest.mark.parametrize(
    "name",
    [name if name == "halo-ops" else pytest.param(name, marks=pytest.mark.long) for name in TASKS],
)
def test_under_jit_scan_and_nested_vmap_it_flies_the_episodes_of_the_numpy_batch(name):
    env, params = cislunar_env.jax.make(name)
    params = params.replace(max_steps_in_episode=25)
    actions = np.random.default_rng(0).uniform(-1, 1, (2, 3, STEPS, 3)).astype(np.float32)
    keys = jax.vmap(jax.vmap(jax.random.key))(jnp.arange(6).reshape(2, 3))
    first, flown = jax.jit(jax.vmap(jax.vmap(rollout(env, params))))(keys, actions)
    flown = [np.reshape(part, (6, STEPS, -1)) for part in flown]
    batch = StationKeepingVectorEnv(6, name, autoreset_mode="SameStep", max_episode_steps=25)
    assert (batch.reset(seed=0)[0] == np.reshape(first, (6, -1))).all()
    for step in range(STEPS):
        *outcome, info = batch.step(actions.reshape(6, STEPS, 3)[:, step])
        for own, expected in zip(flown, outcome, strict=False):
            assert (own[:, step] == np.float32(expected).reshape(6, -1)).all()
        for i in np.flatnonzero(info.get("_final_obs", [])):
            assert (flown[4][i, step] == info["final_obs"][i]).all()
    assert (flown[2] | flown[3]).any()


@pytest.fixture(scope="module")
def made():
    return cislunar_env.jax.make("halo-ops", revolutions=0.125)


def test_the_step_is_pure(made):
    env, params = made
    _, state = env.reset(key := jax.random.PRNGKey(3), params)
    once, again = (env.step(key, state, jnp.ones(3), params) for _ in range(2))
    assert jax.tree.all(jax.tree.map(np.array_equal, once, again))
    assert once[1].time == 1 and once[2] < 0
    assert (env.step_env(key, state, jnp.ones(3), params)[0] == once[0]).all()


def test_the_wrappers_of_gymnax_accept_it(made):
    env, params = made
    wrapped = gymnax.wrappers.LogWrapper(gymnax.wrappers.FlattenObservationWrapper(env))
    observation, state = wrapped.reset(key := jax.random.key(0), params)
    assert wrapped.observation_space(params).contains(observation)
    for _ in range(8):
        *_, info = (outcome := wrapped.step(key, state, jnp.array([0.3, 0, 0]), params))
        state = outcome[1]
    assert info["is_success"] and info["returned_episode_lengths"] == 8
    assert info["returned_episode_returns"] == pytest.approx(-float(info["delta_v_m_s"]), 1e-5)
    as_gym = gymnax.wrappers.GymnaxToGymWrapper(env, params)
    assert as_gym.step(as_gym.action_space.sample())[0].shape == (24,)


def test_a_gradient_and_other_mistakes_get_clear_errors(made):
    env, params = made
    _, state = env.reset(key := jax.random.key(0), params)
    with pytest.raises(InputError, match="has no gradient"):
        jax.grad(lambda action: env.step(key, state, action, params)[2])(jnp.ones(3))
    stopped = jax.grad(lambda a: a[0] * env.step(key, state, jax.lax.stop_gradient(a), params)[2])
    assert stopped(jnp.ones(3))[0] < 0
    with pytest.raises(InputError, match=r"use jax\.vmap"):
        env.step(key, state, jnp.ones((4, 3)), params)
    with pytest.raises(Exception, match="NaN"):
        env.step(key, state, jnp.full(3, jnp.nan), params)[0].block_until_ready()


def test_without_the_extra_the_message_names_the_command():
    program = (
        "import sys; sys.modules['gymnax'] = sys.modules['jax'] = None; import cislunar_env.jax"
    )
    said = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
    assert 'pip install -c constraints.txt ".[jax]"' in said


@pytest.mark.long
def test_the_suite_counts_its_steps_and_ends_it_at_the_budget(cislunar):
    Path("in_jax.py").write_text(LEARNER)
    options = "--task", "halo", "--steps", 400, "--seeds", 1, "--workers", 1, "--json"
    algorithms = cislunar("suite", "in_jax:within", "in_jax:beyond", *options).json["algorithms"]
    assert [(own["runs"][0]["steps"], "error" in own["runs"][0]) for own in algorithms] == [
        (80, False),
        (400, False),
    ]


@pytest.mark.long
def test_the_example_learns_as_an_entry_of_the_suite(cislunar):
    shutil.copy(EXAMPLE, "jax_es.py")
    options = "--task", "halo-ops", "--steps", 1_000_000, "--seeds", 1, "--workers", 1, "--json"
    ((run,),) = (
        own["runs"] for own in cislunar("suite", "jax_es:train", *options).json["algorithms"]
    )
    assert run["success_rate"] > 0.9 and run["score_m_s"] < 12
