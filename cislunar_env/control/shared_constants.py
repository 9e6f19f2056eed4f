"""The constants of the compiled controllers that their C code must have too, by name."""

from types import ModuleType

from cislunar_env.agents.gradient import _gain_kernels, _gain_scaling
from cislunar_env.control.estimation import _estimator
from cislunar_env.control.safety import _backup, _projection


def _named(module: ModuleType, names: str) -> dict[str, float]:
    return {name: getattr(module, name) for name in names.split()}


ESTIMATOR = _named(_estimator, "LEAST_THRUST_SCALE")
GAIN_LAW = _named(
    _gain_kernels,
    """BURN_SQUASH ASYMMETRY USAGE_SCALE MOST_USAGE NODE_FEATURES AGE_FEATURES
    LOG_LIMIT GAIN_SCALE PARALLEL_SCALE""",
)
SCALED_GAIN_LAW = _named(_gain_scaling, "HALF_WEIGHT_SCALE SOON VERY_SOON") | {
    "USUAL_INPUTS": _gain_kernels.INPUTS
}
SAFE_SET = _named(_backup, "LEAST_RADIUS") | _named(
    _projection, "INSIDE RIDGES RIDGE_FALL NEWTON_STEPS HALVINGS SLOW_PROGRESS LIMIT_WEIGHT BROKEN"
)
