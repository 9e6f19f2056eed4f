"""The MPC's law, which follows a least-fuel plan until it goes stale."""

import warnings

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._c_data import CData, Facts
from cislunar_env._errors import InputError
from cislunar_env.baselines.mpc_settings import MPCSettings
from cislunar_env.control import (
    DeadZone,
    Estimate,
    Forecast,
    Law,
    LQRWeights,
    Memory,
    Planner,
    ReturnPlanner,
    dead_zone,
    held_thrust_gains,
    linear_feedback,
)
from cislunar_env.envs import Task

_NEAR_THE_ORBIT = (
    "exact",
    "excess_price_m_s",
    "about_burns",
    "safe_side_km",
)  # no recovery has these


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


def _planner(task: Task, settings: MPCSettings) -> Planner | ReturnPlanner:
    keys = "horizon_days", "fine_steps", "coarse_stages", "near_radius", "far_radius"
    shape = {key: getattr(settings, key) for key in keys}
    near_the_orbit = {key: getattr(settings, key) for key in _NEAR_THE_ORBIT}
    if not task.config.is_recovery:
        return Planner(task, **shape, **near_the_orbit)
    for key, value in near_the_orbit.items():
        if value != MPCSettings.model_fields[key].default:
            warnings.warn(
                f"the MPC's setting {key} = {value} has no effect in a recovery, whose plans are "
                "always solved in the nonlinear model and keep their radius at almost any price",
                stacklevel=4,
            )
    return ReturnPlanner(task, **shape)


class PlanningLaw(Law):
    """Follows a least-fuel plan until it goes stale.

    For each spacecraft, `memory` holds the plan's `path` and `controls`, its `age` in steps, and
    `marks` on the last chances to burn before the restart gate shuts for long. If a plan fails,
    an LQR with the weights `fallback` acts.
    """

    method = "fuel-optimal MPC"
    classical = True

    def __init__(self, task: Task, settings: MPCSettings, fallback: LQRWeights) -> None:
        super().__init__(task)
        self._settings = settings
        self._planner = _planner(task, settings)
        self._fallback_gains = held_thrust_gains(task.model, fallback)
        self._zone = _dead_zone(task, settings.slack_burns)

    def decide(self, estimate: Estimate, memory: Memory, starts: Array) -> Array:
        self._forget(memory, starts)
        nodes, everyone = estimate.nodes, np.arange(len(starts))
        age = np.minimum(memory["age"], self._planner.steps - 1)
        error = estimate.deviations - memory["path"][everyone, age]
        deferred, patch = self._split_innovation(error, estimate)
        last_chance = memory["marks"][everyone, age]
        stale = self._is_stale(age, error, patch) | last_chance

        failed = np.zeros(len(starts), bool)
        for i in np.flatnonzero(estimate.inputs.gate_open & stale).tolist():
            start = estimate.deviations[i] - deferred[i]
            failed[i] = not self._replan(memory, i, estimate, start, last_chance[i])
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

    def add_to_c(self, data: CData) -> Facts:
        raise InputError(
            "the MPC solves a cone program in flight, with no bound on its time, and falls back on "
            "a solver that needs a heap. Export pretrained or lqg instead"
        )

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

    def _split_innovation(self, error: Array, estimate: Estimate) -> tuple[Array, Array]:
        """Split the unstable part of an error from the plan at the dead zone's edge.

        Returns the deviation that is better deferred, since the next fix may undo it, and the
        signed size of the burn that cancels the rest.
        """
        model, nodes = self.task.model, estimate.nodes
        place = estimate.inputs.fix_ages % self.task.scaled.fix_interval, nodes
        edges = self._settings.dead_zone_scale * self._zone.edge[place]
        if estimate.error_scale is not None:
            edges = edges * estimate.error_scale
        unstable = max(model.unstable_count, 1)
        modes = model.to_modes[nodes, :unstable] @ error[:, :, None]
        unstable_part = (model.from_modes[nodes, :, :unstable] @ modes)[:, :, 0]
        size = np.linalg.norm(modes, axis=(1, 2))
        inside = np.minimum(size, edges)
        deferred = unstable_part * (inside / np.maximum(size, 1e-300))[:, None]
        outside = np.copysign(size - inside, modes[:, 0, 0]) * self._zone.burn_now[place]
        return deferred, outside * model.cancel_prices_m_s[nodes] / model.delta_v_prices_m_s[nodes]

    def _is_stale(self, age: Array, error: Array, patch: Array) -> Array:
        scaled = self.task.scaled
        old = age >= self._planner.lasting_steps
        upset = np.abs(patch) > self._settings.replan_burns * scaled.weakest_control
        strayed = self.task.distance(error) > self._settings.stray_share * scaled.corridor
        return old | upset | strayed

    def _rest_of_plan(self, memory: Memory, i: int) -> Forecast | None:
        """What spacecraft i has not yet flown of its last plan, and then the reference."""
        age = memory["age"][i]
        if age >= self._planner.steps:
            return None
        rest = Forecast(np.zeros_like(memory["path"][i]), np.zeros_like(memory["controls"][i]))
        rest.path[: len(rest.path) - age] = memory["path"][i, age:]
        rest.controls[: len(rest.path) - age] = memory["controls"][i, age:]
        return rest

    def _replan(
        self, memory: Memory, i: int, estimate: Estimate, deviation: Array, last_chance: bool
    ) -> bool:
        """Plan for spacecraft i, from the rest of its last plan. False if the solver fails."""
        start = estimate.nodes[i], deviation, estimate.srp[i]
        rest, steps_left = self._rest_of_plan(memory, i), estimate.inputs.steps_left[i]
        attempt = self._planner.replan(*start, rest, steps_left, last_chance)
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
