"""The MPC's settings: what they are, which suit a task, and which values a search tries."""

from typing import Annotated, Any, Literal

import numpy as np
import pydantic

from cislunar_env._settings import (
    Count,
    Fraction,
    NonNegative,
    Positive,
    Settings,
)
from cislunar_env.baselines.record import Ladders
from cislunar_env.baselines.shipped_tunings import has_tuned_margins, shipped_tuning
from cislunar_env.envs import Task

_Share = Annotated[float, pydantic.Field(gt=0, le=1)]
_FAST_GROWTH = 1.5  # of the unstable mode between fixes: beyond it, that mode takes most fuel
_LONG_STEP_GROWTH = 2.5  # of that mode in one step: beyond it, a coast is no guide to a burn
_UNANNOUNCED_THRUST_ERROR = 0.07  # one standard deviation
_OUTAGE_MARGIN = 0.05  # of the corridor, times that mode's growth over the longest outage
# As shares of the distance of closest approach: a corridor that is too wide to plan in, and a
# radius in which the linear model still holds.
_TOO_WIDE, _LINEAR_REACH = 0.1, 0.03
_FEW_STEPS = 8  # in a revolution: with fewer, no burn falls near that approach
_BEYOND_GATE = 1.5

# Errors call for a margin from the corridor, and leave nothing to gain from exactness.
_WITH_ERRORS = {"near_radius": 0.95, "far_radius": 0.6}
_WITH_NOISY_FIXES = {"fine_steps": 9, "coarse_stages": 34, "exact": False, "near_radius": 0.85}
_WITH_NOISY_FIXES_AND_IMPULSES = {"replan_burns": 0.0, "near_radius": 0.95, "far_radius": 0.7}
_WITH_FAST_GROWTH = {"patch": True, "replan_burns": 4.0, "far_radius": 0.7}
_IN_RECOVERY = {"horizon_days": 45.0, "fine_steps": 9, "near_radius": 0.85, "far_radius": 0.9}


class MPCSettings(Settings):
    """The settings of `mpc`. They are also the keywords of `cislunar_env.baselines.MPC`.

    The defaults below suit a task without errors. Each task starts from its shipped tuning, or else
    from rules of thumb that depend on its errors.

    Attributes:
        horizon_days: How far each plan looks ahead.
        fine_steps: A plan begins with so many stages of a single step.
        coarse_stages: At most so many longer stages follow, each with one burn.
        near_radius: The share of the corridor that a plan may use at its start.
        far_radius: The share that it may use at its end. A narrower one leaves time for a cheap
            answer to a bad navigation fix.
        exact: Whether to linearise about each plan, and solve again until it settles. A
            recovery always does, and warns if this is off.
        replan_burns: A new plan is made when the unstable mode has left the old one by so many
            smallest burns.
        patch: Whether an innovation that is too small for a new plan is cancelled by an extra burn.
        slack_burns: If it is set, so many smallest burns are deferred, in place of the optimal dead
            zone.
        dead_zone_scale: A factor on the width of either dead zone.
        stray_share: A new plan is made when the spacecraft is this share of the corridor from the
            old one.
        round_up_share: A burn of at least this share of the smallest one is rounded up to it. A
            weaker one is dropped.
        thrust_scale_error: The standard deviation of the thruster's strength that the Kalman filter
            allows for, even if the task announces none.
        excess_price_m_s: The price of ending a stage a third of the corridor beyond its radius. A
            low price and a small radius make the MPC follow the reference closely. A recovery
            has a price of its own, and warns if this is changed.
        about_burns: Whether to correct each plan for the nonlinear motion along its own burns,
            and not along a coast. Long steps need that. A recovery has no use for this setting.
        safe_side_km: If it is set, each plan keeps the unstable mode this far on the side from
            which a loss of control leads away from the Moon. It should be several times the error
            of the estimate, and costs fuel in proportion.
    """

    horizon_days: Positive = 80.0
    fine_steps: Count = 12
    coarse_stages: Count = 60
    near_radius: _Share = 0.97
    far_radius: _Share = 0.94
    exact: bool = True
    replan_burns: NonNegative = 1.0
    patch: bool = False
    slack_burns: NonNegative | None = None
    dead_zone_scale: NonNegative = 1.0
    stray_share: Positive = 0.1
    round_up_share: Fraction = 0.5
    thrust_scale_error: Fraction = 0.0
    excess_price_m_s: Positive = 5.0
    about_burns: bool = False
    safe_side_km: NonNegative | None = None


class MPCTuning(MPCSettings):
    """The MPC's settings for a task, and what they scored on the tuning seeds."""

    policy: Literal["mpc"] = "mpc"
    task: str | None = None
    tuning_score_m_s: NonNegative | None = None
    tuning_success_rate: Fraction | None = None
    tuning_delta_v_m_s: NonNegative | None = None

    @property
    def settings(self) -> MPCSettings:
        return MPCSettings(**{key: getattr(self, key) for key in MPCSettings.model_fields})


def _log_growth(task: Task) -> float:
    """Of the unstable mode, over a step."""
    return float(np.log(np.abs(task.model.growth)).mean())


def _grows_fast(task: Task) -> bool:
    return _log_growth(task) * task.scaled.fix_interval > np.log(_FAST_GROWTH)


def _within_linear_reach(settings: MPCSettings, task: Task) -> MPCSettings:
    """Keep plans near an orbit that passes close to the Moon.

    A corridor of position alone lets the velocity stray there, and the linear model then fails.
    """
    config, perilune_km = task.config, task.orbit.closest_approach_km
    corridor_km = config.corridor.corridor_km
    is_exposed = corridor_km > _TOO_WIDE * perilune_km or config.steps_per_revolution < _FEW_STEPS
    if config.corridor.deviation_norm != "position" or config.bounds_perilune or not is_exposed:
        return settings
    reach_km = max(_LINEAR_REACH * perilune_km, _BEYOND_GATE * config.thruster.z_th_km)
    shrinking = min(reach_km / (settings.near_radius * corridor_km), 1.0)
    return settings.replace(
        near_radius=shrinking * settings.near_radius,
        far_radius=shrinking * settings.far_radius,
        excess_price_m_s=settings.excess_price_m_s / shrinking,
    )


def settings_for_errors(task: Task) -> MPCSettings:
    """Rules of thumb that follow from a task's errors, and from how fast those grow."""
    config, scaled = task.config, task.scaled
    settings = MPCSettings()
    if config.is_recovery:
        return settings.replace(**_IN_RECOVERY)
    if _log_growth(task) > np.log(_LONG_STEP_GROWTH):
        settings = settings.replace(about_burns=True)
    if not config.perfect_knowledge:
        settings = settings.replace(**_WITH_ERRORS)
    if config.has_navigation_error and not scaled.gate:
        settings = settings.replace(**_WITH_NOISY_FIXES)
        if config.impulsive:  # its smallest burn is a large one
            settings = settings.replace(**_WITH_NOISY_FIXES_AND_IMPULSES)
        elif task.model.unstable_count == 1 and _grows_fast(task):
            settings = settings.replace(**_WITH_FAST_GROWTH)
            if config.has_faults:
                settings = settings.replace(far_radius=_WITH_ERRORS["far_radius"])
    if scaled.longest_outage:
        margin = _OUTAGE_MARGIN * np.exp(_log_growth(task) * scaled.longest_outage)
        radius = _WITH_ERRORS["near_radius"] - margin
        radius = np.clip(radius, settings.far_radius, settings.near_radius)
        settings = settings.replace(near_radius=radius)
    return settings


def usual_settings(task: Task) -> MPCSettings:
    """Rules of thumb, for a task that has no tuning."""
    settings = settings_for_errors(task)
    return settings if task.config.is_recovery else _within_linear_reach(settings, task)


def with_thruster_estimate(settings: MPCSettings, task: Task) -> MPCSettings:
    """Have the filter estimate the thruster's strength, if errors grow fast between fixes.

    No tuning can choose that, since it flies only the thruster that the task announces.
    """
    config = task.config
    is_exposed = config.has_navigation_error and _grows_fast(task) and not config.impulsive
    if is_exposed and not config.has_thruster_bias:
        return settings.replace(thrust_scale_error=_UNANNOUNCED_THRUST_ERROR)
    return settings


def settings_for(task: Task) -> MPCSettings:
    """The shipped tuning of a built-in task, or else the `usual_settings`."""
    shipped = shipped_tuning("mpc", task) if has_tuned_margins(task) else None
    settings = MPCTuning(**shipped).settings if shipped else usual_settings(task)
    return with_thruster_estimate(settings, task)


def ladders(task: Task, start: MPCTuning | None) -> Ladders:
    """The values to try, for each setting that has an effect on this task."""
    values: dict[str, tuple[Any, ...]] = {
        "far_radius": (0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.94, 0.97, 0.985),
        "replan_burns": (0.0, 0.1, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0),
        "dead_zone_scale": (0.0, 0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0, 3.0),
        "round_up_share": (0.05, 0.2, 0.35, 0.5, 0.6, 0.7, 0.85, 1.0),
        "patch": (False, True),
        "near_radius": (0.7, 0.75, 0.8, 0.85, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99, 0.995),
        "horizon_days": (30.0, 45.0, 60.0, 80.0, 100.0, 130.0, 170.0, 220.0),
        "fine_steps": (1, 2, 4, 6, 9, 12, 18, 26),
        "coarse_stages": (12, 17, 24, 34, 45, 60, 85, 120),
        "stray_share": (0.01, 0.025, 0.05, 0.1, 0.2, 0.4),
        "slack_burns": (0.0, None, 0.5, 1.0, 2.0),
        "exact": (False, True),
    }
    if not task.config.has_navigation_error:  # nothing is deferred
        del values["dead_zone_scale"], values["slack_burns"]
    if task.config.is_recovery:  # it always plans in the nonlinear model
        del values["exact"]
    first = start.settings if start else with_thruster_estimate(usual_settings(task), task)
    return Ladders(values, dict(first))
