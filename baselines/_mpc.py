"""Fuel-optimal model-predictive control."""

from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.baselines._floquet_lqr import linear_feedback, paper_weights
from cislunar_env.baselines._kalman import KalmanFilter
from cislunar_env.baselines._planner import MPCSettings, Planner
from cislunar_env.baselines._riccati import held_thrust_gains
from cislunar_env.envs import Task
from cislunar_env.envs._records import FIX_AGE, GATE_OPEN
from cislunar_env.envs._task import task_of
from cislunar_env.evaluation._policy import BatchPolicy, Memory

_STRAY_SHARE = 0.1  # of the corridor: this far from the plan, make a new one
_FAST_GROWTH = 1.5  # of the unstable mode between fixes: beyond it, most surprises exceed a burn


def _slack_burns(task: Task, settings: MPCSettings) -> float:
    if not task.config.has_navigation_error:
        return 0.0
    if settings.slack_burns is not None:
        return settings.slack_burns
    between_fixes = task._rules["fix_interval"][0] * task._table.rows["duration"][0]
    return float(np.exp(task.modes.exponent_matrix[0, 0] * between_fixes) > _FAST_GROWTH)


class MPC(BatchPolicy):
    """Plans the least delta-v that keeps the corridor, and follows the plan until it goes stale.

    `env` is a task, its name or any of its environments. docs/baselines.md explains the settings.
    The returned `state` counts each episode's `solves`, and its `fallbacks` to the LQR.
    """

    def __init__(self, env: Any, **settings: Any) -> None:
        super().__init__(task := task_of(env))
        self._settings = MPCSettings(**settings)
        self._planner = Planner(task, self._settings)
        self._filter = KalmanFilter(task) if task.config.operational else None
        self._fallback_gains = held_thrust_gains(task, paper_weights(task.modes))
        self._weakest = task._rules["lowest_thrust"][0]
        self._slack_burns = _slack_burns(task, self._settings)
        self.method = "fuel-optimal MPC" + " with a Kalman filter" * bool(self._filter)

    def _act(self, observations: Array, memory: Memory, starts: Array) -> Array:
        self._forget(memory, starts)
        task, everyone = self.task, np.arange(len(observations))
        rows = task._row_indices(observations)
        if self._filter:
            deviations, pressure = self._filter.update(observations, memory, starts)
            sunlight = memory["sunlight"] * pressure[:, None]
        else:
            deviations, sunlight = task.deviation(observations), np.zeros((len(rows), 2))

        failed, age = np.zeros(len(rows), bool), np.minimum(memory["age"], self._planner.steps - 1)
        stale, deviations = self._against_plan(memory, age, rows, deviations, observations)
        last_chance = memory["marks"][everyone, age]
        for i in np.flatnonzero((observations[:, GATE_OPEN] > 0) & (stale | last_chance)).tolist():
            known = rows[i], deviations[i], sunlight[i]
            failed[i], age[i] = not self._replan(memory, i, *known, last_chance[i]), 0

        controls = self._deliverable(memory["controls"][everyone, age], rows, last_chance)
        if failed.any():
            controls[failed] = linear_feedback(task, self._fallback_gains, observations[failed])
        memory["age"] += 1
        actions = task._actions(controls)
        if self._filter:
            self._filter.command(memory, actions)
        return actions

    def _forget(self, memory: Memory, starts: Array) -> None:
        if "age" not in memory:
            count, steps = len(starts), self._planner.steps
            memory.update({name: np.zeros(count, int) for name in ("age", "solves", "fallbacks")})
            memory.update(controls=np.zeros((count, steps, 3)), path=np.zeros((count, steps, 6)))
            memory["marks"] = np.zeros((count, steps), bool)
        if starts.any():
            for name in ("solves", "fallbacks", "controls", "path", "marks"):
                memory[name][starts] = 0
            memory["age"][starts] = self._planner.steps

    def _against_plan(
        self, memory: Memory, age: Array, rows: Array, deviations: Array, observations: Array
    ) -> tuple[Array, Array]:
        """Whose plan is stale, and the deviations to plan from.

        A plan is stale when it is old, or the spacecraft has left it by a burn's worth. Under
        navigation error, a little of each surprise is put off: the next fix may undo it.
        """
        task, table, settings = self.task, self.task._table.rows, self._settings
        error = deviations - memory["path"][np.arange(len(rows)), age]
        unstable = max(task.modes.unstable_count, 1)
        modes = table["to_modes"][rows, :unstable] @ error[:, :, None]
        smallest_burn_m_s = self._weakest * table["delta_v_m_s"][rows]
        burns = np.linalg.norm(modes, axis=(1, 2)) * table["cancel_m_s"][rows] / smallest_burn_m_s
        if self._slack_burns:
            share = np.minimum(1, self._slack_burns / np.maximum(burns, 1e-300))[:, None]
            put_off = (table["from_modes"][rows, :, :unstable] @ modes)[:, :, 0] * share
            deviations = deviations - put_off
            burns = (burns - self._slack_burns) * (observations[:, FIX_AGE] == 0)
        stray = np.linalg.norm(error[:, : task._rules["norm_size"][0]], axis=1)
        stale = (age >= self._planner.steps // 4) | (burns > settings.replan_burns)
        return stale | (stray > _STRAY_SHARE * task._rules["corridor"][0]), deviations

    def _replan(
        self, memory: Memory, i: int, row: int, deviation: Array, sunlight: Array, last_chance: bool
    ) -> bool:
        guess = np.zeros_like(memory["path"][i])
        ahead = memory["path"][i, memory["age"][i] :]
        guess[: len(ahead)] = ahead
        plan, solves = self._planner.plan(row, deviation, sunlight, guess, last_chance)
        memory["solves"][i] += solves
        if plan is None:
            memory["fallbacks"][i] += 1
            memory["age"][i] = self._planner.steps
            return False
        memory["path"][i], memory["controls"][i] = plan
        memory["age"][i], memory["marks"][i] = 0, self._planner.last_chances(plan[0])
        return True

    def _deliverable(self, controls: Array, rows: Array, exact: Array) -> Array:
        """Round a burn below u_min to the nearer of u_min and nothing.

        Where it must be `exact`, top it up to u_min sideways, which leaves the unstable mode alone.
        """
        size = np.linalg.norm(controls, axis=1, keepdims=True)
        wanted = np.where(size < self._weakest / 2, 0.0, np.maximum(size, self._weakest))
        rounded = controls * wanted / np.maximum(size, 1e-300)
        for i in np.flatnonzero(exact & (size[:, 0] < self._weakest)):
            push = self.task._table.rows["push"][rows[i]]
            sideways = np.cross(push, np.eye(3)[np.abs(push).argmin()])
            along = controls[i] @ push
            spare = np.sqrt(self._weakest**2 - along**2) / np.linalg.norm(sideways)
            rounded[i] = along * push + spare * sideways
        return rounded
