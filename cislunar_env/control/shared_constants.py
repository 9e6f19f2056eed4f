"""The constants of the compiled controllers that their C code must have too, by name."""

from cislunar_env._c_data import CData
from cislunar_env.control.estimation import _estimator
from cislunar_env.control.safety import _backup, _projection


def add_for_estimator(data: CData) -> None:
    data.add_named(_estimator, "LEAST_THRUST_SCALE")


def add_for_safe_set(data: CData) -> None:
    data.add_named(_backup, "LEAST_RADIUS")
    data.add_named(_projection, "INSIDE RIDGES RIDGE_FALL NEWTON_STEPS HALVINGS SLOW_PROGRESS")
    data.add_named(_projection, "LIMIT_WEIGHT BROKEN")
