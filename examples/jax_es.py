"""Evolution strategies in JAX. Each update compiles as one function, with the simulator inside it.

Train several seeds at once with `python examples/jax_es.py`. As an entry of the suite, run this in
the folder examples: `cislunar suite jax_es:train --task halo-ops --steps 1000000 --seeds 1`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import cislunar_env.jax
from cislunar_env.jax import StationKeeping
from cislunar_env.suite import TrainingRun

PAIRS, EPISODES, HORIZON = 16, 2, 128  # of opposite trials, of each trial, and steps of each
UPDATE_STEPS = 2 * PAIRS * EPISODES * HORIZON
NOISE, LEARNING_RATE = 0.15, 0.15
FEATURES = 9
DISTANCE_CHARGE = 0.005


def act(weights: Array, observation: Array, parts: dict[str, slice]) -> Array:
    """A linear policy on the deviation, and on the direction that lowers its unstable mode."""
    features = jnp.concatenate([observation[parts["deviation"]], observation[parts["push"]]])
    return jnp.tanh(weights @ features)


def cost(env: StationKeeping, params: Any, weights: Array, key: Array) -> Array:
    """A short episode's fuel, and a charge for its deviation. Each step after a failure is dear."""
    parts = env.task.observation_parts

    def step(carry: Any, _: None) -> tuple[Any, Array]:
        observation, state, has_failed = carry
        action = act(weights, observation, parts)
        observation, state, reward, terminated, _, _ = env.step(key, state, action, params)
        has_failed |= terminated
        charge = DISTANCE_CHARGE * jnp.sum(observation[parts["deviation"]] ** 2)
        return (observation, state, has_failed), jnp.where(has_failed, 0.3, charge - reward)

    _, costs = jax.lax.scan(step, (*env.reset(key, params), False), length=HORIZON)
    return costs.sum()


def update(env: StationKeeping, params: Any, weights: Array, key: Array) -> tuple[Array, Array]:
    """Every trial flies the same episodes, and the weights move towards those that rank best."""
    noise_key, episode_key = jax.random.split(key)
    noise = jax.random.normal(noise_key, (PAIRS, *weights.shape))
    noise = jnp.concatenate([noise, -noise])
    each_episode = jax.vmap(functools.partial(cost, env, params), (None, 0))
    keys = jax.random.split(episode_key, EPISODES)
    costs = jax.vmap(each_episode, (0, None))(weights + NOISE * noise, keys).mean(axis=1)
    ranks = costs.argsort().argsort() / (len(costs) - 1) - 0.5
    return weights - LEARNING_RATE * jnp.tensordot(ranks, noise, 1) / PAIRS**0.5, costs.mean()


def learn(env: StationKeeping, params: Any, updates: int, key: Array) -> tuple[Array, Array]:
    """The last weights, and each update's mean cost."""
    step = functools.partial(update, env, params)
    return jax.lax.scan(step, jnp.zeros((3, FEATURES)), jax.random.split(key, updates))


def train(run: TrainingRun) -> Callable[[np.ndarray], np.ndarray]:
    env, params = cislunar_env.jax.make(run.task)
    whole_run = jax.jit(functools.partial(learn, env, params, run.steps // UPDATE_STEPS))
    weights, parts = np.asarray(whole_run(jax.random.key(run.seed))[0]), env.task.observation_parts
    columns = np.r_[parts["deviation"], parts["push"]]
    return lambda observation: np.tanh(observation[..., columns] @ weights.T)


if __name__ == "__main__":
    env, params = cislunar_env.jax.make("halo-ops")
    seeds = jax.random.split(jax.random.key(0), 3)
    _, costs = jax.jit(jax.vmap(functools.partial(learn, env, params, 60)))(seeds)
    for first, last in zip(costs[:, 0], costs[:, -1], strict=True):
        print(f"The cost fell from {first:.2f} to {last:.2f}")
