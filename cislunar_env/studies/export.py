"""A reference, or an episode as it was truly flown, as an OEM file or a list of manoeuvres."""

import csv
import io
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env._files import write_new
from cislunar_env._manifest import ROLES
from cislunar_env.control import Policy
from cislunar_env.dynamics import iso_date
from cislunar_env.dynamics.ephemeris import STATE_UNITS_KM, UNIT_S
from cislunar_env.dynamics.frames import applied
from cislunar_env.dynamics.system import DAY_S
from cislunar_env.envs import Task
from cislunar_env.envs.core import Core
from cislunar_env.envs.loading import without_aids
from cislunar_env.envs.records import ENDINGS, IMPACT
from cislunar_env.envs.reference.building import ephemeris_reference
from cislunar_env.evaluation.rollout import Rollout
from cislunar_env.orbits.io.trajectory import Trajectory, sample_times, write_oem
from cislunar_env.orbits.reference import Reference

PLAN_VERSION = 1
_INSTANT, _IMPACT_SHARE = 1e-13, 1e-9  # of a step. An impact is timed to the second of these
_OUTCOMES = {
    "time limit": "succeeded",
    "corridor": "left the corridor",
    "perilune": "broke a bound on perilune",
    "strayed": "strayed too far",
    "impact": "hit the Moon, and ends at that impact",
}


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


class _Flown(NamedTuple):
    """One episode: its record before each step and after the last, and each step's action."""

    core: Core
    episodes: Array
    actions: Array


def _flown(task: Task, policy: Policy, seed: int) -> _Flown:
    rollout, actions = Rollout(without_aids(task), policy, [seed]), []
    core = rollout.core
    log = [core.episodes.copy()]
    with rollout.repeatable():
        for ended in rollout:
            actions.append(rollout.actions[0])
            log.append(core.episodes.copy())
            if len(ended):
                break
    return _Flown(core, np.concatenate(log, dtype=core.episodes.dtype), np.array(actions))


def _share_before_impact(flown: _Flown) -> float:
    """Of the last step, by bisection."""
    clear, hit = 0.0, 1.0
    while hit - clear > _IMPACT_SHARE:
        middle = np.array([(clear + hit) / 2])
        reached = flown.core.part_way(flown.episodes[-2:-1], flown.actions[-1:], middle)
        clear, hit = (clear, middle[0]) if reached["ending"][0] == IMPACT else (middle[0], hit)
    return clear


def _outcome(flown: _Flown) -> str:
    last = flown.episodes[-1]
    return f"it {_OUTCOMES[ENDINGS[last['ending']]]}, for {last['delta_v_m_s']:.4f} m/s"


def write_episode(out: Path, task: Task, name: str, policy: Policy, seed: int) -> str:
    """An impulse starts a new segment, and an unload does not. Returns how the episode ended."""
    path, flown = reference_of(task), _flown(task, policy, seed)
    (core, episodes, actions), model = flown, task.model
    edges, fired = model.times[episodes["node"]], episodes["thrusting"][1:] & model.impulsive
    fired[0], end = True, edges[-1]
    if episodes["ending"][-1] == IMPACT:
        end = edges[-2] + _share_before_impact(flown) * (edges[-1] - edges[-2])
    legs = zip(edges[:-1][fired], np.append(edges[:-1][fired][1:], end), strict=True)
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
        reached = core.part_way(episodes[steps[at]], actions[steps[at]], shares[at])
        states[at] = core.icrf_info(reached)["state_icrf_km"]
    comment = f"Seed {seed}, flown by {name}: {_outcome(flown)}"
    write_oem(out, task.config.name, [comment], Trajectory(times * UNIT_S, states, segments))
    return _outcome(flown)


def _durations_s(task: Task, nodes: Array, delta_v_m_s: Array) -> Array:
    """An impulse lasts as long as the strongest force takes to give it, if that is known."""
    craft = task.config.spacecraft
    if not task.model.impulsive:
        return task.model.durations_s[nodes]
    if craft.mass_kg and craft.thrust_max_n:
        return delta_v_m_s * craft.mass_kg / craft.thrust_max_n
    return np.zeros(len(nodes))


def write_plan(out: Path, task: Task, policy: Policy, seed: int) -> str:
    """A row for each step that thrusts, as it was delivered. Returns how the episode ended."""
    flown, model, craft = _flown(task, policy, seed), task.model, task.config.spacecraft
    fired = flown.episodes["thrusting"][1:]
    before, after = flown.episodes[:-1][fired], flown.episodes[1:][fired]
    nodes, blank = before["node"], [""] * len(before)
    vectors_m_s = after["control"] * model.delta_v_prices_m_s[nodes, None]
    delta_v_m_s = np.linalg.norm(vectors_m_s, axis=1)
    columns: dict[str, Any] = {
        "burn": after["burns"],
        "epoch_utc": blank,
        "days": before["elapsed_s"] / DAY_S,
        **{f"delta_v_{axis}_m_s": own for axis, own in zip("xyz", vectors_m_s.T, strict=True)},
        "delta_v_m_s": delta_v_m_s,
        "duration_s": _durations_s(task, nodes, delta_v_m_s),
        "propellant_kg": blank,
    }
    if craft.mass_kg:
        spent_kg = [craft.propellant_kg(own["delta_v_m_s"]) for own in (before, after)]
        columns["propellant_kg"] = spent_kg[1] - spent_kg[0]
    if model.frames is not None and len(nodes):
        columns["epoch_utc"] = [f"{date}Z" for date in iso_date(model.times[nodes] * UNIT_S)]
        in_icrf = applied(model.frames["thrust_axes"][nodes], vectors_m_s)
        columns |= {f"delta_v_icrf_{a}_m_s": own for a, own in zip("xyz", in_icrf.T, strict=True)}
    buffer = io.StringIO()
    rows = zip(*columns.values(), [PLAN_VERSION] * len(nodes), strict=True)
    csv.writer(buffer).writerows([[*columns, "format_version"], *rows])
    write_new(out, buffer.getvalue())
    return _outcome(flown)
