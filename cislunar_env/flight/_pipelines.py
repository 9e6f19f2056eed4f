"""What the C code needs of a pipeline. Each law adds its own tables, and names its template."""

from typing import Any

from cislunar_env._c_data import CData, Facts
from cislunar_env._errors import InputError
from cislunar_env.control import KalmanFilter, runs_users_code


def add_pipelines(data: CData, policy: Any, name: str = "policy") -> list[Facts]:
    """The policy's own, after that of the baseline which it corrects, if it has one."""
    if runs_users_code(policy):
        raise InputError(
            "a policy in your own Python cannot be written as C. You can export the "
            "LQRs, lqg, x-axis-crossing, the shipped agents and most runs of `cislunar "
            "train`"
        )
    own = {
        "name": name,
        "law": policy.law.add_to_c(data),
        "filtered": isinstance(policy.estimator, KalmanFilter),
        "estimator": policy.estimator,
        "gives_actions": policy.law.gives_actions,
        "rules": policy.actuator,
    }
    if (baseline := own["law"].get("residual")) is None:
        return [own]
    try:
        return [*add_pipelines(data, baseline, "baseline"), own]
    except InputError as error:
        raise InputError(f"this agent corrects a baseline, and {error}") from None
