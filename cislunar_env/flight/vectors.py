"""Test vectors from a flown episode, and a C program that checks them on the target."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._c_data import number
from cislunar_env.control import ControllerInput
from cislunar_env.dynamics import kepler
from cislunar_env.dynamics.ephemeris import STATE_UNITS_KM, UNIT_S
from cislunar_env.envs import Task
from cislunar_env.envs.loading import without_aids
from cislunar_env.evaluation.rollout import Rollout
from cislunar_env.flight.templating import USUAL_PREFIX, checked_prefix, rendered

MOST_STEPS = 256
ACTION_TOLERANCE = 2e-3
# The C code rounds otherwise than Python. The vectors end before a step at which a change of the
# observations by this share would tip a decision, such as whether to burn at all.
_ROUNDING = 3e-7


class Vectors(NamedTuple):
    """What an episode showed a policy, and what the policy did, with a row for each step.

    Attributes:
        records: The fields of `cislunar_navigation`, in order, with `steps_left` last.
        commands: The thrust in m/s², or the burn in m/s, and then the duration in s.
        observations: The task's observations.
        actions: The policy's actions.
    """

    records: Array
    commands: Array
    observations: Array
    actions: Array


def _start_times_s(task: Task, nodes: Array) -> Array:
    model = task.model
    if task.config.ephemeris:
        return model.times[nodes] * UNIT_S
    first_s = model.durations_s[: nodes[0]].sum()
    return first_s + np.cumsum(model.durations_s[nodes]) - model.durations_s[nodes]


def _states_km(task: Task, seen: ControllerInput) -> Array:
    """The measured states from the Moon's centre, in the header's frame and units."""
    model, system = task.model, task.system
    states = model.states[seen.nodes] + seen.deviations
    states[:, 0] -= 1 - system.mass_ratio
    if ephemeris := task.config.ephemeris:
        epochs_s = model.times[seen.nodes] * UNIT_S
        return ephemeris.forces().from_rotating(states * STATE_UNITS_KM, epochs_s)
    # The frame of the elliptic problem pulsates, and its time is the true anomaly.
    e, anomalies = system.eccentricity, model.times[seen.nodes, None]
    near = 1 + e * np.cos(anomalies)
    positions = states[:, :3] * kepler.primary_distance(anomalies, e)
    velocities = (states[:, 3:] * near + states[:, :3] * e * np.sin(anomalies)) / np.sqrt(1 - e**2)
    return np.hstack([positions, velocities / system.time_unit_s]) * system.length_unit_km


def _commands(task: Task, seen: ControllerInput, actions: Array) -> Array:
    model, nodes = task.model, seen.nodes
    controls = task.control_from_action(actions) * seen.gate_open[:, None]
    if model.frames is not None:
        controls = np.einsum("kij,kj->ki", model.frames["thrust_axes"][nodes], controls)
    vectors = controls * model.delta_v_prices_m_s[nodes, None]
    if not model.impulsive:
        vectors /= model.durations_s[nodes, None]
    return np.column_stack([vectors, model.durations_s[nodes]])


def _sure_steps(policy: Any, observations: Array, actions: Array) -> int:
    """How many of the first steps no rounding error can tip."""
    deviation, state = policy.task.observation_parts["deviation"], None
    factors = 1 + _ROUNDING * np.array([[-1], [1]], np.float32)
    for step, (observation, action) in enumerate(zip(observations, actions, strict=True)):
        nudged = np.tile(observation, (2, 1))
        nudged[:, deviation] *= factors
        answers, state = policy.predict(nudged, state, np.full(2, step == 0))
        if np.abs(answers - action).max() > ACTION_TOLERANCE / 4:
            return max(step, 1)
    return len(actions)


def flown_vectors(policy: Any, seed: int, most_steps: int = MOST_STEPS) -> Vectors:
    """The start of the Python policy's episode of this seed."""
    task = policy.task
    rollout, rows = Rollout(without_aids(task), policy, [seed]), []
    episode, is_available = rollout.core.episodes[0], True
    for ended in itertools.islice(rollout, most_steps):
        rows.append((rollout.observations[0], rollout.actions[0], is_available))
        is_available = episode["elapsed_s"] >= episode["outage_end_s"]
        if len(ended):
            break
    observations, actions, available = map(np.array, zip(*rows, strict=True))
    count = _sure_steps(policy, observations, actions)
    observations, actions, available = observations[:count], actions[:count], available[:count]

    seen, parts = task.decode(observations), task.observation_parts
    suns = observations[:, parts["sun"]] if "sun" in parts else np.zeros((count, 2))
    counts = seen.fix_ages, available, seen.steps_left
    times_s = _start_times_s(task, seen.nodes)
    records = np.column_stack([times_s, _states_km(task, seen), suns, *counts])
    return Vectors(records, _commands(task, seen, actions), observations, actions)


class SelfTest(NamedTuple):
    """The texts of the vectors' header, and of the program that checks them."""

    vectors: str
    program: str
    steps: int


def _listed(values: Array, suffix: str = "") -> str:
    return "{" + ", ".join(f"{number(value)}{suffix}" for value in values) + "}"


def self_test(
    policy: Any, seed: int, header_name: str, vectors_name: str, prefix: str = USUAL_PREFIX
) -> SelfTest:
    """For the controller whose header has this name.

    Args:
        policy: The policy that was exported.
        seed: That of the episode to fly.
        header_name: The name of the controller's header.
        vectors_name: The name under which the program finds the vectors.
        prefix: That of the controller.
    """
    task, flown = policy.task, flown_vectors(policy, seed)
    steps = []
    for record, command, observation, action in zip(*flown, strict=True):
        counts = record[9 : 12 if task.config.is_recovery else 11].astype(int)
        fields = [
            number(record[0]),
            *map(_listed, np.split(record[1:9], [3, 6])),
            *map(str, counts),
        ]
        steps.append(
            {
                "navigation": "{" + ", ".join(fields) + "}",
                "command": f"{{{_listed(command[:3])}, {number(command[3])}}}",
                "observation": _listed(observation, "f"),
                "action": _listed(action, "f"),
            }
        )
    # An action's length is logarithmic in the thrust, so its tolerance is a share of a command.
    log_range = np.log(task.scaled.strongest_control / task.scaled.weakest_control)
    facts = {
        "header_name": header_name,
        "vectors_name": vectors_name,
        "task_name": task.config.name,
        "seed": seed,
        "steps": steps,
        "observation_size": task.observation_size,
        "vector": "burn_m_s" if task.config.impulsive else "thrust_m_s2",
        "action_tolerance": ACTION_TOLERANCE,
        "command_tolerance": ACTION_TOLERANCE * max(log_range, 1),
    }
    texts = (rendered(name, facts, checked_prefix(prefix)) for name in ("vectors.h", "self_test.c"))
    vectors, program = texts
    return SelfTest(vectors, program, len(steps))
