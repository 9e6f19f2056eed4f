"""Flying a policy through seeded episodes."""

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from cislunar_env._arrays import Array, actions_and_state
from cislunar_env._compiled import Call, run
from cislunar_env._errors import InputError
from cislunar_env.control import Pipeline, Policy, runs_users_code
from cislunar_env.control.loop import Loop
from cislunar_env.dynamics.system import DAY_S
from cislunar_env.envs import Model, Task
from cislunar_env.envs.core import Core
from cislunar_env.envs.loading import without_aids
from cislunar_env.envs.records import ENDINGS
from cislunar_env.evaluation.adapters.policies import as_policy
from cislunar_env.evaluation.generators import seeded_generators

# Counts that a policy may keep in its state, one per environment, to have them reported.
COUNTERS = ("solves", "fallbacks", "interventions")
# A compiled loop flies so many episodes together, whose arrays then stay in the processor's cache.
_COMPILED_BATCH = 64
_COMPILED_STEPS = 512  # between looks at whether all have ended, and at Ctrl-C
_TIMED_STEPS = 5


@dataclass(frozen=True)
class RolloutResults:
    """One entry per episode in each field."""

    seed: Array
    is_success: Array
    delta_v_m_s: Array
    active_fraction: Array
    max_deviation_km: Array
    max_thrust_m_s2: Array
    days: Array
    decision_time_s: Array  # per decision, with the batch's time shared among its episodes
    solves: Array
    fallbacks: Array
    interventions: Array  # of a safety filter
    burns: Array  # impulses, or starts of the thruster
    corridor_share: Array  # the most that was used of any of its bounds, while they applied
    start_distance_km: Array  # of the position from the reference's, like the next
    mean_deviation_km: Array
    orbit: Array  # in a family, its place in the table
    ending: Array = field(default_factory=lambda: np.array(ENDINGS[0]), kw_only=True)
    sizes: Array = field(default_factory=lambda: np.zeros((), []), kw_only=True)

    def __post_init__(self) -> None:
        """A program may leave out the fields that later releases added."""
        for name, values in vars(self).items():
            if not np.ndim(values):
                object.__setattr__(self, name, np.broadcast_to(values, np.shape(self.seed)))

    def first(self, count: int) -> Self:
        """The first so many episodes."""
        return self.chosen(slice(count))

    def chosen(self, which: slice | Array) -> Self:
        """Some of the episodes, by a slice or a mask."""
        return type(self)(**{name: values[which] for name, values in vars(self).items()})

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls(**{k: np.concatenate([vars(part)[k] for part in parts]) for k in vars(parts[0])})


class UnusableActionError(InputError):
    """An action held NaN or infinity. The message names its seed and its step."""


class Rollout:
    """A policy in the loop with a batch of episodes. Iterating yields after each step.

    `disturb` may change the policy's actions. A policy that has `command` is then told of that.
    """

    def __init__(
        self,
        task: Task,
        policy: Policy,
        seeds: Sequence[int],
        options: dict[str, Any] | None = None,
        disturb: Callable[[Array], Array] | None = None,
    ) -> None:
        self._disturb = disturb
        self.core, self._policy = Core(task, len(seeds)), as_policy(policy, task)
        self.observations = self.core.reset(seeds, options)
        self.state: Any = None
        self.deciding_s = 0.0
        self._first_seeds = seeds
        self._steps = 0
        self._restarted = np.zeros(len(seeds), bool)

    def repeatable(self) -> contextlib.AbstractContextManager[None]:
        """Inside it, a policy that draws from the global generators repeats from the seeds."""
        if runs_users_code(self._policy):
            return seeded_generators(self._first_seeds[0])
        return contextlib.nullcontext()

    def __iter__(self) -> Iterator[Array]:
        """Yields the episodes that have just ended. They restart before the next step."""
        core = self.core
        starts, nobody = np.ones(core.count, bool), np.empty(0, np.int64)
        while True:
            self._steps += 1
            self.actions = self._decide(starts)
            if self._disturb is not None:
                self.actions = self._disturb(self.actions)
                if self.state is not None and hasattr(self._policy, "command"):
                    self._policy.command(self.state, self.actions)
            observations, self.rewards, terminated, truncated, ended = core.step(self.actions)
            self.reached = observations  # before any episode restarts
            starts = terminated | truncated
            chosen = np.flatnonzero(starts) if ended else nobody
            yield chosen
            if ended:
                core.restart(chosen, observations)
                self._restarted[chosen] = True
            self.observations = observations

    def _decide(self, starts: Array) -> Array:
        """The policy's actions. Any error gets a note that says where it arose."""
        try:
            began = time.perf_counter()
            answer = self._policy.predict(
                self.observations, state=self.state, episode_start=starts, deterministic=True
            )
            self.deciding_s += time.perf_counter() - began
            actions, self.state = actions_and_state(answer)
            actions = self.core.checked_actions(actions, (self.core.count, 3))
        except Exception as error:
            error.add_note(self._place(self._first_seeds))
            raise
        if not np.isfinite(actions).all():
            unusable = ~np.isfinite(actions).all(axis=1)
            for i in np.flatnonzero(unusable & ~self._restarted).tolist():
                place = self._place([self._first_seeds[i]])
                raise UnusableActionError(f"the action holds NaN or infinity {place}")
            actions[unusable] = 0  # these episodes only fill the batch
        return actions

    def _place(self, seeds: Sequence[int]) -> str:
        which = f"seed {seeds[0]}" if len(seeds) == 1 else f"seeds {seeds[0]} to {seeds[-1]}"
        return f"at step {self._steps} of {which}"


@dataclass(frozen=True)
class Ends:
    """The true last state of each episode, in the terms of the model that it flew along."""

    model: Model
    nodes: Array
    deviations: Array
    srp: Array
    gate_open: Array

    def of(self, chosen: Array) -> "Ends":
        arrays = self.nodes, self.deviations, self.srp, self.gate_open
        return Ends(self.model, *(array[chosen] for array in arrays))


def _fly_stepwise(rollout: Rollout) -> dict[str, Array]:
    """Leave each episode's last record in the core. Returns the policy's counts."""
    core = rollout.core
    counts = {name: np.zeros(core.count, int) for name in COUNTERS}
    last, waiting, steps = core.episodes.copy(), np.ones(core.count, bool), 0
    with rollout.repeatable():
        for ended in rollout:
            steps += 1
            if len(ended) and len(first := ended[waiting[ended]]):
                for name in COUNTERS:
                    if isinstance(rollout.state, dict) and name in rollout.state:
                        counts[name][first] = rollout.state[name][first]
                last[first], waiting[first] = core.episodes[first], False
                if not waiting.any():
                    break
    core.episodes[:] = last
    return counts | {
        "decision_time_s": np.full(core.count, rollout.deciding_s / (steps * core.count))
    }


def _step_time_s(core: Core, share: slice, calls: list[Call]) -> float:
    """What these calls for the environment's step take. They leave the episodes as they were."""
    before, times_s = core.episodes[share].copy(), []
    for _ in range(_TIMED_STEPS):
        began = time.perf_counter()
        run(calls)
        times_s.append(time.perf_counter() - began)
        core.episodes[share] = before
    return min(times_s)


def _fly_compiled(policy: Any, core: Core, observations: Array) -> dict[str, Array] | None:
    """The same in one compiled loop, if the policy can run in it and gives only finite actions."""
    decision_time_s = np.empty(core.count)
    for first in range(0, core.count, _COMPILED_BATCH):
        share = slice(first, first + _COMPILED_BATCH)
        seen = observations[share].copy()
        starts, actions = np.ones(len(seen), bool), np.zeros((len(seen), 3), np.float32)
        acting = policy.calls(seen, starts, actions) if isinstance(policy, Pipeline) else None
        if acting is None:
            return None
        # A finished episode starts its policy afresh at each step, so that nothing drifts away.
        loop = Loop([*acting, *core.stepping(share, actions, seen, starts)])
        loop.repeat(0)
        step_s = _step_time_s(
            core, share, core.stepping(share, actions, seen.copy(), starts.copy())
        )
        steps, began = 0, time.perf_counter()
        while steps < core.task.config.steps and not core.episodes["over"][share].all():
            loop.repeat(more := min(_COMPILED_STEPS, core.task.config.steps - steps))
            steps += more
        decision_time_s[share] = max((time.perf_counter() - began) / steps - step_s, 0) / len(seen)
    if not core.episodes["over"].all():
        return None
    return {name: np.zeros(core.count, int) for name in COUNTERS} | {
        "decision_time_s": decision_time_s
    }


def _fly_to_the_end(rollout: Rollout, policy: Policy) -> dict[str, Array]:
    """Leave each episode's last record in the rollout's core. Returns the policy's counts."""
    core, first = rollout.core, rollout.core.episodes.copy()
    counts = None if core.supervisor else _fly_compiled(policy, core, rollout.observations)
    if counts is None:
        core.episodes[:] = first
        counts = _fly_stepwise(rollout)
    return counts


def fly(
    policy: Policy, task: Task, seeds: Sequence[int], options: dict[str, Any] | None = None
) -> tuple[RolloutResults, Ends]:
    """One episode per seed, all in one batch, with the training aids off."""
    rollout = Rollout(without_aids(task), policy, seeds, options)
    core, last = rollout.core, rollout.core.episodes
    model, first = core.place(0)[0], last.copy()
    start_distances = np.linalg.norm(core.true_deviations()[:, :3], axis=1)
    unit_km = task.system.length_unit_km
    counts = _fly_to_the_end(rollout, policy)
    flown = RolloutResults(
        np.array(seeds),
        days=last["elapsed_s"] / DAY_S,
        burns=last["burns"],
        corridor_share=last["corridor_share"],
        orbit=model.orbit_of(first["node"] % len(model)),
        start_distance_km=start_distances * unit_km,
        mean_deviation_km=last["distance_integral"] / last["elapsed_s"] * unit_km,
        ending=np.array(ENDINGS)[last["ending"]],
        sizes=core.drawn_sizes(last),
        **core.metrics(),
        **counts,
    )
    nodes = last["node"] % len(model)
    return flown, Ends(model, nodes, core.true_deviations(), core.true_srp(), last["gate_open"])


class LastRecords(NamedTuple):
    episodes: Array  # of `records.EPISODE`


def fly_for(
    policy: Policy,
    task: Task,
    seeds: Sequence[int],
    steps: ArrayLike,
    options: dict[str, Any] | None,
) -> LastRecords:
    """Episodes that are cut after so many `steps`, for all of them or for each."""
    rollout = Rollout(without_aids(task), policy, seeds, options)
    rollout.core.episodes["last_step"] = steps
    _fly_to_the_end(rollout, policy)
    return LastRecords(rollout.core.episodes)


@dataclass(frozen=True)
class History:
    """One episode, step by step. Thrust is that of the step which ends at each time."""

    days: Array
    state: Array
    deviation: Array
    distance_km: Array
    unstable_mode: Array
    thrust_m_s2: Array
    delta_v_m_s: Array
    metrics: dict[str, Any]


def record(policy: Policy, task: Task, seed: int, options: dict[str, Any] | None = None) -> History:
    """The true history of one episode."""
    rollout = Rollout(without_aids(task), policy, [seed], options)
    core = rollout.core
    log: Array = np.empty(task.config.steps + 1, core.episodes.dtype)
    raw, live = log.view(np.uint8).reshape(len(log), -1), core.episodes.view(np.uint8)
    raw[0] = live  # bytes copy far faster than records
    with rollout.repeatable():
        for step, ended in enumerate(rollout, 1):
            raw[step] = live
            if len(ended):
                break
    log = log[: step + 1]
    nodes = core.grid
    deviation = log["state"] - nodes["state"][log["node"]]
    thrust = np.linalg.norm(log["control"], axis=1)
    return History(
        days=log["elapsed_s"] / DAY_S,
        state=log["state"].copy(),
        deviation=deviation,
        distance_km=task.distance(deviation) * task.system.length_unit_km,
        unstable_mode=np.einsum("ki,ki->k", nodes["to_modes"][:, 0][log["node"]], deviation),
        thrust_m_s2=thrust * nodes["peak_thrust_m_s2"][np.roll(log["node"], 1)],
        delta_v_m_s=log["delta_v_m_s"].copy(),
        metrics={name: values.item() for name, values in core.metrics().items()},
    )
