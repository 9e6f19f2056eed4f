"""Task settings that suit a user's orbit."""

import numpy as np

from cislunar_env.envs.reference.building import orbit_modes
from cislunar_env.envs.settings.config import TaskConfig
from cislunar_env.orbits import PeriodicOrbit
from cislunar_env.orbits.counterpart import sharp_passes
from cislunar_env.orbits.periodic import local_scale
from cislunar_env.orbits.spec import OrbitSpec, build_orbit

_SHARP_STEP = 0.1  # about that of the NRHO task
_SMOOTH_STEP = np.pi / 64  # that of the halo task
# Over this growth in an episode, the paper's tiny start reaches the restart gate in good time.
_LIVELY_GROWTH = 1e7


# Each scaled setting, with its powers of length and of time.
_DIMENSIONS = {
    (1, 0): (
        "corridor_km",
        "z_th_km",
        "insertion_position_km",
        "navigation_position_km",
        "drift_min_km",
        "drift_max_km",
        "stray_km",
    ),
    (1, -1): (
        "insertion_velocity_m_s",
        "navigation_velocity_m_s",
        "burn_min_m_s",
        "burn_max_m_s",
        "burn_error_m_s",
        "momentum_unload_m_s",
    ),
    (1, -2): ("u_min_m_s2", "u_max_m_s2", "solar_pressure_m_s2"),
    (0, 1): ("navigation_interval_days",),
}


def _rescaled(config: TaskConfig, old: PeriodicOrbit, new: PeriodicOrbit) -> dict[str, float]:
    """The settings that are to the new orbit's system what these are to the old one's."""
    shrink = local_scale(new.system, new.state) / local_scale(old.system, old.state)
    length = shrink * new.system.length_unit_km / old.system.length_unit_km
    time = new.system.time_unit_s / old.system.time_unit_s
    if max(abs(length - 1), abs(time - 1)) < 0.1:
        return {}
    factors = {key: length**a * time**b for (a, b), keys in _DIMENSIONS.items() for key in keys}
    factors["start_deviation"] = shrink
    values = {key: getattr(config, key) for key in factors}
    return {key: float(f"{value * factors[key]:.3g}") for key, value in values.items() if value}


def suggest_task(spec: OrbitSpec, conditions: TaskConfig, name: str) -> TaskConfig:
    """`conditions` on another orbit, with sizes, a step, a norm and a start that suit it."""
    modes = orbit_modes(spec)
    orbit, changes = modes.orbit, dict[str, object](name=name, orbit=spec)
    steps = max(16, round(orbit.period / _SMOOTH_STEP))
    if loops := len(sharp_passes(orbit)):
        # An odd count per loop keeps the steps' ends away from the closest approach.
        steps = loops * (max(14, int(orbit.period / loops / _SHARP_STEP)) | 1)
        changes["deviation_norm"] = "position"
    if not conditions.impulsive:
        changes["steps_per_revolution"] = steps
    growth = np.log(np.abs(modes.multipliers).max()) * conditions.revolutions
    undisturbed = not (
        conditions.start.insertion_position_km or conditions.start.insertion_velocity_m_s
    )
    if undisturbed and growth < np.log(_LIVELY_GROWTH):
        # Otherwise no policy would ever need to act.
        width = conditions.corridor.corridor_km / 300
        changes |= {"insertion_position_km": 10.0 * width, "insertion_velocity_m_s": 0.01 * width}
    config = conditions.replace(**changes)
    return config.replace(**_rescaled(config, build_orbit(conditions.orbit).orbit, orbit))
