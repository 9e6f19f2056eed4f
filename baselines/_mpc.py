"""Fuel-optimal model-predictive control."""

from typing import Annotated, Any

import numpy as np
import pydantic

from cislunar_env._arrays import Array
from cislunar_env._settings import Count, NonNegative, Positive, Settings
from cislunar_env.baselines.floquet_lqr import paper_weights
from cislunar_env.control import (
    ActuatorRules,
    DeadZone,
    Estimate,
    Law,
    Memory,
    Pipeline,
    Planner,
    dead_zone,
    filter_if_needed,
    held_thrust_gains,
    linear_feedback,
    task_for_policy,
)
from cislunar_env.envs import Task

_Share = Annotated[float, pydantic.Field(gt=0, le=1)]
_STRAY_SHARE = 0.1  # of the corridor: this far from the plan, make a new one
_FAST_GROWTH = 1.5  # of the unstable mode between fixes: beyond it, that mode takes most fuel
_OUTAGE_MARGIN = 0.05  # of the corridor, times that mode's growth over the longest outage

# Errors call for a margin from the corridor, and leave nothing to gain from exactness.
_WITH_ERRORS = {"near_radius": 0.95, "far_radius": 0.6}
_WITH_NOISY_FIXES = {"fine_steps": 9, "coarse_stages": 34, "exact": False, "near_radius": 0.85}
_WITH_NOISY_FIXES_AND_IMPULSES = {"replan_burns": 0.0, "near_radius": 0.95, "far_radius": 0.7}
_WITH_FAST_GROWTH = {"patch": True, "replan_burns": 4.0, "far_radius": 0.7}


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


def _usual_settings(task: Task) -> MPCSettings:
    config, scaled = task.config, task.scaled
    log_growth = np.log(np.abs(task.model.growth)).mean()  # over a step
    settings = MPCSettings()
    if not config.perfect_knowledge:
        settings = settings.replace(**_WITH_ERRORS)
    if config.has_navigation_error and not scaled.gate:
        settings = settings.replace(**_WITH_NOISY_FIXES)
        grows_fast = log_growth * scaled.fix_interval > np.log(_FAST_GROWTH)
        if config.impulsive:  # its smallest burn is a large one
            settings = settings.replace(**_WITH_NOISY_FIXES_AND_IMPULSES)
        elif task.model.unstable_count == 1 and grows_fast:
            settings = settings.replace(**_WITH_FAST_GROWTH)
            if config.has_faults:
                settings = settings.replace(far_radius=_WITH_ERRORS["far_radius"])
    if scaled.longest_outage:
        margin = _OUTAGE_MARGIN * np.exp(log_growth * scaled.longest_outage)
        radius = _WITH_ERRORS["near_radius"] - margin
        radius = np.clip(radius, settings.far_radius, settings.near_radius)
        settings = settings.replace(near_radius=radius)
    return settings


def _dead_zone(task: Task, slack_burns: float | None) -> DeadZone:
    """The floor's under navigation error, unless `slack_burns` asks for one of constant cost."""
    model, scaled = task.model, task.scaled
    if not task.config.has_navigation_error:
        slack_burns = 0.0
    if slack_burns is None:
        return dead_zone(task)
    edges = (
        slack_burns * scaled.weakest_control * model.delta_v_prices_m_s / model.cancel_prices_m_s
    )
    burn_now = np.ones((scaled.fix_interval, len(model)), bool)
    if slack_burns:
        burn_now[1:] = False  # only at a fix
    return DeadZone(np.tile(edges, (scaled.fix_interval, 1)), burn_now)


class _PlanningLaw(Law):
    """Follows a least-fuel plan until it goes stale.

    For each spacecraft, `memory` holds the plan's `path` and `controls`, its `age` in steps, and
    `marks` on the last chances to burn before the restart gate shuts for long.
    """

    method = "fuel-optimal MPC"
    classical = True

    def __init__(self, task: Task, settings: MPCSettings) -> None:
        super().__init__(task)
        self._settings = settings
        self._planner = Planner(
            task,
            horizon_days=settings.horizon_days,
            fine_steps=settings.fine_steps,
            coarse_stages=settings.coarse_stages,
            near_radius=settings.near_radius,
            far_radius=settings.far_radius,
            exact=settings.exact,
        )
        self._fallback_gains = held_thrust_gains(task.model, paper_weights(task.modes))
        self._zone = _dead_zone(task, settings.slack_burns)

    def decide(self, estimate: Estimate, memory: Memory, starts: Array) -> Array:
        self._forget(memory, starts)
        nodes, everyone = estimate.nodes, np.arange(len(starts))
        age = np.minimum(memory["age"], self._planner.steps - 1)
        error = estimate.deviations - memory["path"][everyone, age]
        deferred, patch = self._split_innovation(error, nodes, estimate.inputs.fix_ages)
        last_chance = memory["marks"][everyone, age]
        stale = self._is_stale(age, error, patch) | last_chance

        failed = np.zeros(len(starts), bool)
        for i in np.flatnonzero(estimate.inputs.gate_open & stale).tolist():
            start = estimate.deviations[i] - deferred[i]
            failed[i] = not self._replan(
                memory, i, nodes[i], start, estimate.srp[i], last_chance[i]
            )
            age[i] = 0

        controls = memory["controls"][everyone, age]
        if self._settings.patch:
            controls += (patch * ~stale)[:, None] * self.task.model.push_directions[nodes]
        for i in np.flatnonzero(last_chance).tolist():
            controls[i] = self._topped_up(controls[i], nodes[i])
        if failed.any():
            fallbacks = linear_feedback(self._fallback_gains, nodes, estimate.inputs.deviations)
            controls[failed] = fallbacks[failed]
        memory["age"] += 1
        return controls

    def _forget(self, memory: Memory, starts: Array) -> None:
        count, steps = len(starts), self._planner.steps
        if "age" not in memory:
            for name in ("age", "solves", "fallbacks"):
                memory[name] = np.zeros(count, int)
            memory["controls"] = np.zeros((count, steps, 3))
            memory["path"] = np.zeros((count, steps, 6))
            memory["marks"] = np.zeros((count, steps), bool)
        if starts.any():
            for name in ("solves", "fallbacks", "controls", "path", "marks"):
                memory[name][starts] = 0
            memory["age"][starts] = steps

    def _split_innovation(self, error: Array, nodes: Array, fix_ages: Array) -> tuple[Array, Array]:
        """Split the unstable part of an error from the plan at the dead zone's edge.

        Returns the deviation that is better deferred, since the next fix may undo it, and the
        signed size of the burn that cancels the rest.
        """
        model = self.task.model
        place = fix_ages % self.task.scaled.fix_interval, nodes
        unstable = max(model.unstable_count, 1)
        modes = model.to_modes[nodes, :unstable] @ error[:, :, None]
        unstable_part = (model.from_modes[nodes, :, :unstable] @ modes)[:, :, 0]
        size = np.linalg.norm(modes, axis=(1, 2))
        inside = np.minimum(size, self._zone.edge[place])
        deferred = unstable_part * (inside / np.maximum(size, 1e-300))[:, None]
        outside = np.copysign(size - inside, modes[:, 0, 0]) * self._zone.burn_now[place]
        return deferred, outside * model.cancel_prices_m_s[nodes] / model.delta_v_prices_m_s[nodes]

    def _is_stale(self, age: Array, error: Array, patch: Array) -> Array:
        scaled = self.task.scaled
        old = age >= self._planner.lasting_steps
        upset = np.abs(patch) > self._settings.replan_burns * scaled.weakest_control
        strayed = self.task.distance(error) > _STRAY_SHARE * scaled.corridor
        return old | upset | strayed

    def _replan(
        self, memory: Memory, i: int, node: int, deviation: Array, srp: Array, last_chance: bool
    ) -> bool:
        """Plan for spacecraft i, from the rest of its last plan. False if the solver fails."""
        guess = np.zeros_like(memory["path"][i])
        rest = memory["path"][i, memory["age"][i] :]
        guess[: len(rest)] = rest
        attempt = self._planner.plan(node, deviation, srp, guess, last_chance)
        memory["solves"][i] += attempt.solves
        if attempt.forecast is None:
            memory["fallbacks"][i] += 1
            memory["age"][i] = self._planner.steps
            return False
        memory["path"][i] = attempt.forecast.path
        memory["controls"][i] = attempt.forecast.controls
        memory["marks"][i] = self._planner.last_chances(attempt.forecast.path)
        memory["age"][i] = 0
        return True

    def _topped_up(self, control: Array, node: int) -> Array:
        """A last burn must be exact. If it is too weak, add thrust that leaves the mode alone."""
        weakest = self.task.scaled.weakest_control
        if np.linalg.norm(control) >= weakest:
            return control
        push = self.task.model.push_directions[node]
        sideways = np.cross(push, np.eye(3)[np.abs(push).argmin()])
        along = control @ push
        return along * push + np.sqrt(weakest**2 - along**2) / np.linalg.norm(sideways) * sideways


class MPC(Pipeline):
    """Plans the least delta-v that keeps the corridor, and follows the plan until it goes stale.

    The returned `state` counts each episode's `solves`, and its `fallbacks` to the LQR.

    Args:
        env: A task, its name or any of its environments.
        **settings: Changes to the settings that suit the task. docs/baselines.md explains them.
    """

    def __init__(self, env: Any, **settings: Any) -> None:
        task = task_for_policy(env)
        given = {key: value for key, value in settings.items() if value is not None}
        law = _PlanningLaw(task, _usual_settings(task).replace(**given))
        super().__init__(law, filter_if_needed(task), ActuatorRules(round_up_from=0.5))
