"""The limits beyond which the C code takes an input for a mistake."""

from cislunar_env._c_data import CData, Facts
from cislunar_env.envs import Task
from cislunar_env.envs.records import OBSERVATION_LIMIT

NEAR_A_START = 0.01  # of a step
_SAME_TIME_S = 1e-5  # less than this is the rounding of a date
_LATEST_TIME_S = 1e10  # three centuries

_FARTHEST, _SPARE_SPEED = 8.0, 2.0  # twice the radius of the Earth's Hill sphere, and 2 km/s
_REMOTE = 0.75  # the Earth's centre is at least 0.92 from the Moon's
_INSIDE_MOON = 0.9  # of its radius, which the pulsating frame makes up to 6% smaller
_LARGEST_STATE = 100.0
_UNIT_TOLERANCE = 0.1
_OLDEST_FIX_INTERVALS, _LEAST_OLDEST_FIX_STEPS = 100, 1000

# What is surprising, and must be borne out by the record before it.
_SURPRISING_CORRIDORS, _STRAY_MARGIN = 10.0, 1.2
_LEAST_TURN_RATE = 3.0  # a little more than that of the fastest mode near L1 or L2
_DRIFT_RATE = 0.1  # the share of a deviation that its prediction may miss, in a unit of time
_BURN_ALLOWANCE = 1.5  # a burn may have been this much stronger than commanded
# A fault that the filter does not know of, such as a thruster 20% weak, gives about 10 standard
# deviations. With perfect navigation any real error gives more, so an outlier must be far off too.
_OUTLIER_SIGMAS, _LEAST_OUTLIER_CORRIDORS = 50, 0.1


def add_plausibility(data: CData, task: Task) -> Facts:
    """The constants of the checks, and what the header says of them."""
    scaled, unit_km = task.scaled, task.system.length_unit_km
    remote = max(_REMOTE, scaled.corridor)
    surprising = min(_SURPRISING_CORRIDORS * scaled.corridor, remote)
    if task.config.drifts or task.config.is_recovery:
        surprising = max(surprising, _STRAY_MARGIN * task.config.recovery.stray_km / unit_km)
    oldest_fix_steps = max(_OLDEST_FIX_INTERVALS * scaled.fix_interval, _LEAST_OLDEST_FIX_STEPS)
    moon_radius = task.system.secondary_radius_km / unit_km

    data.constant("NEAR_A_START", NEAR_A_START, "of a step")
    data.constant("SAME_TIME_S", _SAME_TIME_S, "a smaller difference is rounding")
    data.constant("LATEST_TIME_S", _LATEST_TIME_S)
    data.constant("FARTHEST", _FARTHEST, "from the reference, of a possible position")
    data.constant("REMOTE", remote, "no refused record beyond this can bear out the next")
    data.constant("SPARE_SPEED", _SPARE_SPEED, "beyond the reference's and that of escape")
    data.constant("SURPRISINGLY_FAR", surprising)
    data.constant("DRIFT_RATE", _DRIFT_RATE, "of a prediction's error, over the deviation")
    data.constant("BURN_ALLOWANCE", _BURN_ALLOWANCE)
    data.constant("LEAST_TURN_RATE", _LEAST_TURN_RATE)
    data.constant("INSIDE_MOON", _INSIDE_MOON * moon_radius)
    data.constant("LARGEST_STATE", _LARGEST_STATE)
    data.constant("UNIT_TOLERANCE", _UNIT_TOLERANCE, "of a direction's length")
    data.constant("OLDEST_FIX", oldest_fix_steps, "in steps")
    data.constant("OBSERVATION_LIMIT", OBSERVATION_LIMIT)
    data.constant("OUTLIER_SIGMAS", _OUTLIER_SIGMAS)
    data.constant("LEAST_OUTLIER", _LEAST_OUTLIER_CORRIDORS * scaled.corridor)
    return {
        "latest_time_s": _LATEST_TIME_S,
        "farthest_km": _FARTHEST * unit_km,
        "remote_km": remote * unit_km,
        "surprising_km": surprising * unit_km,
        "oldest_fix_steps": oldest_fix_steps,
        "outlier_sigmas": _OUTLIER_SIGMAS,
    }
