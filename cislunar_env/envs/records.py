"""The memory that the compiled core works on. Names without a unit are nondimensional."""

import numpy as np

COAST_BELOW = 0.25  # an action shorter than this asks for no thrust
SHORTEST_BURN = COAST_BELOW * (1 + 3e-7)  # as an action, safe from rounding to float32
UNSTABLE_SCALE = 0.25  # brings the asinh of the unstable mode to about 1 at the corridor
OBSERVATION_LIMIT = 1e6
# In a recovery, a length r is observed as SQUASH_SCALE asinh(r / SQUASH_KNEE).
# Lengths are in thirds of the corridor, so it is linear up to a hundredth of the corridor.
SQUASH_KNEE, SQUASH_SCALE = 0.03, 0.25
ORBIT_FEATURES, ORBIT_STATE = 8, 6  # those after the state come from the Floquet modes

# The observation's parts and their sizes. `sun` and `fix_age` need `TaskConfig.observes_sun`, and
# `time_left` needs `is_recovery`. `orbit` needs `is_family`, and comes last whatever else is there.
PARTS = {
    "deviation": 6,
    "modes": 6,
    "phase": 2,
    "thrusting": 1,
    "gate_open": 1,
    "distance": 1,
    "unstable": 1,
    "push": 3,
    "sun": 2,
    "fix_age": 1,
    "time_left": 1,
    "orbit": ORBIT_FEATURES,
}
_STARTS = np.cumsum([0, *PARTS.values()]).tolist()
DEVIATION, MODES, PHASE, THRUSTING, GATE_OPEN, DISTANCE, UNSTABLE, PUSH = _STARTS[:8]
SUN, FIX_AGE, TIME_LEFT = _STARTS[8:11]

# The sizes of errors and faults that an episode may draw from a range, by the names of their
# settings. It keeps each as a factor on the task's own value, in this order.
SIZES = (
    "insertion_position_km",
    "insertion_velocity_m_s",
    "navigation_position_km",
    "navigation_velocity_m_s",
    "thrust_magnitude_error",
    "thrust_direction_error_deg",
    "thrust_scale",
    "burn_error_m_s",
    "solar_pressure_m_s2",
    "solar_pressure_error",
    "thrust_scale_error",
    "thrust_misalignment_deg",
    "outages_per_year",
    "momentum_unload_m_s",
    "navigation_loss",
)
INSERTION_POSITION, INSERTION_VELOCITY, FIX_POSITION, FIX_VELOCITY = range(4)
THRUST_MAGNITUDE, THRUST_DIRECTION, THRUST_SCALE, BURN_ERROR = range(4, 8)
PRESSURE, PRESSURE_ERROR, THRUST_BIAS, MISALIGNMENT = range(8, 12)
OUTAGE_RATE, UNLOAD_SIZE, FIX_LOSS = range(12, 15)

# Why an episode ended. The first also stands for one that has not.
ENDINGS = "time limit", "corridor", "perilune", "strayed", "impact"
TIME_LIMIT, LEFT_CORRIDOR, MISSED_PERILUNE, STRAYED, IMPACT = range(len(ENDINGS))


def _record(floats: str, **others: object) -> np.dtype:
    fields = [(name, "f8") for name in floats.split()] + list(others.items())
    return np.dtype(fields, align=True)  # type: ignore[arg-type]


# A task's settings, as the core reads them.
RULES = _record(
    """
    lowest_thrust log_thrust_range gate corridor impact_radius failure_penalty_m_s
    observation_unit unstable_knee start_deviation start_spread
    insertion_position insertion_velocity navigation_position navigation_velocity
    thrust_magnitude_error thrust_direction_error thrust_scale solar_pressure solar_pressure_error
    shaping relative_above_m_s soft_corridor_m_s soft_corridor_start shut_gate_m_s wide_starts
    burn_error perilune_time perilune_radius drift_min drift_max stray
    """,
    mode_prices_m_s=("f8", 6),  # the least delta-v that changes each mode by 1
    drift_steps="i8",  # at most
    return_steps="i8",  # the corridor holds from the end of this step; 0 unless it is a recovery
    steps="i8",
    steps_per_revolution="i8",
    phases="i8",  # a random start is on one of the grid's first `phases` nodes
    fix_interval="i8",  # in steps; 0 with perfect navigation
    norm_size="i8",  # leading components of the deviation that count in its norm
    random_phase="?",
    correlated_fixes="?",
    observes_sun="?",
    observes_orbit="?",
    floquet_features="?",
)

# A task's faults and its delay. With none, the core gets None, and is compiled without them.
FAULTS = _record(
    """
    thrust_scale_error thrust_misalignment navigation_loss delay_s
    unload_m_s unload_interval_s unload_perilune_s
    outages_per_s shortest_outage_s longest_outage_s
    scheduled_after_s scheduled_time scheduled_length_s time_unit_s skipped_burn return_s
    """  # a scheduled outage begins so long after the start, or else at that time of the model
)

# One step of the reference. The core knows the orbit through these nodes alone, and follows `next`:
# see `grid.Grid`.
NODE = _record(
    """
    time duration duration_s phase_sin phase_cos sun_turn primary_distance growth
    delta_v_m_s peak_thrust_m_s2 cancel_m_s impulse_m_s
    pressure sun_angle perilune_s
    """,  # the second line is per unit of control, control, unstable mode, and velocity
    next="i8",
    perilune_steps="i8",  # to the node that holds the nearest perilune, which is `perilune_s` ahead
    impulsive="?",
    state=("f8", 6),
    push=("f8", 3),  # the thrust direction that lowers the unstable mode fastest
    orbit_features=("f4", ORBIT_FEATURES),  # in a family: what the observation says of the orbit
    to_modes=("f8", (6, 6)),
    from_modes=("f8", (6, 6)),
    fix_spread=("f8", (6, 6)),  # see `navigation/covariance.py`
)

# What a node of the ephemeris model has besides. The other models give the core None for these.
FRAME = _record(
    "moon_x sun_cos sun_sin perilune_time perilune_radius",
    axes=("f8", (3, 3)),  # of the rotating frame, as columns in the ICRF
    spin=("f8", 3),
    thrust_axes=("f8", (3, 3)),  # the same in mid-step, or at the start for an impulse
    checks_perilune="?",  # the last node that is nearest to this perilune
)

# Everything about one episode. Copying it copies the episode. Checkpoints store these fields, so a
# new or renamed one needs an entry in `legacy.files`.
EPISODE = _record(
    """
    time sun_angle solar_pressure cancel_m_s
    delta_v_m_s active_s elapsed_s max_deviation max_thrust_m_s2
    leg_end outage_end_s thrust_bias closest closest_time perilune_share
    corridor_share distance_integral cut_off return_end_s
    """,  # until `return_end_s`, it is recovering from a scheduled outage or a skipped burn
    seed="u8",
    node="i8",
    step="i8",
    last_step="i8",
    burns="i8",
    lost_fixes="i8",  # one after another
    unloads="i8",
    unload_draw="i8",
    state=("f8", 6),
    estimate=("f8", 6),
    tracked=("f8", 6),  # under a delay: the next fix, without its error
    control=("f8", 3),
    misalignment=("f8", 3),
    sizes=("f8", len(SIZES)),
    ending="i1",
    has_skipped="?",
    thrusting="?",
    gate_open="?",
    failed="?",
    over="?",
)
