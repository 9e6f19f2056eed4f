"""A reference, or an episode as it was truly flown, as an OEM file."""

from pathlib import Path

import numpy as np

from cislunar_env._errors import InputError
from cislunar_env._manifest import ROLES
from cislunar_env.control import Policy
from cislunar_env.dynamics.ephemeris import STATE_UNITS_KM, UNIT_S
from cislunar_env.envs import Task
from cislunar_env.envs.loading import without_aids
from cislunar_env.envs.reference.building import ephemeris_reference
from cislunar_env.evaluation.rollout import Rollout
from cislunar_env.orbits.io.trajectory import Trajectory, sample_times, write_oem
from cislunar_env.orbits.reference import Reference

_INSTANT = 1e-13  # of a step


def reference_of(task: Task) -> Reference:
    if task.config.ephemeris is None:
        raise InputError(
            f"task {task.config.name!r} has no dates, so it cannot be an OEM: use a task in the "
            f"ephemeris, such as {ROLES.ephemeris} or one from `cislunar orbit --epoch`"
        )
    return ephemeris_reference(task.config)


def write_reference(out: Path, name: str, path: Reference) -> None:
    times = sample_times(path.states, float(path.time_at(0)), path.times[-1])
    trajectory = Trajectory(
        times * UNIT_S, path.states(times) * STATE_UNITS_KM, np.zeros(len(times))
    )
    write_oem(out, name, ["A station-keeping reference, with no manoeuvres"], trajectory)


def write_episode(out: Path, task: Task, name: str, policy: Policy, seed: int) -> None:
    """An impulse starts a new segment. Momentum unloads do not."""
    path, rollout = reference_of(task), Rollout(without_aids(task), policy, [seed])
    core, model, actions = rollout.core, task.model, []
    log = [core.episodes.copy()]
    with rollout.repeatable():
        for ended in rollout:
            actions.append(rollout.actions[0])
            log.append(core.episodes.copy())
            if len(ended):
                break
    episodes = np.concatenate(log, dtype=core.episodes.dtype)
    edges, fired = model.times[episodes["node"]], episodes["thrusting"][1:] & model.impulsive
    fired[0] = True
    legs = zip(edges[:-1][fired], np.append(edges[:-1][fired][1:], edges[-1]), strict=True)
    samples = [sample_times(path.states, first, last) for first, last in legs]
    times, segments = (
        np.concatenate(samples),
        np.repeat(range(len(samples)), list(map(len, samples))),
    )
    steps = np.searchsorted(edges, times - 1e-9).clip(1) - 1
    steps[np.unique(segments, return_index=True)[1]] = np.flatnonzero(fired)
    shares = np.maximum((times - edges[steps]) / np.diff(edges)[steps], _INSTANT)
    states, turns = np.empty((len(times), 6)), np.arange(len(times)) - np.searchsorted(steps, steps)
    for turn in range(turns.max() + 1):  # one sample of each step at a time
        at = np.flatnonzero(turns == turn)
        states[at] = core.part_way(episodes[steps[at]], np.array(actions)[steps[at]], shares[at])
    ending = "left the corridor" if episodes["failed"][-1] else "succeeded"
    comment = (
        f"Seed {seed}, flown by {name}: it {ending}, for {episodes['delta_v_m_s'][-1]:.4f} m/s"
    )
    write_oem(out, task.config.name, [comment], Trajectory(times * UNIT_S, states, segments))
