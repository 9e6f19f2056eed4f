"""Task settings that suit a user's orbit."""

import numpy as np

from cislunar_env.dynamics import state_derivative
from cislunar_env.envs.config import TaskConfig
from cislunar_env.envs.task import Task
from cislunar_env.orbits.spec import OrbitSpec

# Peak acceleration over mean speed. Above this, a harmless timing error shows as a huge velocity
# deviation at the closest approach.
_SHARP_TURN = 15.0
_SHARP_STEP = 0.1  # about that of the NRHO task
_SMOOTH_STEP = np.pi / 64  # that of the halo task
# Over this growth in an episode, the paper's tiny start reaches the restart gate in good time.
_LIVELY_GROWTH = 1e7


def suggest_task(spec: OrbitSpec, conditions: TaskConfig, name: str) -> TaskConfig:
    """`conditions` on another orbit, with a step, norm and start that make sense there."""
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
        changes |= {"insertion_position_km": 10.0, "insertion_velocity_m_s": 0.01}
    return task.config.replace(**changes)
