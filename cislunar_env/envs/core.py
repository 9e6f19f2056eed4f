"""A batch of episodes and the calls that advance it. Every environment is an interface to this."""

import dataclasses
import numbers
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from cislunar_env._arrays import Array, untensored
from cislunar_env._compiled import Call
from cislunar_env._errors import InputError
from cislunar_env.dynamics.arcs import PackedWorkspace
from cislunar_env.dynamics.ephemeris import STATE_UNITS_KM, UNIT_S
from cislunar_env.dynamics.two_models import two_model_engine
from cislunar_env.envs._options import Options, place_starts, read_options, shifted_model
from cislunar_env.envs.kernels._drift import drift
from cislunar_env.envs.kernels._observation import observe_all
from cislunar_env.envs.kernels._sizes import draw_sizes, factor_ranges
from cislunar_env.envs.kernels._start import reset
from cislunar_env.envs.kernels._step import (
    BAD_ACTION,
    CHUNK,
    fly_true_states,
    mark_finished,
    silence_finished,
    step,
)
from cislunar_env.envs.navigation.fixes import MOST_ARCS_EACH
from cislunar_env.envs.records import EPISODE, SIZES, THRUST_SCALE
from cislunar_env.envs.reference._family import draw_nodes
from cislunar_env.envs.reference.model import Linearisation, Model
from cislunar_env.envs.supervision import active_supervisor
from cislunar_env.envs.task import Task

MAX_ENVIRONMENTS = 2**20
_MAX_THREADS = 256
_TALLIES = (
    "delta_v_m_s",
    "active_s",
    "elapsed_s",
    "max_deviation",
    "max_thrust_m_s2",
    "over",
    "failed",
)
_NUDGE = 1e-7  # about 40 m, or 0.1 mm/s: central differences are then good to 1e-6
_NOT_FINITE = "the action holds NaN or infinity; the episode is as it was"


def whole_number(name: str, value: Any, lowest: int, highest: int) -> int:
    if not isinstance(value, numbers.Integral) or not lowest <= int(value) <= highest:
        raise InputError(
            f"{name} must be a whole number within the limits of {lowest} to {highest:,}, "
            f"got {value!r}"
        )
    return int(value)


def _shares(count: int, threads: int) -> list[slice]:
    """Ever smaller shares, each for the first thread that is free: a slow one delays little."""
    edges, least = [0], min(4 * CHUNK, -(-count // threads))
    while (left := count - edges[-1]) > 0:
        edges.append(edges[-1] + max(left * 2 // (3 * threads), least))
    return list(map(slice, edges, edges[1:]))


class Core:
    """`count` episodes of one task. Threads share out the episodes, and change no result."""

    def __init__(self, task: Task, count: int, threads: int = 1) -> None:
        self.task, self.supervisor = task, active_supervisor()
        if self.supervisor:
            self.supervisor.admit(task)
        self.count = whole_number("num_envs", count, 1, MAX_ENVIRONMENTS)
        self._threads = min(whole_number("num_threads", threads, 1, _MAX_THREADS), self.count)
        self._shares = _shares(self.count, self._threads)
        self.episodes = np.zeros(self.count, EPISODE)
        self.episodes["sizes"] = 1.0
        self._ranges = factor_ranges(task.config)
        self._fixed_sizes = np.full((self.count, len(self._ranges)), np.nan)
        self.started = False
        self.grid, self._rules = task.model._nodes, task._rules
        drawn = [task.model.orbits[place] for place in task.config.family.drawn]
        self._orbits = np.array([(orbit.start, orbit.stop - orbit.start) for orbit in drawn])
        self._equip()

    @property
    def shown_task(self) -> Task:
        """The task as an environment offers it to its user."""
        return self.supervisor.shown_task(self.task) if self.supervisor else self.task

    def _equip(self) -> None:
        """Make what belongs to this process alone."""
        engine = self.task.model._motion.engine(bool(self.task.scaled.solar_pressure))
        if true_forces := self.task.config.other_true_forces:
            known_motion: Any = self.task.model._motion  # only the ephemeris has such forces
            true_motion = dataclasses.replace(known_motion, forces=true_forces)
            engine = two_model_engine(engine, true_motion.engine(with_srp=True))
        self._workspaces = [
            engine.workspace(MOST_ARCS_EACH * CHUNK).packed() for _ in range(self._threads)
        ]
        self._pools: dict[int, ThreadPoolExecutor] = {}

    def __getstate__(self) -> dict[str, Any]:
        state = {k: v for k, v in vars(self).items() if k not in ("_workspaces", "_pools")}
        return state | {"grid": None if self.grid is self.task.model._nodes else self.grid}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if state["grid"] is None:
            self.grid = self.task.model._nodes
        self._equip()

    def close(self) -> None:
        if pool := self._pools.pop(os.getpid(), None):
            pool.shutdown()

    def widen(self, factor: float) -> None:
        """Let episodes go on until they are so many times as far out as the corridor allows."""
        self._rules = self._rules.copy()
        for bound in ("corridor", "perilune_time", "perilune_radius"):
            self._rules[bound] *= factor

    def new_observations(self) -> Array:
        return np.empty((self.count, self.task.observation_size), np.float32)

    def new_verdicts(self) -> tuple[Array, Array, Array]:
        """Room for the rewards, terminated and truncated."""
        return np.empty(self.count), np.empty(self.count, "?"), np.empty(self.count, "?")

    def reset(
        self, seeds: Sequence[int | None], options: Options = None, mask: Array | None = None
    ) -> Array:
        """Start all episodes, or those in `mask`. A seed of None follows on from the last."""
        if len(seeds) != self.count:
            raise InputError(f"expected {self.count} seeds, got {len(seeds)}")
        given = [whole_number("seed", s, 0, 2**64 - 1) for s in seeds if s is not None]
        starts, episodes = read_options(options, self.count, self.task.config), self.episodes
        if self.supervisor:
            if not all(np.isnan(part).all() for part in starts):
                self.supervisor.check_placed_starts()
            seeds = self.supervisor.training_seeds(seeds, is_first=not self.started)
            given = [seed for seed in seeds if seed is not None]
        observations = self.new_observations() if mask is None else self._observe()
        mask = np.ones(self.count, bool) if mask is None else mask
        nodes, phases = np.full(mask.sum(), -1), starts.phases[mask]
        if not self.task.config.is_family:
            self.grid, episodes["node"][~mask], nodes = place_starts(
                self.task, self.grid, episodes["node"][~mask], phases
            )
        if not self.started:
            episodes["seed"] = np.random.default_rng().integers(2**63, size=self.count)
        unseeded, new_seeds = np.array([seed is None for seed in seeds]), episodes["seed"].copy()
        new_seeds[~unseeded] = np.array(given, np.uint64)
        episodes["seed"][mask] = new_seeds[mask]
        chosen, self._fixed_sizes[mask] = np.flatnonzero(mask), starts.sizes[mask]
        self._begin(chosen, unseeded[mask], nodes, phases, starts.deviations[mask], observations)
        self.started = True
        return observations

    def restart(self, chosen: Array, observations: Array) -> None:
        """Begin the next episode in the `chosen` places, and write its first observation."""
        count = len(chosen)
        drawn = np.ones(count, bool), np.full(count, -1), np.full(count, np.nan)
        self._begin(chosen, *drawn, np.full((count, 6), np.nan), observations)

    def _begin(
        self,
        chosen: Array,
        unseeded: Array,
        nodes: Array,
        phases: Array,
        deviations: Array,
        observations: Array,
    ) -> None:
        """A node of -1, or a NaN, is drawn. A deviation that is given does not drift.

        In a family the `phases` place the start, since the nodes depend on the orbit.
        """
        rules, faults, episodes = self.task._rules, self.task._faults, self.episodes
        if len(self._orbits):
            phases = phases if self.task.config.start.random_phase else np.nan_to_num(phases)
            draw_nodes(self._orbits, episodes, chosen, unseeded, phases, nodes)
        if len(self._ranges):
            draw_sizes(self._ranges, self._fixed_sizes, episodes, chosen, unseeded)
        reset(rules, faults, self.grid, episodes, chosen, unseeded, nodes, deviations, observations)
        if self.task.config.drifts:
            drifting = chosen[np.isnan(deviations[:, 0])]
            drift(*self._plant(), episodes, self._workspaces[0], drifting, observations)

    def _observe(self) -> Array:
        if not self.started:
            raise ResetNeeded("a reset_mask needs running episodes: call reset() without it first")
        observations = self.new_observations()
        observe_all(self.task._rules, self.grid, self.episodes, observations)
        return observations

    def checked_actions(self, actions: Any, shape: tuple[int, ...]) -> Array:
        if not self.started:
            raise ResetNeeded("step() was called before reset(): call reset() first")
        try:
            array = np.array(untensored(actions), np.float64, order="C")
        except (TypeError, ValueError):
            raise InputError(f"the action must be numbers of shape {shape}: {actions!r}") from None
        if array.shape != shape:
            raise InputError(f"the action must have shape {shape}, got shape {array.shape}")
        return array

    def step(
        self, actions: Array, verdicts: tuple[Array, Array, Array] | None = None
    ) -> tuple[Array, Array, Array, Array, int]:
        """Observations, rewards, terminated, truncated, and how many episodes ended.

        Episodes that were over stand still, and their observations are left unwritten. A caller
        that keeps none of the `new_verdicts` may pass the same ones each time.
        """
        if self.supervisor:
            self.supervisor.count(self.count)
        outputs = self.new_observations(), *(verdicts or self.new_verdicts())
        if self._threads == 1:
            ended = step(*self._plant(), self.episodes, self._workspaces[0], actions, *outputs)
        else:
            ended = self._step_in_threads(actions, outputs)
        if ended == BAD_ACTION:
            raise InputError(_NOT_FINITE)
        return (*outputs, ended)

    def stepping(
        self, share: slice, actions: Array, observations: Array, over: Array
    ) -> list[Call]:
        """The calls that step a `share` of the episodes, and mark those that are then `over`."""
        if self.supervisor:
            raise InputError("a compiled loop's steps cannot be counted: step an environment")
        episodes, count = self.episodes[share], len(actions)
        usable, verdicts = np.empty((count, 3)), (np.empty(count), *np.empty((2, count), bool))
        given = episodes, self._workspaces[0], usable, observations
        return [
            Call(silence_finished, (episodes, actions, usable)),
            Call(step, (*self._plant(), *given, *verdicts)),
            Call(mark_finished, (episodes, over)),
        ]

    def _plant(self) -> tuple[Array, Array | None, Array, Array | None]:
        task = self.task
        return self._rules, task._faults, self.grid, task.model._frames

    def _step_in_threads(self, actions: Array, outputs: tuple[Array, ...]) -> int:
        if not np.isfinite(actions).all():
            return BAD_ACTION
        pid = os.getpid()
        if pid not in self._pools:  # a forked child inherits the pool, but not its threads
            self._pools[pid] = ThreadPoolExecutor(self._threads - 1)
        plant, arrays, shares = self._plant(), (actions, *outputs), iter(self._shares)

        def work(workspace: PackedWorkspace) -> int:
            return sum(
                step(*plant, self.episodes[share], workspace, *[a[share] for a in arrays])
                for share in shares
            )

        futures = [self._pools[pid].submit(work, space) for space in self._workspaces[1:]]
        return work(self._workspaces[0]) + sum(future.result() for future in futures)

    def metrics(self, chosen: Any = slice(None)) -> dict[str, Array]:
        """The paper's four metrics so far, and success: the last `info` of an episode."""
        episodes = {name: self.episodes[name][chosen].copy() for name in _TALLIES}
        return {
            "delta_v_m_s": episodes["delta_v_m_s"],
            "active_fraction": episodes["active_s"] / np.maximum(episodes["elapsed_s"], 1e-300),
            "max_deviation_km": episodes["max_deviation"] * self.task.system.length_unit_km,
            "max_thrust_m_s2": episodes["max_thrust_m_s2"],
            "is_success": episodes["over"] & ~episodes["failed"],
        }

    def icrf_info(self, episodes: Array) -> dict[str, Array]:
        """In the ephemeris, the epochs and true Moon-centred ICRF states of episodes' records."""
        if (frames := self.task.model._frames) is None:
            return {}
        frames, states = frames[episodes["node"]], episodes["state"].reshape(-1, 2, 3).copy()
        states[:, 0, 0] -= frames["moon_x"]
        states[:, 1] += states[:, 0, [2, 0, 1]] * frames["spin"][:, [1, 2, 0]]
        states[:, 1] -= states[:, 0, [1, 2, 0]] * frames["spin"][:, [2, 0, 1]]
        return {
            "epoch_tdb_s": self.task.model.times[episodes["node"]] * UNIT_S,
            "state_icrf_km": (states @ frames["axes"].mT).reshape(-1, 6) * STATE_UNITS_KM,
        }

    def part_way(self, episodes: Array, actions: Array, shares: Array) -> Array:
        """These records after shares of their next steps. Each has its own node."""
        episodes, nodes, count = episodes.copy(), self.grid.copy(), len(episodes)
        for name in ("duration", "duration_s"):
            nodes[name][episodes["node"]] *= shares
        rules, faults, _, frames = self._plant()
        outputs = np.empty((count, self.task.observation_size), np.float32), np.empty(count)
        ends = np.empty(count, "?"), np.empty(count, "?")
        step(rules, faults, nodes, frames, episodes, self._workspaces[0], actions, *outputs, *ends)
        return episodes

    def true_jacobians(self, episodes: Array, controls: Array) -> Linearisation:
        """Of these records' next true states, by their present ones and the controls delivered.

        They are central differences of the step itself, so they hold all that it does: the
        episode's own solar pressure, and its momentum unloads.
        """
        sizes = np.full(9, _NUDGE)
        if not self.task.model.impulsive:
            sizes[6:] /= self.task.model.durations.mean()
        nudges = np.vstack([np.diag(sizes), -np.diag(sizes)])
        nudged = np.repeat(episodes[:, None], len(nudges), axis=1)
        nudged["state"] += nudges[:, :6]
        nudged["control"] = controls[:, None] + nudges[:, 6:]
        nudged["over"] = False
        fly_true_states(*self._plant()[1:], nudged.ravel(), self._workspaces[0])
        ahead, behind = np.split(nudged["state"], 2, axis=1)
        jacobians = (ahead - behind).mT / (2 * sizes)
        return Linearisation(jacobians[..., :6], jacobians[..., 6:])

    def drawn_sizes(self, episodes: Array) -> Array:
        """Of these records, with a field for each setting that is a range."""
        config = self.task.config
        drawn = np.zeros(len(episodes), [(key, float) for key in config.size_ranges])
        for key in config.size_ranges:
            drawn[key] = getattr(config, key) * episodes["sizes"][:, SIZES.index(key)]
        return drawn

    def privileged_info(self) -> dict[str, Array]:
        """What a critic may be shown, and no policy: each episode's truth."""
        task, episodes = self.task, self.episodes
        drawn, strength = self.drawn_sizes(episodes), task.config.execution.thrust_scale
        return {
            "state": episodes["state"].copy(),
            "deviation": self.true_deviations() / task.scaled.observation_unit,
            "orbit": task.model.orbit_of(episodes["node"] % len(task.model)),
            "thrust_gain": strength
            * episodes["sizes"][:, THRUST_SCALE]
            * (1 + episodes["thrust_bias"]),
            "misalignment_rad": episodes["misalignment"].copy(),
            "pressure_m_s2": episodes["solar_pressure"] * task.system.acceleration_unit_m_s2,
            "outage_left_s": np.maximum(episodes["outage_end_s"] - episodes["elapsed_s"], 0.0),
            **{key: drawn[key] for key in drawn.dtype.names or ()},
        }

    def allow_privilege(self, is_wanted: bool) -> bool:
        """The same value, unless a run's division forbids it."""
        if is_wanted and self.supervisor:
            self.supervisor.check_privilege()
        return bool(is_wanted)

    def last_info(self, chosen: Array) -> dict[str, Array]:
        icrf_info = self.icrf_info(self.episodes[chosen]) if self.task.config.ephemeris else {}
        info = self.metrics(chosen) | icrf_info
        return self.supervisor.shown_info(info) if self.supervisor else info

    def true_deviations(self) -> Array:
        return self.episodes["state"] - self.grid["state"][self.episodes["node"]]

    def true_srp(self) -> Array:
        """The model's s, at each episode's true pressure."""
        angles = self.episodes["sun_angle"]
        pressures = self.episodes["solar_pressure"] - self.grid["pressure"][0]
        return -pressures[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])

    def place(self, index: int) -> tuple[Model, int]:
        """The model that an episode flies along, and its node there.

        That is the task's own, unless the episode started between two steps.
        """
        model, node = self.task.model, int(self.episodes["node"][index])
        if node < len(model):
            return model, node
        offset = self.grid["time"][node - node % len(model)] / model.durations[0]
        return shifted_model(self.task, offset), node % len(model)
