"""Fuel-optimal model-predictive control."""

from typing import Annotated, Any

import numpy as np
import pydantic

from cislunar_env._arrays import Array
from cislunar_env._settings import Count, NonNegative, Positive, Settings
from cislunar_env.baselines.floquet_lqr import paper_weights
from cislunar_env.control import (
    BatchPolicy,
    DeadZone,
    KalmanFilter,
    Memory,
    Planner,
    dead_zone,
    held_thrust_gains,
    linear_feedback,
)
from cislunar_env.envs import Task

_Share = Annotated[float, pydantic.Field(gt=0, le=1)]
_STRAY_SHARE = 0.1  # of the corridor: this far from the plan, make a new one
_FAST_GROWTH = 1.5  # of the unstable mode between fixes: beyond it, that mode takes most fuel
_OUTAGE_MARGIN = 0.05  # of the corridor, times that mode's growth over the longest outage


class MPCSettings(Settings):
    horizon_days: Positive = 80.0
    fine_steps: Count = 12
    coarse_stages: Count = 60
    near_radius: _Share = 0.97
    far_radius: _Share = 0.94
    exact: bool = True
    replan_burns: NonNegative = 1.0
    patch: bool = False
    slack_burns: NonNegative | None = None


def _settings(task: Task, given: dict[str, Any]) -> MPCSettings:
    """Errors call for a margin from the corridor, and leave nothing to gain from exactness."""
    usual: dict[str, Any] = (
        {} if task.config.perfect_knowledge else {"near_radius": 0.95, "far_radius": 0.6}
    )
    if task.config.has_navigation_error and not task.scaled.gate:
        usual |= {"fine_steps": 9, "coarse_stages": 34, "exact": False, "near_radius": 0.85}
        log_growth = np.log(np.abs(task.model.growth)).mean() * task.scaled.fix_interval
        if task.config.impulsive:  # its smallest burn is a large one
            usual |= {"replan_burns": 0.0, "near_radius": 0.95, "far_radius": 0.7}
        elif task.model.unstable_count == 1 and log_growth > np.log(_FAST_GROWTH):
            usual |= {"patch": True, "replan_burns": 4.0}
            usual["far_radius"] = 0.6 if task.config.has_faults else 0.7
    if task.scaled.longest_outage:
        growth = np.exp(np.log(np.abs(task.model.growth)).mean() * task.scaled.longest_outage)
        usual["near_radius"] = np.clip(
            0.95 - _OUTAGE_MARGIN * growth, usual["far_radius"], usual["near_radius"]
        )
    return MPCSettings(**usual).replace(**{k: v for k, v in given.items() if v is not None})


def _dead_zone(task: Task, slack_burns: float | None) -> DeadZone:
    """The floor's under navigation error, unless `slack_burns` asks for one of constant cost."""
    model, ages = task.model, np.arange(task.scaled.fix_interval)[:, None]
    if task.config.has_navigation_error and slack_burns is None:
        return dead_zone(task)
    burns = (slack_burns or 0.0) * task.config.has_navigation_error
    edge = burns * task.scaled.weakest_control * model.delta_v_prices_m_s / model.cancel_prices_m_s
    return DeadZone(*map(np.array, np.broadcast_arrays(edge, (ages == 0) | (burns == 0))))


class MPC(BatchPolicy):
    """Plans the least delta-v that keeps the corridor, and follows the plan until it goes stale.

    `env` is a task, its name or any of its environments. docs/baselines.md explains the settings.
    The returned `state` counts each episode's `solves`, and its `fallbacks` to the LQR.
    """

    def __init__(self, env: Any, **settings: Any) -> None:
        super().__init__(env)
        task, self._settings = self.task, (chosen := _settings(self.task, settings))
        self._planner = Planner(
            task,
            horizon_days=chosen.horizon_days,
            fine_steps=chosen.fine_steps,
            coarse_stages=chosen.coarse_stages,
            near_radius=chosen.near_radius,
            far_radius=chosen.far_radius,
            exact=chosen.exact,
        )
        self._filter = KalmanFilter(task) if task.config.operational else None
        self._fallback_gains = held_thrust_gains(task.model, paper_weights(task.modes))
        self._zone = _dead_zone(task, chosen.slack_burns)
        self.method = "fuel-optimal MPC" + " with a Kalman filter" * bool(self._filter)

    def act(self, observations: Array, memory: Memory, starts: Array) -> Array:
        self._forget(memory, starts)
        task, everyone = self.task, np.arange(len(observations))
        rows, observed = task.model.row(observations), task.deviation(observations)
        deviations, sunlight = observed, task.sunlight(observations)
        if self._filter:
            estimate = self._filter.update(observations, memory, starts)
            deviations, sunlight = estimate.deviations, estimate.sunlight

        failed, age = np.zeros(len(rows), bool), np.minimum(memory["age"], self._planner.steps - 1)
        error = deviations - memory["path"][everyone, age]
        put_off, burn = self._surprise(
            error, rows, task.fix_age(observations) % task.scaled.fix_interval
        )
        last_chance = memory["marks"][everyone, age]
        stale = self._is_stale(age, error, burn) | last_chance
        for i in np.flatnonzero(task.gate_open(observations) & stale).tolist():
            known = rows[i], deviations[i] - put_off[i], sunlight[i]
            failed[i], age[i] = not self._replan(memory, i, *known, last_chance[i]), 0

        controls = memory["controls"][everyone, age]
        if self._settings.patch:
            controls += (burn * ~stale)[:, None] * task.model.push_directions[rows]
        controls = estimate.commands(controls) if self._filter else controls
        controls = self._deliverable(controls, rows, last_chance)
        if failed.any():
            controls[failed] = linear_feedback(self._fallback_gains, rows, observed)[failed]
        memory["age"] += 1
        actions = task.action_from_control(controls)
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

    def _surprise(self, error: Array, rows: Array, fix_ages: Array) -> tuple[Array, Array]:
        """Split the unstable part of an error from the plan: the deviation that is better put off,
        since the next fix may undo it, and the signed size of the burn that cancels the rest."""
        model = self.task.model
        unstable = max(model.unstable_count, 1)
        modes = model.to_modes[rows, :unstable] @ error[:, :, None]
        size = np.linalg.norm(modes, axis=(1, 2))
        left = np.minimum(size, self._zone.edge[fix_ages, rows])
        unstable_part = (model.from_modes[rows, :, :unstable] @ modes)[:, :, 0]
        owed = np.copysign(size - left, modes[:, 0, 0]) * self._zone.burn_now[fix_ages, rows]
        burn = owed * model.cancel_prices_m_s[rows] / model.delta_v_prices_m_s[rows]
        return unstable_part * (left / np.maximum(size, 1e-300))[:, None], burn

    def _is_stale(self, age: Array, error: Array, burn: Array) -> Array:
        scaled = self.task.scaled
        old = age >= self._planner.steps // 4
        surprised = np.abs(burn) > self._settings.replan_burns * scaled.weakest_control
        return old | surprised | (self.task.distance(error) > _STRAY_SHARE * scaled.corridor)

    def _replan(
        self, memory: Memory, i: int, row: int, deviation: Array, sunlight: Array, last_chance: bool
    ) -> bool:
        guess = np.zeros_like(memory["path"][i])
        ahead = memory["path"][i, memory["age"][i] :]
        guess[: len(ahead)] = ahead
        attempt = self._planner.plan(row, deviation, sunlight, guess, last_chance)
        memory["solves"][i] += attempt.solves
        if (forecast := attempt.forecast) is None:
            memory["fallbacks"][i] += 1
            memory["age"][i] = self._planner.steps
            return False
        memory["path"][i], memory["controls"][i] = forecast.path, forecast.controls
        memory["age"][i], memory["marks"][i] = 0, self._planner.last_chances(forecast.path)
        return True

    def _deliverable(self, controls: Array, rows: Array, exact: Array) -> Array:
        """Round a burn below u_min to the nearer of u_min and nothing.

        Where it must be `exact`, top it up to u_min sideways, which leaves the unstable mode alone.
        """
        size, weakest = np.linalg.norm(controls, axis=1), self.task.scaled.weakest_control
        wanted = np.where(size < weakest / 2, 0.0, np.maximum(size, weakest))
        rounded = controls * wanted[:, None] / np.maximum(size, 1e-300)[:, None]
        for i in np.flatnonzero(exact & (size < weakest)):
            push = self.task.model.push_directions[rows[i]]
            sideways = np.cross(push, np.eye(3)[np.abs(push).argmin()])
            along = controls[i] @ push
            spare = np.sqrt(weakest**2 - along**2) / np.linalg.norm(sideways)
            rounded[i] = along * push + spare * sideways
        return rounded
