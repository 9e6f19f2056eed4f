"""A policy as one C99 file, and its header."""

import hashlib
import json
from typing import Any, NamedTuple

from cislunar_env._c_data import CData, Facts
from cislunar_env._version import __version__
from cislunar_env.agents.agent import Agent
from cislunar_env.control import KalmanFilter
from cislunar_env.flight import _model as model
from cislunar_env.flight._pipelines import add_pipelines
from cislunar_env.flight._plausibility import add_plausibility
from cislunar_env.flight._resources import resources
from cislunar_env.flight.templating import USUAL_PREFIX, checked_prefix, rendered


class CCode(NamedTuple):
    """The source repeats the header, so that it compiles by itself."""

    header: str
    source: str
    table_bytes: int
    memory_bytes: int
    stack_bytes: int


def _add_filters(data: CData, policy: Any, pipelines: list[Facts]) -> Facts:
    """The tables of the Kalman filters, and the name of each filter in the memory."""
    filtered = [pipeline for pipeline in pipelines if pipeline["filtered"]]
    names = [f"{pipeline['name']}_filter" for pipeline in filtered]
    if policy.safe_set is not None and not pipelines[-1]["filtered"]:
        names.append("safety_filter")
    if not names:
        return {"filters": []}
    estimators = [pipeline["estimator"] for pipeline in filtered] or [KalmanFilter(policy.task)]
    return model.add_filter(data, policy.task, estimators) | {"filters": names}


def c_code(policy: Any, name: str, prefix: str = USUAL_PREFIX) -> CCode:
    """The code of a built-in baseline or a trained agent, for the task that it was loaded for.

    Args:
        policy: From `load_policy`.
        name: What the comments call it.
        prefix: What each name in the header starts with. A macro has it in capitals.
    """
    prefix, task = checked_prefix(prefix), getattr(policy, "task", None)
    data = CData(len(task.model) if task else 0)
    facts = model.add_reference(data, task) if task else {}
    pipelines = add_pipelines(data, policy)
    law, guarded = pipelines[-1]["law"], policy.safe_set is not None
    facts |= add_plausibility(data, policy.task)
    facts |= model.add_motion(data, policy.task)
    facts |= _add_filters(data, policy, pipelines)
    if guarded:
        model.add_safe_set(data, policy.safe_set)
    settings = json.dumps(policy.task.config.plain(), sort_keys=True)
    facts |= {
        "version": __version__,
        "policy_name": name,
        "method": policy.method,
        "task_name": policy.task.config.name,
        "task_checksum": hashlib.sha256(settings.encode()).hexdigest(),
        "weights_checksum": policy.weights.checksum if isinstance(policy, Agent) else None,
        "tables_checksum": data.checksum(),
        "pipelines": pipelines,
        "networks": law.get("layers"),
        "single_precision": law.get("single_precision"),
        "describes": law["kind"] == "actor",
        "guarded": guarded,
        "constants": data.constants.values(),
        "tables": data.tables.values(),
    }
    facts |= resources(data, facts)
    header, source = (rendered(file, facts, prefix) for file in ("header.h", "controller.c"))
    table_bytes = sum(table.array.nbytes for table in data.tables.values())
    return CCode(header, source, table_bytes, facts["memory_bytes"], facts["stack_bytes"])
