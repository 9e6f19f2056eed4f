"""A policy as one C99 file, and its header."""

import hashlib
import json
import re
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from cislunar_env._c_data import CData, comment, number
from cislunar_env._version import __version__
from cislunar_env.agents.agent import Agent
from cislunar_env.control import KalmanFilter
from cislunar_env.flight import _model as model
from cislunar_env.flight._pipelines import add_pipelines

# A helper function of the templates, with the comment above it.
_HELPER = re.compile(
    r"(?:^/\*(?:(?!\*/).)*\*/\n)?^static inline \w+ (\w+)\(.*?^}\n\n?", re.M | re.S
)
_TABLES = "/* ---- Tables "


class CCode(NamedTuple):
    """The source repeats the header, so that it compiles by itself."""

    header: str
    source: str
    table_bytes: int


def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"comment": comment, "number": number}
    return environment


def _without_unused_helpers(source: str) -> str:
    """A helper calls only those above it, so one pass from the last finds them all."""
    code, heading, tables = source.partition(_TABLES)
    for helper in reversed(list(_HELPER.finditer(code))):
        if len(re.findall(rf"\b{helper[1]}\(", code)) == 1:
            code = code.replace(helper[0], "")
    return code + heading + tables


def c_code(policy: Any, name: str) -> CCode:
    """The code of a built-in baseline or a trained agent, for the task that it was loaded for.

    Args:
        policy: From `load_policy`.
        name: What the comments call it.
    """
    task = getattr(policy, "task", None)
    data = CData(len(task.model) if task else 0)
    facts = model.add_reference(data, task) if task else {}
    pipelines = add_pipelines(data, policy)
    law, guarded = pipelines[-1]["law"], policy.safe_set is not None
    filters = guarded or any(pipeline["filtered"] for pipeline in pipelines)
    propagates = filters or law.get("exact")
    if propagates:
        facts |= model.add_motion(data, policy.task)
    if filters:
        own = [pipeline["estimator"] for pipeline in pipelines if pipeline["filtered"]]
        facts |= model.add_filter(data, policy.task, own or [KalmanFilter(policy.task)])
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
        "filters": filters,
        "propagates": propagates,
        "constants": data.constants.values(),
        "tables": data.tables.values(),
    }
    header, source = (
        _templates().get_template(file).render(facts)
        for file in ("header.h.jinja", "controller.c.jinja")
    )
    table_bytes = sum(table.array.nbytes for table in data.tables.values())
    return CCode(header, _without_unused_helpers(source), table_bytes)
