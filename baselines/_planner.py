"""The MPC's plan: cone programs about a predicted path, on a grid that coarsens with time."""

import math
from typing import Annotated, Any

import numpy as np
import pydantic

from cislunar_env._arrays import Array
from cislunar_env._settings import Count, NonNegative, Positive, Settings
from cislunar_env.dynamics import propagate, transition
from cislunar_env.envs import Task
from cislunar_env.evaluation._cone import Plan, Stages, least_delta_v, strongest_control

_Share = Annotated[float, pydantic.Field(gt=0, le=1)]
_EXCESS_PRICE_M_S = 5.0  # far above any burn that would avoid it
_GATE_MARGIN = 1.03
_MAX_PASSES = 4
_RISKY_GROWTH = 20.0


class MPCSettings(Settings):
    horizon_days: Positive = 80.0
    fine_steps: Count = 12
    coarse_stages: Count = 60
    near_radius: _Share = 0.95
    far_radius: _Share | None = None
    replan_burns: NonNegative = 1.0
    slack_burns: NonNegative | None = None


class Planner:
    """The first `fine_steps` stages are single steps. Each later one burns in its first step and
    coasts through the rest, so that any plan can be flown exactly as it stands."""

    def __init__(self, task: Task, settings: MPCSettings) -> None:
        self._task, self._rules = task, task._rules[0]
        growth = task.modes.exponent_matrix[0, 0] * task._table.rows["duration"][0]
        self._growth_per_step = growth if task.config.z_th_km else 0.0
        wanted = max(round(settings.horizon_days / task.step_days), settings.fine_steps + 4)
        stride = math.ceil((wanted - settings.fine_steps) / settings.coarse_stages)
        coarse = np.arange(settings.fine_steps, wanted + stride, stride)
        edges: Array = np.append(np.arange(settings.fine_steps), coarse)
        self._first: Array = edges[:-1]
        self._lengths: Array = np.diff(edges)
        self.steps = int(edges[-1])
        # The corridor narrows with look-ahead, so that a surprise leaves time for a cheap answer.
        far = settings.far_radius or (0.9 if task.config.perfect_knowledge else 0.6)
        fading = np.exp(-4 * edges[1:] / self.steps)
        self._radius = (far + (settings.near_radius - far) * fading) * self._rules["corridor"]
        self._ceiling = (self._radius + self._rules["corridor"]) / 2  # between the stages' ends

    def plan(
        self, row: int, deviation: Array, sunlight: Array, guess: Array, last_chance: bool
    ) -> tuple[tuple[Array, Array] | None, int]:
        """The deviation and control at every step ahead, or None; and the number of solves.

        `guess` is the path to linearise about. A plan is solved again about its own path if it
        strays far from that, burns while the restart gate would be shut, or bulges out of the
        corridor inside a coarse stage. At the `last_chance` before the gate shuts, the plan must
        be exact, and may count on no burn at all while it is shut.
        """
        rows = self._task._table.rows[["time", "state", "sun_turn", "delta_v_m_s", "duration"]]
        rows = rows[(row + np.arange(self.steps + 1)) % len(rows)]
        turned = complex(*sunlight) * np.exp(1j * (np.cumsum(rows["sun_turn"]) - rows["sun_turn"]))
        light = np.column_stack([turned.real, turned.imag])
        allowed, radius, result = np.ones(len(self._first), bool), self._radius.copy(), None
        if last_chance:
            allowed = self._gate_open(guess, np.zeros((self.steps, 3)))[self._first]
        corridor, soon = self._rules["corridor"], self.steps // 4
        for solves in range(1, _MAX_PASSES + 1):
            guess[0] = deviation
            stages = self._stages(rows, light, guess[self._first], allowed, radius)
            plan = least_delta_v(self._task, deviation, stages, _EXCESS_PRICE_M_S)
            if plan is None:
                return result, solves
            path, controls = result = self._every_step(rows, light, deviation, plan)
            is_open = self._gate_open(path, controls)
            barred = (self._burning(controls) & ~is_open).any()
            if barred:
                allowed &= is_open[self._first]
            peaks = np.maximum.reduceat(self._norm(path), self._first)
            bulging = np.flatnonzero((peaks > self._ceiling) & (self._lengths > 1))
            for side in (bulging - 1, bulging):
                ends = self._norm(plan.deviations[side])
                radius[side] = np.minimum(radius[side], ends * self._radius[side] / peaks[bulging])
            moved = self._norm(path - guess)[:soon].max() / corridor
            if not (barred or len(bulging) or moved > (0.002 if last_chance else 0.1)):
                break
            guess = path.copy()
        return result, solves

    def last_chances(self, path: Array) -> Array:
        """The steps after which the path stays within z_th for so long that errors grow large."""
        is_open = self._norm(path) >= _GATE_MARGIN * self._rules["gate"]
        opens = np.append(np.flatnonzero(is_open), self.steps)
        marks = np.zeros(self.steps, bool)
        marks[opens[:-1]] = np.diff(opens) * self._growth_per_step > math.log(_RISKY_GROWTH)
        return marks

    def _norm(self, deviations: Array) -> Array:
        return np.linalg.norm(deviations[..., : self._rules["norm_size"]], axis=-1)

    def _burning(self, controls: Array) -> Array:
        return np.linalg.norm(controls, axis=1) >= self._rules["lowest_thrust"] / 2

    def _gate_open(self, path: Array, controls: Array) -> Array:
        """Where the path is beyond z_th, or continues a burn that was itself allowed."""
        is_open, burning = (
            self._norm(path) >= _GATE_MARGIN * self._rules["gate"],
            self._burning(controls),
        )
        is_open[0] = True
        for k in np.flatnonzero(burning[:-1]):
            is_open[k + 1] |= is_open[k]
        return is_open

    def _fly(
        self,
        rows: Array,
        light: Array,
        at: Array,
        start: Array,
        steps: Any,
        **thrust: Array,
    ) -> Array:
        """The deviations reached by the full model, `steps` after the steps `at`."""
        end = propagate(
            self._task.system,
            rows["state"][at] + start,
            rows["duration"][at] * steps,
            time=rows["time"][at],
            sunlight=light[at],
            sun_rate=self._task.config.sun_rate,
            **thrust,
        )
        return end - rows["state"][at + steps]

    def _stages(
        self, rows: Array, light: Array, about: Array, allowed: Array, radius: Array
    ) -> Stages:
        system, first, duration = self._task.system, self._first, rows["duration"][0]
        time = rows["time"][first]
        burn = transition(system, rows["state"][first] + about, duration, time=time)
        coast = transition(system, burn.state, duration * (self._lengths - 1), time=time + duration)
        matrices = coast.matrix @ burn.matrix
        reached = self._fly(rows, light, first, about, self._lengths)
        return Stages(
            matrices,
            coast.matrix @ burn.control_matrix,
            offsets=reached - (matrices @ about[:, :, None])[:, :, 0],
            cost_m_s=rows["delta_v_m_s"][first],
            limit=strongest_control(self._task) * allowed,
            radius=radius,
        )

    def _every_step(
        self, rows: Array, light: Array, deviation: Array, plan: Plan
    ) -> tuple[Array, Array]:
        """Fill in the steps inside the coarse stages."""
        path, controls = np.empty((self.steps, 6)), np.zeros((self.steps, 3))
        path[self._first] = np.vstack([deviation, plan.deviations[:-1]])
        controls[self._first] = plan.controls
        for inside in range(self._lengths.max() - 1):
            at = self._first[self._lengths > inside + 1] + inside
            path[at + 1] = self._fly(rows, light, at, path[at], 1, control=controls[at])
        return path, controls
