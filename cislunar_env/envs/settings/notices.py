"""What the user must be told of a task: each setting that is overruled, rounded or of no effect.

`load_task` gives these as warnings, and results store them.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple

from cislunar_env.dynamics import tdb_seconds
from cislunar_env.dynamics.system import DAY_S
from cislunar_env.envs.settings import mission_terms
from cislunar_env.envs.settings.config import TaskConfig
from cislunar_env.envs.settings.scaled import Scaled

# A smaller share of rounding is only recorded. It depends on how deliberate the setting was.
_SLIGHT_IN_DEFAULT, _SLIGHT, _SLIGHT_IN_OVERRIDE = 0.25, 1e-2, 1e-3
_RECORDED_DIGITS = 12  # enough to round to the same steps again


class _Idle(NamedTuple):
    """Settings that have no effect in some tasks."""

    keys: tuple[str, ...]
    applies: Callable[[TaskConfig], Any]
    because: str


_IDLE = (
    _Idle(("u_min_m_s2", "u_max_m_s2"), lambda c: c.impulsive, "the actuator gives impulses"),
    _Idle(
        ("burn_min_m_s", "burn_max_m_s", "burn_error_m_s"),
        lambda c: not c.impulsive,
        'the thrust is held: it needs actuator = "impulse"',
    ),
    _Idle(
        ("thrust_min_n",),
        lambda c: c.impulsive and not c.spacecraft.burn_shortest_s,
        "with impulses it needs burn_shortest_s",
    ),
    _Idle(
        ("thrust_max_n",),
        lambda c: (
            c.impulsive
            and not c.spacecraft.burn_longest_s
            and (c.spacecraft.thrust_min_n or not c.spacecraft.burn_shortest_s)
        ),
        "with impulses it needs burn_longest_s",
    ),
    _Idle(("start_spread",), lambda c: not c.start.start_deviation, "start_deviation is 0"),
    _Idle(("random_phase",), lambda c: c.steps_per_revolution == 1, "a revolution is one step"),
    _Idle(
        ("drift_longest_days",),
        lambda c: not c.drifts,
        "nothing drifts: it needs drift_min_km or drift_max_km",
    ),
    _Idle(
        ("stray_km",),
        lambda c: c.return_steps <= 1 and not (c.drifts or c.has_contingency),
        "the corridor holds from the first step: it needs a drift or return_revolutions",
    ),
    _Idle(
        ("navigation_interval_days",),
        lambda c: not c.has_navigation_error,
        "navigation is perfect",
    ),
    _Idle(("solar_pressure_error",), lambda c: not c.has_srp, "solar_pressure_m_s2 is 0"),
    _Idle(("sun_rate",), lambda c: c.ephemeris, "the ephemeris has the true Sun"),
    _Idle(("sun_rate",), lambda c: not c.observes_sun, "solar_pressure_m_s2 is 0"),
    _Idle(
        ("outage_shortest_days", "outage_longest_days"),
        lambda c: not c.faults.outages_per_year,
        "outages_per_year is 0",
    ),
    _Idle(
        ("momentum_unload_interval_days", "momentum_unload_perilune_hours"),
        lambda c: not c.faults.momentum_unload_m_s,
        "momentum_unload_m_s is 0",
    ),
    _Idle(
        ("outage_after_days", "outage_date"),
        lambda c: not c.contingency.outage_days,
        "outage_days is 0",
    ),
    _Idle(("return_days",), lambda c: not c.has_contingency, "no outage or skipped burn is set"),
    _Idle(("true_forces",), lambda c: not c.other_true_forces, "the ephemeris has the same forces"),
    _Idle(
        ("soft_corridor_start",),
        lambda c: not c.training_aids.soft_corridor_m_s,
        "soft_corridor_m_s is 0",
    ),
    _Idle(("shut_gate_m_s",), lambda c: not c.thruster.z_th_km, "there is no restart gate"),
)


def flown_values(config: TaskConfig, scaled: Scaled, step_days: float) -> dict[str, float]:
    """The settings that count in whole steps, as they are flown."""
    each_revolution = config.steps_per_revolution
    flown = {"revolutions": config.steps / each_revolution}
    if config.recovery.return_revolutions is not None:
        flown["return_revolutions"] = config.return_steps / each_revolution
    if config.has_navigation_error:
        flown["navigation_interval_days"] = scaled.fix_interval * step_days
    if config.drifts:  # this one is rounded up, so the record stays just below its last step
        flown["drift_longest_days"] = scaled.drift_steps * step_days * (1 - 1e-11)
    return {key: float(f"{value:.{_RECORDED_DIGITS}g}") for key, value in flown.items()}


def _rounded(
    config: TaskConfig,
    flown: Mapping[str, float],
    step_days: float,
    stated: Collection[str],
    overridden: Collection[str],
) -> Iterator[str]:
    for key, value in flown.items():
        asked = getattr(config, key)
        slight = _SLIGHT if key in stated else _SLIGHT_IN_DEFAULT
        if key in overridden:
            slight = _SLIGHT_IN_OVERRIDE
        if math.isclose(asked, value, rel_tol=slight):
            continue
        cause = f"it counts in whole steps of {step_days:.4g} days"
        if key != "revolutions" and asked > value and _outlasts_episode(config, key, step_days):
            cause = "the episode ends sooner"
        yield f"{key} = {asked:g} is flown as {value:.4g}, because {cause}"


def told_of(flown: Mapping[str, float], given: Collection[str]) -> dict[str, float]:
    """Those of the flown values that these notices name."""
    named = {notice.partition(" = ")[0] for notice in given}
    return {key: value for key, value in flown.items() if key in named}


def _newly_rounded(
    config: TaskConfig, flown: Mapping[str, float], trusted: TaskConfig | None
) -> dict[str, float]:
    """The flown values, without those that are rounded just as in the trusted settings."""
    grid = "orbit", "steps_per_revolution"
    if trusted is None or any(getattr(config, key) != getattr(trusted, key) for key in grid):
        return dict(flown)
    applies_there = {
        "navigation_interval_days": trusted.has_navigation_error,
        "drift_longest_days": trusted.drifts,
    }
    return {
        key: value
        for key, value in flown.items()
        if getattr(config, key) != getattr(trusted, key) or not applies_there.get(key, True)
    }


def _outlasts_episode(config: TaskConfig, key: str, step_days: float) -> bool:
    episode = config.steps * step_days if key.endswith("_days") else config.revolutions
    return bool(getattr(config, key) > episode)


def _idle(config: TaskConfig, chosen: Collection[str]) -> Iterator[str]:
    terms = mission_terms.derived_settings(dict(config))
    told = set()
    for keys, applies, because in _IDLE:
        for key in keys:
            name = terms[key][0] if key in terms else key
            has_own_rule = key.startswith("u_") and key in terms
            if key in chosen and key not in told and not has_own_rule and applies(config):
                told.add(key)
                yield f"{name} has no effect, because {because}"


def _of_the_ephemeris(
    config: TaskConfig, step_days: float, overridden: Collection[str]
) -> Iterator[str]:
    if (ephemeris := config.ephemeris) is None:
        return
    planned, own = ephemeris.reference_pressure_m_s2, config.srp.solar_pressure_m_s2
    is_deliberate = "reference_pressure_m_s2" in overridden
    if planned is not None and not is_deliberate and not math.isclose(planned, own, rel_tol=1e-3):
        yield (
            f"the reference flies with a solar pressure of {planned:.3g} m/s², and the spacecraft "
            f"has {own:.3g}, so it pays for the difference. For a reference that suits this "
            f"spacecraft, set reference_pressure_m_s2 = {own:.6g}"
        )
    if 0 < ephemeris.start_window_days < step_days * config.steps_per_revolution:
        yield "start_window_days has no effect, because it is shorter than a revolution"


def _of_the_schedule(config: TaskConfig, step_days: float) -> Iterator[str]:
    own, episode_days = config.contingency, config.steps * step_days
    if not own.outage_days:
        return
    key, after_days, window_days = "outage_after_days", own.outage_after_days or 0.0, 0.0
    if own.outage_date and config.ephemeris:
        key, window_days = "outage_date", config.ephemeris.start_window_days
        after_days = (tdb_seconds(own.outage_date) - tdb_seconds(config.ephemeris.epoch)) / DAY_S
    if not -own.outage_days < after_days < episode_days + window_days:
        yield f"{key} has no effect, because it is not within the episode's {episode_days:.4g} days"
    elif own.outage_days < step_days:
        yield (
            f"outage_days = {own.outage_days:g} is shorter than a step of {step_days:.4g} days, so "
            "it blocks either a whole step or none"
        )


def _of_a_fixed_thrust(
    given: Mapping[str, Any], config: TaskConfig, asked: Collection[str]
) -> Iterator[str]:
    craft = config.spacecraft
    was_held = str(given.get("actuator", "thrust")).strip().lower() != "impulse"
    if config.impulsive and craft.cannot_throttle and was_held and "actuator" not in asked:
        yield (
            f"the engine cannot throttle, so it fires for {craft.burn_shortest_s:g} to "
            f"{craft.burn_longest_s:g} s, and each burn is flown as an impulse. To change those "
            "times, set burn_shortest_s and burn_longest_s"
        )


def _replaced(given: Mapping[str, Any], config: TaskConfig) -> Iterator[str]:
    """The mission's terms among the `given` values that have given way to a plain setting."""
    remaining = mission_terms.derived_settings(dict(config))
    for key, (term, value) in mission_terms.derived_settings(given).items():
        own = getattr(config, key)
        if key in remaining or own == value or term.startswith("ranges."):
            continue
        if term.startswith("three_sigma."):
            yield (
                f"{key} = {own:g} is one standard deviation, and replaces {term} = {3 * value:g}. "
                f"If you meant three, set {term} = {own:g}"
            )
        else:
            yield f"{key} = {own:g} replaces {term}, which stood for {value:.4g}"


def _contradicted(given: Mapping[str, Any], overridden: Collection[str]) -> Iterator[str]:
    """A file may state a setting both plainly and by a mission's term."""
    for key, (term, value) in mission_terms.derived_settings(given).items():
        if key in given and given[key] != value and key not in overridden:
            yield (
                f"{key} = {given[key]} and {term} contradict each other. {term} counts, and "
                f"stands for {value:.4g}: give only one"
            )


def _changed_keys(config: TaskConfig, usual: TaskConfig) -> set[str]:
    """Those that are now switched on, with another value than they had."""
    keys = config.flat_keys()
    return {k for k in keys if getattr(config, k) and getattr(config, k) != getattr(usual, k)}


def notices(
    config: TaskConfig,
    flown: Mapping[str, float],
    step_days: float,
    given: Mapping[str, Any],
    overridden: Collection[str],
    trusted: TaskConfig | None,
) -> list[str]:
    """A sentence on each setting that is not flown as it reads.

    Args:
        config: The settings of the task.
        flown: Its `flown_values`.
        step_days: Its mean step.
        given: The flat values of its file, or of the task that it was made from.
        overridden: The keys that overrides have named.
        trusted: The settings that it was made from, if those need no further notice. A
            built-in task's page says how its own settings are flown.
    """
    defaults = TaskConfig(orbit=config.orbit)
    usual = trusted or defaults
    stated = _changed_keys(config, defaults) if trusted else given.keys()
    return [
        *_contradicted(given, overridden),
        *_replaced(given, config),
        *_rounded(config, _newly_rounded(config, flown, trusted), step_days, stated, overridden),
        *_idle(config, _changed_keys(config, usual)),
        *_of_the_ephemeris(config, step_days, overridden),
        *_of_the_schedule(config, step_days),
        *_of_a_fixed_thrust(given, config, overridden),
    ]
