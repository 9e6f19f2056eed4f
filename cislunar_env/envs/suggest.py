"""Task settings that suit a user's orbit."""

import numpy as np

from cislunar_env.dynamics import state_derivative
from cislunar_env.envs.config import TaskConfig
from cislunar_env.envs.task import Task
from cislunar_env.orbits import PeriodicOrbit
from cislunar_env.orbits.periodic import local_scale
from cislunar_env.orbits.spec import OrbitSpec, build_orbit

# Peak acceleration over mean speed. Above this, a harmless timing error shows as a huge velocity
# deviation at the closest approach.
_SHARP_TURN = 15.0
_SHARP_STEP = 0.1  # about that of the NRHO task
_SMOOTH_STEP = np.pi / 64  # that of the halo task
# Over this growth in an episode, the paper's tiny start reaches the restart gate in good time.
_LIVELY_GROWTH = 1e7


# Each scaled setting, with its powers of length and of time.
_DIMENSIONS = {
    (1, 0): ("corridor_km", "z_th_km", "insertion_position_km", "navigation_position_km"),
    (1, -1): ("insertion_velocity_m_s", "navigation_velocity_m_s"),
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
    return {key: float(f"{getattr(config, key) * by:.3g}") for key, by in factors.items()}


def suggest_task(spec: OrbitSpec, conditions: TaskConfig, name: str) -> TaskConfig:
    """`conditions` on another orbit, with sizes, a step, a norm and a start that suit it."""
    task = Task(conditions.replace(name=name, orbit=spec))
    orbit, times = task.orbit, np.linspace(0, task.orbit.period, 4000)
    rates = state_derivative(orbit.system, orbit.states(times), times)
    speed, acceleration = np.linalg.norm(rates.reshape(-1, 2, 3), axis=2).T
    changes: dict[str, object] = {
        "steps_per_revolution": max(16, round(orbit.period / _SMOOTH_STEP))
    }
    if acceleration.max() > _SHARP_TURN * speed.mean():
        # An odd count per loop keeps the steps' ends away from the closest approach.
        peaks = (speed > np.roll(speed, 1)) & (speed > np.roll(speed, -1))
        loops = max(1, int((peaks & (speed > 0.8 * speed.max())).sum()))
        steps = loops * (max(14, int(orbit.period / loops / _SHARP_STEP)) | 1)
        changes = {"steps_per_revolution": steps, "deviation_norm": "position"}
    growth = np.log(np.abs(task.modes.multipliers).max()) * conditions.revolutions
    undisturbed = not (conditions.insertion_position_km or conditions.insertion_velocity_m_s)
    if undisturbed and growth < np.log(_LIVELY_GROWTH):
        # Otherwise no policy would ever need to act.
        width = conditions.corridor_km / 300
        changes |= {"insertion_position_km": 10.0 * width, "insertion_velocity_m_s": 0.01 * width}
    config = task.config.replace(**changes)
    return config.replace(**_rescaled(config, build_orbit(conditions.orbit).orbit, orbit))
