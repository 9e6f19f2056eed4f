"""The baselines by name."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

from cislunar_env._errors import unknown
from cislunar_env._settings import read_toml
from cislunar_env.baselines._brief_tuning import brief_tuning
from cislunar_env.baselines._mpc import FUEL_OPTIMAL_MPC
from cislunar_env.baselines.coast import COAST
from cislunar_env.baselines.floquet_lqr import FLOQUET_LQR, LQR
from cislunar_env.baselines.record import Baseline, Tunable
from cislunar_env.baselines.shipped_tunings import shipped_tuning
from cislunar_env.baselines.tuned_lqr import LQG, TUNED_LQR
from cislunar_env.baselines.x_axis_crossing import X_AXIS_CROSSING, missions_fly_it
from cislunar_env.control import BatchPolicy
from cislunar_env.envs import Task
from cislunar_env.envs.loading import builtin_relative, in_split, without_aids

_RECORDS = COAST, LQR, FLOQUET_LQR, TUNED_LQR, LQG, X_AXIS_CROSSING, FUEL_OPTIMAL_MPC
_BY_NAME = {record.name: record for record in _RECORDS}
TUNABLE = {record.name: record.tunable for record in _RECORDS if record.tunable}


def tunable(name: Any) -> Tunable:
    if not isinstance(name, str) or name not in TUNABLE:
        raise unknown("tunable policy", name, TUNABLE)
    return TUNABLE[name]


def read_tuning(path: Path) -> Any:
    """A file from `cislunar tune`. Those of the LQR and the LQG name no policy."""
    values = read_toml(path)
    return tunable(values.get("policy", TUNED_LQR.name)).tuning(**values)


def tuned_policy(task: Task, tuning: Any) -> BatchPolicy:
    return tunable(getattr(tuning, "policy", TUNED_LQR.name)).build(task, tuning)


def _shipped(record: Baseline, task: Task) -> dict[str, Any] | None:
    return record.shipped(task) if record.shipped else shipped_tuning(record.name, task)


def _record_for(name: str, task: Task) -> Baseline:
    """That of a simpler baseline, on a task where that is the same policy."""
    return _BY_NAME[_BY_NAME[name].reduces_to(task) or name]


def is_tuned_briefly(name: str) -> bool:
    """Whether the name is that of a baseline which is tuned on the spot where it must be."""
    return name in _BY_NAME and _BY_NAME[name].build is None


def needs_tuning(name: str, task: Task) -> bool:
    """Whether it is such a baseline, and ships no tuning for this task."""
    return is_tuned_briefly(name) and _shipped(_record_for(name, task), task) is None


def tuned_on_the_spot(name: str, task: Task) -> Any:
    """A brief tuning of such a baseline."""
    name = _record_for(name, task).name
    return brief_tuning(without_aids(in_split(task, "train")).config, name, TUNABLE[name])


def _built(name: str, task: Task) -> BatchPolicy:
    record = _record_for(name, task)
    if record.build is not None:
        return record.build(task)
    own, values = TUNABLE[record.name], _shipped(record, task)
    return own.build(
        task, tuned_on_the_spot(name, task) if values is None else own.tuning(**values)
    )


BASELINES: dict[str, Callable[[Task], BatchPolicy]] = {
    record.name: functools.partial(_built, record.name) for record in _RECORDS
}


def reference_policy(task: Task) -> str:
    """The paper's law; or, with impulses and a bound on perilune, what missions fly."""
    return (X_AXIS_CROSSING if missions_fly_it(task) else FLOQUET_LQR).name


def compared_baselines(task: Task) -> list[str]:
    """Those of a task's default comparison. The reference is among them."""
    return [record.name for record in _RECORDS if record.is_compared(task)]


def baselines_on_curves(task: Task) -> list[str]:
    """Those beside a learning curve. Only the reference is worth tuning on the spot for that."""
    has_tunings, reference = bool(builtin_relative(task)), reference_policy(task)
    return [
        record.name
        for record in _RECORDS
        if record.is_compared(task) and record.on_curves
        if record.build or has_tunings or record.name == reference
    ]
